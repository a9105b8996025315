"""What a Redis URL says. `rediss` in place of `redis` adds TLS.

redis://[user:password@]host[:port][/db][?read_replicas=host[:port],…]
redis+cluster://[user:password@]host[:port],…[?read_replicas=true]
"""

import os
import re
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote

from microfuge.core.errors import SettingsError
from microfuge.core.units import Address
from microfuge.stores import urls

MAX_HOSTS = 64

_TLS_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")


@dataclass(frozen=True, slots=True)
class RedisURL:
    hosts: list[Address]
    read_replicas: str | None
    tls: bool
    options: dict[str, Any] = field(repr=False)
    """For each of redis-py's connections."""


def parse_url(url: str) -> RedisURL:
    # `urls.split` takes one host, so set the others aside.
    several = re.fullmatch(r"([^/]*//(?:[^/?#]*@)?[^/?#@,]*),([^/?#@]*)([/?#].*)?", url)
    parts = urls.split(several[1] + (several[3] or "") if several else url)
    tls = parts.scheme.startswith("rediss")
    if not re.fullmatch(r"(/[0-9]{0,9})?", parts.path):
        raise SettingsError("the path of a Redis URL must be a database number, such as /0")
    pairs = parse_qsl(parts.query, keep_blank_values=True)
    options: dict[str, Any] = dict(pairs)
    if len(options) < len(pairs):
        raise SettingsError("the store URL gives an option twice")
    read_replicas = options.pop("read_replicas", None)
    if options.keys() - (_TLS_OPTIONS if tls else ()):
        raise SettingsError(
            "a Redis URL takes no options but read_replicas and, if it starts with rediss,"
            f" {', '.join(_TLS_OPTIONS)}"
        )
    for name, path in options.items():
        if "\0" in path or not os.access(path, os.R_OK):
            raise SettingsError(f"cannot read the file that the store URL gives as {name}")
    options.update(
        db=int(parts.path[1:] or 0),
        username=unquote(parts.username or "") or None,
        password=unquote(parts.password or "") or None,
    )
    hosts = parts.netloc.rpartition("@")[2] + (f",{several[2]}" if several else "")
    return RedisURL(parse_hosts(hosts), read_replicas, tls, options)


def parse_hosts(text: str) -> list[Address]:
    """Parse `host[:port],…`."""
    if text.count(",") >= MAX_HOSTS:
        raise SettingsError(f"the store URL lists more than {MAX_HOSTS} hosts")
    if re.search("[/?@]", text) or not text.isprintable():
        raise SettingsError("the store URL has a bad host or port")
    hosts = [urls.split(f"//{host}") for host in text.split(",")]
    return list(dict.fromkeys(Address(host.hostname or "", host.port or 6379) for host in hosts))
