"""Log lines for a server: to standard error, and never a flood."""

import json
import logging
import time
from datetime import UTC, datetime

from microfuge.core.wording import one_line

LINES_PER_PERIOD = 5
PERIOD_SECONDS = 10.0


class RateLimit(logging.Filter):
    """Passes a few lines a period from each place in the code, and counts the rest."""

    def __init__(self) -> None:
        super().__init__()
        self._periods: dict[tuple[str, int], tuple[float, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        place = (record.pathname, record.lineno)
        now = time.monotonic()
        started_at, lines = self._periods.get(place, (now, 0))
        if now - started_at >= PERIOD_SECONDS:
            if lines > LINES_PER_PERIOD:
                record.msg = f"{record.msg} ({lines - LINES_PER_PERIOD} like it were not shown)"
            started_at, lines = now, 0
        self._periods[place] = (started_at, lines + 1)
        return lines < LINES_PER_PERIOD


class PlainLines(logging.Formatter):
    """Only a record starts a line. A traceback follows it, indented."""

    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{self.formatTime(record)} {record.levelname} {record.getMessage().rstrip()}"]
        if record.exc_info:
            lines += self.formatException(record.exc_info).split("\n")
        return "\n  ".join(map(one_line, lines))


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        return json.dumps(fields)


def start_logging(form: str = "plain") -> None:
    handler = logging.StreamHandler()
    handler.addFilter(RateLimit())
    handler.setFormatter(JsonLines() if form == "json" else PlainLines())
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    logging.getLogger("microfuge").setLevel(logging.INFO)
