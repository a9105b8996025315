"""Dates and times as logs and databases write them, in nanoseconds since 1970."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# Access logs' 04/Mar/2025:12:00:00, and HTTP's Tue, 04 Mar 2025 12:00:00.
_MONTH_NAMED = re.compile(
    rf"\[?(?:[A-Z]{{3}}, )?([0-9]{{1,2}})[-/ ]({'|'.join(_MONTHS)})[-/ ]([0-9]{{4}})"
    r"[: ]([^\]]*)\]?",
    re.IGNORECASE,
)
# With points it needs a full year, or it could be an address such as 10.1.12.3.
_IN_DIGITS = re.compile(
    r"[0-9]{1,4}([-/])[0-9]{1,2}\1[0-9]|[0-9]{4}\.[0-9]{1,2}\.[0-9]|([0-9]{1,2}\.){2}[0-9]{4}"
)
_YEAR_FIRST = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})(?:[ T]+(?=([0-9]:))?)?")
_UTC_NAMED = re.compile(r" *\b(UTC|GMT)$")
_SPACE_BEFORE_ZONE = re.compile(r" +(?=Z$|[-+][0-9:]+$)")
_FINER_THAN_MICROSECONDS = re.compile(r":[0-9]{2}[.,][0-9]{6}([0-9]{1,3})")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def is_date(cell: str) -> bool:
    """Say whether a cell is meant as a date, whether or not it can be read."""
    return bool(_IN_DIGITS.match(cell) or _MONTH_NAMED.match(cell))


def parse_date(cell: str) -> int:
    """With no zone it is UTC. 01/02/2025 could be two days, so it raises `ValueError`."""
    text = cell.upper()
    if named := _MONTH_NAMED.fullmatch(text):
        text = f"{named[3]}-{_MONTHS.index(named[2]) + 1:02}-{named[1]:0>2} {named[4]}"
    elif day := _YEAR_FIRST.match(text):
        clock = "0" * bool(day[4]) + text[day.end() :]
        text = f"{day[1]}-{day[2]:0>2}-{day[3]:0>2} {clock}".rstrip()
    try:
        moment = datetime.fromisoformat(_SPACE_BEFORE_ZONE.sub("", _UTC_NAMED.sub("", text)))
    except ValueError:
        cause = f"{cell[:40]!r} is not a time such as 2025-01-31T12:00:00.250"
        if _IN_DIGITS.match(cell) and not _YEAR_FIRST.match(cell):
            cause += "; with the year last, day and month cannot be told apart"
        raise ValueError(cause) from None
    microseconds = (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND
    finer = _FINER_THAN_MICROSECONDS.search(cell)
    return microseconds * 1000 + (int(finer[1].ljust(3, "0")) if finer else 0)


def parse_iso_dates(cells: Sequence[str]) -> list[int] | None:
    """Read many at once if all are plain ISO 8601, as `parse_date` would, but much faster."""
    text = "\n".join(cells)
    if text.count("-") < 2 * len(cells) or _FINER_THAN_MICROSECONDS.search(text):
        return None
    try:
        bare = (cell.removesuffix(" UTC") for cell in cells) if " UTC" in text else cells
        moments = list(map(datetime.fromisoformat, bare))
        epoch = _EPOCH if moments[0].tzinfo else _EPOCH.replace(tzinfo=None)
        return [(moment - epoch) // _MICROSECOND * 1000 for moment in moments]
    except (ValueError, TypeError):  # The second means that only some have a zone.
        return None
