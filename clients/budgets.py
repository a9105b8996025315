"""A web request's time budget, for the middleware of each framework."""

import re

from microfuge.core.deadlines import Duration, to_seconds


class Budget:
    """A request can shorten it by giving milliseconds in `header`."""

    def __init__(self, longest: Duration, header: str | None, name: str = "budget") -> None:
        self.header = header
        self._longest_s = to_seconds(longest, name)

    def seconds(self, given: str | None) -> float:
        """Take the header's text, if it came. A `ValueError`'s message is fit for the reply."""
        if given is None:
            return self._longest_s
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]{1,9})?", given):
            raise ValueError(f"{self.header} must be a number of milliseconds")
        return min(float(given) / 1000, self._longest_s)
