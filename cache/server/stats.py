"""The `stats` command, under memcached's names."""

import os
import resource
import struct
import time
from collections.abc import Callable, Mapping
from urllib.parse import quote

from microfuge import __version__
from microfuge.cache.server.connection import ClientConnection
from microfuge.cache.server.service import PROTOCOL_VERSION, Service
from microfuge.core.settings import Settings
from microfuge.core.units import Address

Fields = Mapping[str, object]

PAGE_BYTES = 1 << 20
SLAB_COUNTERS = "get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits"


class Stats:
    """One tenant's. It shows nothing of the others."""

    def __init__(self, settings: Settings, tenant: str, more: Callable[[], Fields]) -> None:
        self.connections: set[ClientConnection] = set()
        self.total_connections = self.rejected_connections = self.auth_cmds = self.auth_errors = 0
        self.settings = settings
        self._tenant = tenant
        self.more = more
        self._started_at = time.monotonic()

    def render(self, service: Service, group: bytes) -> bytes | None:
        """Return the reply without its last line end, or None for an unknown group."""
        if group.strip() == b"reset":
            service.reset_counters()
            self.total_connections = self.rejected_connections = 0
            self.auth_cmds = self.auth_errors = 0
            return b"RESET"
        fields = {
            b"": self._general,
            b"settings": self._settings_group,
            b"items": self._items,
            b"slabs": self._slabs,
            b"sizes": lambda _: {"sizes_status": "disabled"},
            b"conns": self._conns,
        }.get(group.strip())
        if fields is None:
            return None
        lines = (f"STAT {name} {value}\r\n" for name, value in fields(service).items())
        return "".join(lines).encode() + b"END"

    def _general(self, service: Service) -> Fields:
        usage = resource.getrusage(resource.RUSAGE_SELF)
        table = service.table
        return {
            "pid": os.getpid(),
            "uptime": int(time.monotonic() - self._started_at),
            "time": int(time.time()),
            "version": PROTOCOL_VERSION,
            "microfuge_version": __version__,
            "pointer_size": 8 * struct.calcsize("P"),
            "rusage_user": f"{usage.ru_utime:.6f}",
            "rusage_system": f"{usage.ru_stime:.6f}",
            "max_connections": self.settings.server.max_connections,
            "curr_connections": len(self.connections),
            "total_connections": self.total_connections,
            "rejected_connections": self.rejected_connections,
            "auth_cmds": self.auth_cmds,
            "auth_errors": self.auth_errors,
            **service.counters,
            "limit_maxbytes": table.share_bytes,
            "accepting_conns": 1,
            "listen_disabled_num": 0,
            "connection_structures": len(self.connections),
            "threads": 1,
            "bytes": table.used_bytes,
            "curr_items": len(table),
            "total_items": table.total_items,
            "evictions": table.evictions,
            "reclaimed": table.reclaimed,
            **self.more(),
        }

    def _settings_group(self, service: Service) -> Fields:
        server, tenant = self.settings.server, self.settings.tenants[self._tenant]
        places = [endpoint.place for endpoint in tenant.listen or server.listen]
        addresses = [place for place in places if isinstance(place, Address)]
        locked = "yes" if tenant.secret or server.auth_file else "no"
        return {
            "maxbytes": service.table.share_bytes,
            "maxconns": server.max_connections,
            "tcpport": addresses[0].port if addresses else 0,
            "udpport": 0,
            "inter": ",".join(address.host for address in addresses) or "NULL",
            "domain_socket": next((place for place in places if isinstance(place, str)), "NULL"),
            "umask": f"{server.unix_mask:o}",
            "verbosity": 0,
            "evictions": "on",
            "num_threads": 1,
            "cas_enabled": "yes",
            "tcp_backlog": server.backlog,
            "binding_protocol": server.protocol.replace("auto", "auto-negotiate"),
            "auth_enabled_sasl": locked,
            "auth_enabled_ascii": locked,
            "item_size_max": service.max_value_bytes,
            "flush_enabled": "yes" if service.flush_allowed else "no",
            "dump_enabled": "yes" if service.dump_allowed else "no",
            "idle_timeout": round(server.idle_timeout),
            "ssl_enabled": "yes" if server.tls_cert else "no",
            "lru_crawler": "no",
        }

    # Tools expect slab classes. They see one, whose chunk is the average item.
    def _items(self, service: Service) -> Fields:
        table, oldest_use = service.table, service.table.queues.oldest_use()
        if oldest_use is None:
            return {}
        fields = {
            "number": len(table),
            "age": int(time.monotonic()) - oldest_use,
            "mem_requested": table.used_bytes,
            "evicted": table.evictions,
            "outofmemory": service.counters["store_no_memory"],
            "reclaimed": table.reclaimed,
        }
        return {f"items:1:{name}": value for name, value in fields.items()}

    def _slabs(self, service: Service) -> Fields:
        items, used_bytes = len(service.table), service.table.used_bytes
        totals = {"active_slabs": min(items, 1), "total_malloced": used_bytes}
        if items == 0:
            return totals
        fields = {
            "chunk_size": used_bytes // items,
            "chunks_per_page": max(PAGE_BYTES * items // used_bytes, 1),
            "total_pages": -(-used_bytes // PAGE_BYTES),
            "total_chunks": items,
            "used_chunks": items,
            "free_chunks": 0,
            "free_chunks_end": 0,
        } | {name: service.counters[name] for name in SLAB_COUNTERS.split()}
        return {f"1:{name}": value for name, value in fields.items()} | totals

    def _conns(self, service: Service) -> Fields:
        fields: dict[str, object] = {}
        for connection in self.connections:
            transport = connection.transport
            if transport.is_closing():
                continue
            number = transport.get_extra_info("socket").fileno()
            busy = transport.get_write_buffer_size() > 0
            fields |= {
                f"{number}:addr": _place(transport.get_extra_info("peername")),
                f"{number}:listen_addr": _place(transport.get_extra_info("sockname")),
                f"{number}:state": "conn_mwrite" if busy else "conn_waiting",
                f"{number}:secs_since_last_cmd": int(time.monotonic() - connection.received_at),
            }
        return fields


def _place(name: object) -> str:
    if not isinstance(name, tuple):
        # A client chooses its own socket's name, which must not break the line.
        return f"unix:{quote(name) if isinstance(name, str | bytes) else ''}"
    return f"{'tcp6' if ':' in name[0] else 'tcp'}:{Address(*name[:2])}"
