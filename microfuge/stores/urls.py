"""Store URLs may hold passwords, so no message here quotes one."""

import re
from urllib.parse import SplitResult, urlsplit

from microfuge.core.errors import SettingsError

_PARTS = re.compile(
    r"""(?P<scheme>[a-z][a-z0-9+.-]*://)?+
        (?P<user>[^?\#]*@)?
        (?P<place>(?:(?:\[[0-9a-f:.]*\]|[^:/?\#@,]*)(?::\d*)?(?:,|(?=[/?\#]|$)))++(?:/[^?\#@]*)?)
        (?P<query>[?\#][^@]*)?""",
    re.IGNORECASE | re.VERBOSE,
)


def redact(url: str) -> str:
    """Return `url` without its credentials and query, even if it is malformed."""
    if re.match(r"(leveldb|python):(?!//[^/])", url, re.IGNORECASE):
        return url
    parts = _PARTS.fullmatch(url)
    if not parts:
        return "***"
    user = "***@" if parts["user"] else ""
    query = "?***" if parts["query"] else ""
    return f"{parts['scheme'] or ''}{user}{parts['place']}{query}"


def split(url: str) -> SplitResult:
    """Split the URL of a server, having checked its host and port."""
    try:
        parts = urlsplit(url)
        # Such a password ends the host early, and part of it would pass for the host and port.
        if "#" in url or "@" in parts.path + parts.query:
            raise SettingsError(
                "the store URL is ambiguous: percent-encode any / ? # or @ in its password or path"
            )
        if not parts.hostname:
            raise SettingsError("the store URL has no host")
        parts.hostname.encode("idna")
        if parts.port == 0 or " " in parts.hostname:
            raise ValueError
    except ValueError:
        raise SettingsError("the store URL has a bad host or port") from None
    return parts
