"""How keys, flags and expiry look in HTTP."""

import math
import re
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.parse import quote_from_bytes

from microfuge.core.errors import StoreError
from microfuge.core.record import MAX_FLAGS, MAX_TTL_SECONDS, Record

FLAGS = "X-MicroFuge-Flags"
KEEP_TTL = "X-MicroFuge-Keep-TTL"

_DIRECTIVE = re.compile(r'([^\s,=]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?')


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


def parse_ttl(cache_control: str, age: str) -> float | None:
    """How long a reply stays fresh in a shared cache. In doubt, it is stale already."""
    lifetimes: dict[str, list[int]] = {"s-maxage": [], "max-age": []}
    for name, quoted, bare in _DIRECTIVE.findall(cache_control.lower()):
        if name in ("no-store", "no-cache"):
            return 0
        if name in lifetimes:
            lifetimes[name].append(_seconds(quoted or bare))
    given = lifetimes["s-maxage"] or lifetimes["max-age"]
    if not given:
        return None
    return max(0, min(given) - _seconds(age.partition(",")[0].strip()))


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
