"""memcached's command line. Each flag is honoured, ignored with a notice, or refused by name."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import click
from click.core import ParameterSource

from microfuge import __version__
from microfuge.cli.options import Command
from microfuge.core.errors import SettingsError
from microfuge.core.settings.file import Override

DEFAULT_PORT = 11211

_IGNORED_SWITCHES = [
    "-L --enable-largepages",
    "-C --disable-cas",
    "-r --enable-coredumps",
    "-W --disable-watch",
]
_IGNORED_VALUES = [
    "-t --threads",
    "-f --slab-growth-factor",
    "-n --slab-min-size",
    "-R --max-reqs-per-event",
    "-N --napi_ids",
    "-D",
]
_REFUSED_SWITCHES = {
    "-M --disable-evictions": "this cache always evicts when it is full",
    "-k --lock-memory": "memory cannot be locked; turn swap off instead",
    "-A --enable-shutdown": "there is no shutdown command; send SIGTERM",
}
_IGNORED_EXTENDED = re.compile(
    r"(no_)?(modern|maxconns_fast|lru_\w+|slab_\w+|hashexpand|inline_ascii_resp|chunked_items)"
    r"|hashpower|hash_algorithm|tail_repair_time|(hot|warm)_(lru_pct|max_factor)|temporary_ttl"
    r"|(watcher|worker)_logbuf_size|read_buf_mem_limit|resp_obj_mem_limit|track_sizes"
    r"|no_drop_privileges|ssl_(wbuf_size|session_cache|kernel_tls)"
)
_REFUSED_EXTENDED = {
    r"ext_\w+": "there is no flash store; see `microfuge serve`",
    r"proxy_\w+": "there is no proxy mode; see `microfuge serve`",
    r"drop_privileges|relaxed_privileges": "there is no seccomp filter; use systemd's",
    r"ssl_ciphers|ssl_keyformat": "keys must be PEM, and ciphers are Python's defaults",
    r"sock_cookie_id": "sockets cannot be marked",
}
_TLS_FILES = {"ssl_chain_cert": "server.tls_cert", "ssl_key": "server.tls_key"}


def _name(flags: str) -> str:
    return f"flag_{ord(flags[1])}"  # click would lower the case of -M, and clash with -m


def memcached_options(command: Command) -> Command:
    option = click.option
    options = [
        option(
            "-l",
            "--listen",
            multiple=True,
            envvar="MICROFUGE_LISTEN",
            metavar="HOST[:PORT]",
            help="Where to listen; may be repeated.  [default: 127.0.0.1]",
        ),
        option("-p", "--port", type=click.IntRange(0, 65535), metavar="N", help="[default: 11211]"),
        option("-s", "--unix-socket", metavar="PATH", help="Listen here, and not on the network."),
        option("-a", "--unix-mask", metavar="OCTAL", help="Its permissions.  [default: 700]"),
        option("-m", "--memory-limit", metavar="MB", help="As --memory."),
        option("-I", "--max-item-size", metavar="SIZE", help="[default: 1m]"),
        option("-c", "--conn-limit", type=int, metavar="N", help="[default: 10000]"),
        option("-b", "--listen-backlog", type=int, metavar="N", help="[default: 1024]"),
        option("-B", "--protocol", metavar="NAME", help="ascii, binary or auto."),
        option("-F", "--disable-flush-all", is_flag=True, help="Refuse flush_all and invalidate."),
        option("-X", "--disable-dumping", is_flag=True, help="Refuse to list keys."),
        option("-Y", "--auth-file", metavar="FILE", help="Lines of user:password to ask for."),
        option("-S", "--enable-sasl", is_flag=True, help="The same, from MEMCACHED_SASL_PWDB."),
        option("-Z", "--enable-ssl", is_flag=True, help="TLS, with -o ssl_chain_cert=FILE."),
        option("-o", "--extended", multiple=True, metavar="LIST", help="Extended options."),
        option("-U", "--udp-port", type=int, hidden=True),
        option("-e", "--memory-file", hidden=True),
        option("-v", "--verbose", count=True, hidden=True),
        click.version_option(__version__, "-V", "--version", prog_name="microfuge"),
        *(option(*flags.split(), _name(flags), hidden=True) for flags in _IGNORED_VALUES),
        *(
            option(*flags.split(), _name(flags), is_flag=True, hidden=True)
            for flags in [*_IGNORED_SWITCHES, *_REFUSED_SWITCHES]
        ),
    ]
    for each in reversed(options):
        command = each(command)
    return command


def translate(context: click.Context, flags: Mapping[str, Any]) -> tuple[list[Override], list[str]]:
    """Return the settings that the flags stand for, and the flags that are ignored."""
    for names, reason in _REFUSED_SWITCHES.items():
        if flags[_name(names)]:
            raise SettingsError(f"{names[:2]} is not supported: {reason}")
    if flags["udp_port"]:
        raise SettingsError("-U is not supported: there is no UDP")
    if flags["memory_file"]:
        raise SettingsError("-e is not supported: the cache does not survive a restart")

    ignored = [names[:2] for names in _IGNORED_SWITCHES + _IGNORED_VALUES if flags[_name(names)]]
    ignored += ["-v"] * bool(flags["verbose"])
    extended = _extended(flags["extended"], ignored)
    return [*_listen(context, flags), *_plain(flags), *_security(flags, extended)], ignored


def _listen(context: click.Context, flags: Mapping[str, Any]) -> Iterator[Override]:
    if flags["unix_socket"]:
        yield Override("-s", "server.listen", f"unix:{flags['unix_socket']}")
    elif flags["port"] == 0:
        raise SettingsError("-p 0 turns TCP off, which leaves nothing to listen on without -s")
    elif flags["listen"] or flags["port"]:
        hosts = ",".join(flags["listen"] or ["127.0.0.1"]).split(",")
        from_variable = context.get_parameter_source("listen") is ParameterSource.ENVIRONMENT
        yield Override(
            "MICROFUGE_LISTEN" if from_variable else "--listen",
            "server.listen",
            [_with_port(host.strip(), flags["port"] or DEFAULT_PORT) for host in hosts],
        )


def _with_port(text: str, port: int) -> str:
    host = text.removeprefix("notls:")
    if host.startswith(("unix:", "/")) or re.fullmatch(r"(\[.*\]|[^:]*):[0-9]+|[0-9]+", host):
        return text
    if ":" in host and not host.startswith("["):
        return f"{text.removesuffix(host)}[{host}]:{port}"
    return f"{text}:{port}"


def _plain(flags: Mapping[str, Any]) -> Iterator[Override]:
    megabytes, item_size = flags["memory_limit"], flags["max_item_size"]
    for flag, key, value in [
        ("-m", "cache.memory", f"{megabytes}MB" if str(megabytes).isdigit() else megabytes),
        ("-I", "cache.max_item_size", f"{item_size}B" if str(item_size).isdigit() else item_size),
        ("-F", "cache.flush_all", False if flags["disable_flush_all"] else None),
        ("-X", "cache.dumping", False if flags["disable_dumping"] else None),
        ("-a", "server.unix_mask", flags["unix_mask"]),
        ("-c", "server.max_connections", flags["conn_limit"]),
        ("-b", "server.backlog", flags["listen_backlog"]),
        ("-B", "server.protocol", flags["protocol"]),
        ("-Y", "server.auth_file", flags["auth_file"]),
    ]:
        if value is not None:
            yield Override(flag, key, value)


def _extended(lists: tuple[str, ...], ignored: list[str]) -> dict[str, str]:
    honoured = {}
    for word in filter(None, ",".join(lists).split(",")):
        name, _, value = word.strip().partition("=")
        for pattern, reason in _REFUSED_EXTENDED.items():
            if re.fullmatch(pattern, name) and word.lower() != "ssl_keyformat=pem":
                raise SettingsError(f"-o {name} is not supported: {reason}")
        if _IGNORED_EXTENDED.fullmatch(name):
            ignored.append(f"-o {name}")
        elif name in (*_TLS_FILES, "idle_timeout") or re.fullmatch(
            "ssl_(ca_cert|verify_mode|min_version|keyformat)", name
        ):
            honoured[name] = value
        else:
            raise SettingsError(f"-o {name} is not an option of memcached's")
    return honoured


def _security(flags: Mapping[str, Any], extended: Mapping[str, str]) -> Iterator[Override]:
    if "idle_timeout" in extended:
        yield Override("-o idle_timeout", "server.idle_timeout", extended["idle_timeout"] + "s")
    if flags["enable_sasl"]:
        if not os.environ.get("MEMCACHED_SASL_PWDB"):
            raise SettingsError(
                "-S needs MEMCACHED_SASL_PWDB to name a file of user:password lines;"
                " the system's SASL databases are not read"
            )
        yield Override("-S", "server.auth_file", os.environ["MEMCACHED_SASL_PWDB"])
    if flags["enable_ssl"]:
        yield from _tls(extended)
    elif any(name.startswith("ssl_") for name in extended):
        raise SettingsError("the ssl_ options need -Z")


def _tls(extended: Mapping[str, str]) -> Iterator[Override]:
    if "ssl_chain_cert" not in extended:
        raise SettingsError("-Z needs -o ssl_chain_cert=FILE")
    for name, key in _TLS_FILES.items():
        if name in extended:
            yield Override(f"-o {name}", key, extended[name])
    if version := extended.get("ssl_min_version"):
        known = {"2": "1.2", "3": "1.3"}.get(version, version.lower().removeprefix("tlsv"))
        yield Override("-o ssl_min_version", "server.tls_min_version", known)
    mode = extended.get("ssl_verify_mode", "0")
    if mode not in ("0", "2", "3") or (mode != "0" and "ssl_ca_cert" not in extended):
        raise SettingsError("-o ssl_verify_mode must be 0, or else 2 or 3 with ssl_ca_cert")
    if mode != "0":
        yield Override("-o ssl_ca_cert", "server.tls_client_ca", extended["ssl_ca_cert"])
