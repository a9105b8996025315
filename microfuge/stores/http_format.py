"""How keys, flags and expiry look in HTTP."""

import gzip
import io
import math
import re
import zlib
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.parse import quote_from_bytes

from microfuge.core.errors import StoreError
from microfuge.core.record import MAX_FLAGS, MAX_TTL_SECONDS, MAX_VALUE_BYTES, Record
from microfuge.stores import limits

FLAGS = "X-MicroFuge-Flags"
KEEP_TTL = "X-MicroFuge-Keep-TTL"

_DIRECTIVE = re.compile(r'([^\s,=]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')

# A file server decodes a path before it resolves it, so escaping these does not help. nginx merges
# and trims slashes. Windows also splits at a backslash, and Tomcat ignores what follows a `;`.
_EMPTY_PART = re.compile(rb"\A/|//|/\Z")
_DOT_PART = re.compile(rb"(?:\A|[/\\])\.\.?(?:[/\\;]|\Z)")


def check_is_plain_path(key: bytes) -> None:
    """Refuse a key that a server could take for a folder, or for another key."""
    if _EMPTY_PART.search(key) or _DOT_PART.search(key):
        raise StoreError(
            "an HTTP store refuses a key in which a part between slashes is empty, . or .."
        )


def path_segment(key: bytes) -> str:
    if not key:  # That would be the base URL, and a DELETE there may take every key with it.
        raise StoreError("an HTTP store cannot hold an empty key")
    if key in (b".", b".."):
        return "%2E" * len(key)
    return quote_from_bytes(key, safe="")


def put_headers(record: Record) -> dict[str, str]:
    headers = {"Content-Type": "application/octet-stream"}
    if record.flags:
        headers[FLAGS] = str(record.flags)
    if record.ttl:
        headers["Cache-Control"] = f"max-age={math.ceil(record.ttl)}"
    return headers


def parse_flags(header: str) -> int:
    if not header:
        return 0
    if not re.fullmatch(r"[0-9]{1,10}", header) or int(header) > MAX_FLAGS:
        raise StoreError(f"the HTTP store sent a bad {FLAGS} header")
    return int(header)


def parse_ttl(header: Callable[[str], str | None], now: float) -> float | None:
    """How long a reply stays fresh in a shared cache (RFC 9111). In doubt, it is stale already.

    `header` gives all the lines of a header, joined by commas. `now` is Unix time.
    """
    if "*" in map(str.strip, (header("Vary") or "").split(",")):
        return 0
    lifetimes: dict[str, list[int]] = {"s-maxage": [], "max-age": []}
    for name, quoted, bare in _DIRECTIVE.findall((header("Cache-Control") or "").lower()):
        if name in ("no-store", "no-cache", "private"):
            return 0
        if name in lifetimes:
            lifetimes[name].append(_seconds(quoted or bare))
    age_s = _seconds((header("Age") or "").partition(",")[0].strip())
    if given := lifetimes["s-maxage"] or lifetimes["max-age"]:
        return max(0, min(given) - age_s)
    if (expires := header("Expires")) is None:
        return None
    by_its_clock = (_seconds_until(expires, header("Date") or "", now) or 0) - age_s
    by_ours = _seconds_until(expires, "", now) or 0
    return max(0, min(by_its_clock, by_ours))


def decode(body: bytes, content_encoding: str) -> bytes:
    """Undo a Content-Encoding, and stop as soon as the value is too large."""
    coding = content_encoding.strip().lower()
    try:
        if coding in ("gzip", "x-gzip"):
            body = gzip.GzipFile(fileobj=io.BytesIO(body)).read(MAX_VALUE_BYTES + 1)
        elif coding == "deflate":
            stream = zlib.decompressobj()
            body = stream.decompress(body, MAX_VALUE_BYTES + 1)
            if not stream.eof and len(body) <= MAX_VALUE_BYTES:
                raise EOFError
        elif coding != "identity":
            raise StoreError("the HTTP store sent a Content-Encoding other than gzip or deflate")
    except (OSError, EOFError, zlib.error):
        raise StoreError(f"the HTTP store sent damaged {coding} data") from None
    limits.check_size(len(body))
    return body


def parse_retry_after(retry_after: str, date: str, now: float) -> float | None:
    """The seconds to wait, from a number or a date. `now` stands in for a missing Date."""
    if retry_after.isascii() and retry_after.isdigit():
        return _seconds(retry_after)
    return _seconds_until(retry_after, date, now)


def strong_etag(header: str) -> str | None:
    """A weak tag never satisfies If-Match, so it is as good as none."""
    return header if re.fullmatch(r'"[!#-~]*"', header) else None


def _seconds(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        return 0
    return min(int(text.lstrip("0")[:11] or 0), MAX_TTL_SECONDS)


def _seconds_until(moment: str, date: str, now: float) -> float | None:
    """Counted from the reply's own Date, so that the two clocks need not agree."""
    if (then := _timestamp(moment)) is None:
        return None
    return min(max(0, then - (_timestamp(date) or now)), MAX_TTL_SECONDS)


def _timestamp(text: str) -> float | None:
    try:
        moment = parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
