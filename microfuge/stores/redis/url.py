"""What a Redis URL says. `rediss` in place of `redis` adds TLS.

redis://[user:password@]host[:port][/db][?read_replicas=host[:port],…]
redis+cluster://[user:password@]host[:port],…[?read_replicas=true]
redis+sentinel://[user:password@]host[:port],…/name[/db][?read_replicas=true]
redis+unix://[user:password@]/path[?db=N]
"""

import os
import re
import socket
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import SplitResult, parse_qsl, unquote

from microfuge.core.errors import SettingsError
from microfuge.core.units import Address
from microfuge.stores import urls

MAX_HOSTS = 64
PORT = 6379
SENTINEL_PORT = 26379

_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")


class UnixAddress(Address):
    """A Unix socket, whose path is `host`. Its name says which machine it is on."""

    def __str__(self) -> str:
        return f"{socket.gethostname()}:{self.host}"


@dataclass(frozen=True, slots=True)
class RedisURL:
    hosts: list[Address]
    read_replicas: str | None
    tls: bool
    options: dict[str, Any] = field(repr=False)
    """The login, the database and the TLS files, by redis-py's names for them."""

    def reads_found_replicas(self, where: str) -> bool:
        """`read_replicas`, for a store that finds its replicas by itself."""
        if self.read_replicas not in (None, "true", "false"):
            raise SettingsError(f"{where}, read_replicas is true or false")
        return self.read_replicas == "true"


def parse_url(url: str) -> RedisURL:
    """Parse the URL of one server, or of a cluster."""
    if unix := re.fullmatch(r"(redis\+unix://(?:[^/?#]*@)?)(.*)", url, re.IGNORECASE):
        if not unix[2].startswith("/"):
            raise SettingsError("a Unix socket's URL has a full path: redis+unix:///run/redis.sock")
        parts = urls.split(f"{unix[1]}localhost{unix[2]}")
        if not (path := unquote(parts.path)).isprintable():
            raise SettingsError("the store URL holds a control character")
        options = _options(parts, "db")
        return _url(parts, [UnixAddress(path, 0)], options.pop("db", ""), options)
    parts, hosts = _split(url)
    return _url(parts, parse_hosts(hosts), parts.path[1:], _options(parts))


def parse_sentinel_url(url: str) -> tuple[str, RedisURL, RedisURL]:
    """Return the primary's name, how to reach the Sentinels, and how to reach the servers."""
    parts, hosts = _split(url)
    name, _, database = parts.path[1:].partition("/")
    if not name:
        raise SettingsError("a Sentinel URL names the primary: redis+sentinel://HOST:PORT/NAME")
    options = _options(parts, "sentinel_username", "sentinel_password")
    login = {each: options.pop(f"sentinel_{each}", None) for each in ("username", "password")}
    servers = _url(parts, parse_hosts(hosts, SENTINEL_PORT), database, options)
    return unquote(name), replace(servers, options=servers.options | login | {"db": 0}), servers


def parse_hosts(text: str, port: int = PORT) -> list[Address]:
    """Parse `host[:port],…`."""
    if text.count(",") >= MAX_HOSTS:
        raise SettingsError(f"the store URL lists more than {MAX_HOSTS} hosts")
    if re.search("[/?@]", text) or not text.isprintable():
        raise SettingsError("the store URL has a bad host or port")
    hosts = [urls.split(f"//{host}") for host in text.split(",")]
    return list(dict.fromkeys(Address(host.hostname or "", host.port or port) for host in hosts))


def _split(url: str) -> tuple[SplitResult, str]:
    """Return the parts, and the list of hosts. `urls.split` takes only one host."""
    several = re.fullmatch(r"([^/]*//(?:[^/?#]*@)?[^/?#@,]*),([^/?#@]*)([/?#].*)?", url)
    parts = urls.split(several[1] + (several[3] or "") if several else url)
    return parts, parts.netloc.rpartition("@")[2] + (f",{several[2]}" if several else "")


def _options(parts: SplitResult, *own: str) -> dict[str, Any]:
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    options = dict(pairs)
    if len(options) < len(pairs):
        raise SettingsError("the store URL gives an option twice")
    known = ("read_replicas", *own, *(_TLS_OPTIONS if parts.scheme.startswith("rediss") else ()))
    if options.keys() - known:
        raise SettingsError(f"a {parts.scheme}:// URL takes no options but {', '.join(known)}")
    for name in _TLS_OPTIONS:
        if name in options and ("\0" in options[name] or not os.access(options[name], os.R_OK)):
            raise SettingsError(f"cannot read the file that the store URL gives as {name}")
    return options


def _url(
    parts: SplitResult, hosts: list[Address], database: str, options: dict[str, Any]
) -> RedisURL:
    if not re.fullmatch(r"[0-9]{0,9}", database):
        raise SettingsError("a Redis URL has a bad database number; it is one such as 0")
    read_replicas = options.pop("read_replicas", None)
    options.update(
        db=int(database or 0),
        username=unquote(parts.username or "") or None,
        password=unquote(parts.password or "") or None,
    )
    return RedisURL(hosts, read_replicas, parts.scheme.startswith("rediss"), options)
