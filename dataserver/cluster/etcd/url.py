"""`http[s]://[user:password@]host[:port][,host…][/cluster][?options]`. No message quotes one."""

import re
import ssl
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from microfuge.core.errors import SettingsError
from microfuge.core.net.tls import TLS_FILES, client_tls
from microfuge.core.settings.cluster import ClusterSettings
from microfuge.core.units import Address, parse_address

PORT = 2379

_URL = re.compile(
    r"""(?P<scheme>[a-z+]+)://
        (?:(?P<user>[^:/?\#@]*)(?::(?P<password>[^/?\#@]*))?@)?
        (?P<hosts>[^/?\#@]+)
        (?:/(?P<cluster>[^?\#@]*))?
        (?:\?(?P<query>[^\#]*))?""",
    re.IGNORECASE | re.VERBOSE,
)


class Url(NamedTuple):
    scheme: str
    user: str
    password: str
    """Still percent-encoded."""
    hosts: tuple[Address, ...]
    cluster: str
    options: dict[str, str]


class EtcdPlace(NamedTuple):
    hosts: tuple[Address, ...]
    cluster: str = "default"
    tls: ssl.SSLContext | None = None
    login: tuple[str, str] | None = None


def split(text: str, what: str) -> Url:
    parts = _URL.fullmatch(text) if text.isprintable() else None
    if parts is None:
        raise SettingsError(
            f"{what} is not SCHEME://HOST:PORT; percent-encode any / ? # or @ in its password"
        )
    cluster = (parts["cluster"] or "").removesuffix("/") or "default"
    if not re.fullmatch(r"[\w-]{1,64}", cluster, re.ASCII):
        raise SettingsError(f"the cluster's name in {what} is 1 to 64 letters, digits, '_' or '-'")
    try:
        hosts = tuple(_host(each) for each in parts["hosts"].split(","))
    except ValueError:
        raise SettingsError(f"{what} has a bad host or port") from None
    options = dict(parse_qsl(parts["query"] or "", keep_blank_values=True))
    user, password = unquote(parts["user"] or ""), parts["password"] or ""
    return Url(parts["scheme"].lower(), user, password, hosts, cluster, options)


def parse_etcd_url(text: str) -> EtcdPlace:
    url = split(text, "the etcd URL")
    if url.scheme not in ("http", "https"):
        raise SettingsError("the etcd URL starts with http:// or https://")
    if url.options.keys() - set(TLS_FILES if url.scheme == "https" else ()):
        raise SettingsError(f"only an https etcd URL takes options: {', '.join(TLS_FILES)}")
    files = map(url.options.get, TLS_FILES)
    tls = client_tls("the etcd URL's options", *files) if url.scheme == "https" else None
    login = (url.user, unquote(url.password)) if url.user else None
    return EtcdPlace(url.hosts, url.cluster, tls, login)


def etcd_of(settings: ClusterSettings) -> EtcdPlace:
    if settings.etcd is None:
        raise SettingsError("say where etcd is, as in --etcd http://127.0.0.1:2379")
    return parse_etcd_url(settings.etcd)


def _host(text: str) -> Address:
    address = parse_address(text if re.search(r":\d+$", text) else f"{text}:{PORT}")
    address.host.encode("idna")
    if not urlsplit(f"//{address}").port:
        raise ValueError
    return address
