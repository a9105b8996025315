"""What a PostgreSQL URL says. It has libpq's form, in which every part is optional.

postgresql://[user[:password]@][host[:port],…][/database][?option=value&…]
"""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote, urlencode

from microfuge.core.errors import SettingsError
from microfuge.core.limits import MAX_CONCURRENCY

DEFAULT_MAX_CONNECTIONS = 40
"""Two gateways then leave a fifth of PostgreSQL's default of 100 to others."""
MAX_CONNECT_SECONDS = 3600
MAX_HOSTS = 64

_PARTS = re.compile(
    r"[a-z]+://(?P<user>[^/?#@]*@)?(?P<hosts>[^/?#@]*)(?P<path>/[^?#@]*)?(?:\?(?P<query>[^#@]*))?",
    re.IGNORECASE,
)
_HOST = re.compile(r"(?P<name>\[[\w:.%]+\]|[^\s:\[\]]*)(?::(?P<port>[0-9]{1,5}))?")
_FILES = ("passfile", "sslcert", "sslcrl", "sslkey", "sslrootcert")
_CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "sslnegotiation": ("postgres", "direct"),
    "target_session_attrs": (
        "any", "primary", "standby", "prefer-standby", "read-write", "read-only",
    ),
}  # fmt: skip
_PASSED_ON = {
    *("host", "port", "dbname", "user", "password", "service", "options", "application_name"),
    *("sslpassword", "ssl_min_protocol_version", "ssl_max_protocol_version"),
    *("krbsrvname", "gsslib", *_FILES, *_CHOICES),
}
# asyncpg would send an option that it does not know to the server, as a setting.
_UNSUPPORTED_UNLESS_OPTIONAL = ("channel_binding", "gssencmode")
_IGNORED = re.compile(r"keepalives(_idle|_interval|_count)?|tcp_user_timeout|sslcompression")


@dataclass(frozen=True, slots=True)
class PostgresURL:
    """A checked URL."""

    dsns: list[str] = field(repr=False)
    """For asyncpg. There is one that starts with each host, and goes on to the others."""
    server: str
    """The hosts and ports, for messages."""
    database: str
    max_connections: int
    connect_timeout: float | None
    feed_url: "PostgresURL | None" = None
    """Where to listen for changes, if not at the same hosts."""


def parse_url(url: str) -> PostgresURL:
    """Check all that can be checked without connecting."""
    if not (parts := _PARTS.fullmatch(url)):
        raise SettingsError(
            "the store URL is ambiguous: percent-encode any / ? # or @ in its password or options"
        )
    options = _options(parts["query"] or "")
    feed_host = options.pop("feed_host", None)
    max_connections = _number(options, "max_connections", 1, MAX_CONCURRENCY)
    connect_timeout = _number(options, "connect_timeout", 0, MAX_CONNECT_SECONDS)
    _check(options)
    passed_on = {name: value for name, value in options.items() if name in _PASSED_ON}
    query = urlencode({"application_name": "microfuge"} | passed_on)
    user, path = parts["user"] or "", parts["path"] or ""
    hosts = parts["hosts"].split(",")
    if len(hosts) > MAX_HOSTS:
        raise SettingsError(f"the store URL lists more than {MAX_HOSTS} hosts")
    orders = (",".join(hosts[first:] + hosts[:first]) for first in range(len(hosts)))
    return PostgresURL(
        [f"postgresql://{user}{order}{path}?{query}" for order in orders],
        _server(parts["hosts"], options),
        unquote(path[1:]) or options.get("dbname") or os.environ.get("PGDATABASE", ""),
        max_connections or DEFAULT_MAX_CONNECTIONS,
        connect_timeout or None,
        None if feed_host is None else _at_hosts(feed_host, user, path, options),
    )


def _at_hosts(hosts: str, user: str, path: str, options: dict[str, str]) -> PostgresURL:
    if not hosts or re.search("[/?#@]", hosts):
        raise SettingsError("feed_host in the store URL must be HOST:PORT")
    others = {name: value for name, value in options.items() if name not in ("host", "port")}
    return parse_url(f"postgresql://{user}{hosts}{path}?{urlencode(others, quote_via=quote)}")


def _options(query: str) -> dict[str, str]:
    # Not `parse_qsl`: to libpq, a plus sign is no space.
    pairs = [pair.partition("=") for pair in query.split("&") if pair]
    options = {unquote(name): unquote(value) for name, _, value in pairs}
    if len(options) < len(pairs):
        raise SettingsError("the store URL gives an option twice")
    return options


def _number(options: dict[str, str], name: str, least: int, most: int) -> int | None:
    if (text := options.pop(name, None)) is None:
        return None
    if not (re.fullmatch("[0-9]{1,9}", text) and least <= int(text) <= most):
        raise SettingsError(f"{name} in the store URL must be from {least} to {most}")
    return int(text)


def _check(options: dict[str, str]) -> None:
    for name, value in options.items():
        if name in _UNSUPPORTED_UNLESS_OPTIONAL:
            if value not in ("disable", "prefer"):
                raise SettingsError(f"{name} is not supported: take it out of the store URL")
        elif name not in _PASSED_ON and not _IGNORED.fullmatch(name):
            known = ", ".join(
                sorted({*_PASSED_ON, "connect_timeout", "feed_host", "max_connections"})
            )
            raise SettingsError(f"a PostgreSQL URL takes no options but {known}")
        elif name in _FILES and ("\0" in value or not os.access(value, os.R_OK)):
            raise SettingsError(f"cannot read the file that the store URL gives as {name}")
        elif name in _CHOICES and value not in _CHOICES[name]:
            raise SettingsError(f"{name} must be one of {', '.join(_CHOICES[name])}")


def _server(hosts: str, options: dict[str, str]) -> str:
    if not hosts and "service" in options:
        return f"the service {options['service']!r}"
    hosts = unquote(hosts) or options.get("host") or os.environ.get("PGHOST", "")
    ports = (options.get("port") or os.environ.get("PGPORT") or "5432").split(",")
    places = []
    for number, host in enumerate(hosts.split(",")):
        parts = _HOST.fullmatch(host)
        port = (parts and parts["port"]) or ports[min(number, len(ports) - 1)]
        if not (parts and re.fullmatch("[0-9]{1,5}", port) and 0 < int(port) < 65536):
            raise SettingsError("the store URL has a bad host or port")
        places.append(f"{parts['name'] or 'localhost'}:{int(port)}")
    return ",".join(places)
