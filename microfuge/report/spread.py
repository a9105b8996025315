from collections.abc import Iterable
from statistics import median


def spread(values: Iterable[float], form: str = ".2f") -> str:
    """The median of some repeats, and their range."""
    ordered = sorted(values)
    middle = f"{median(ordered):{form}}"
    if len(ordered) == 1:
        return middle
    return f"{middle} ({ordered[0]:{form}} to {ordered[-1]:{form}})"


def ratios(ours: Iterable[float], theirs: Iterable[float]) -> list[float]:
    """Repeat by repeat, so that a slow spell of the machine falls on both sides."""
    return [mine / other for mine, other in zip(ours, theirs, strict=True)]


def min_max_ratio(values: Iterable[float]) -> float:
    """1 where all are equal, and 0 where one got nothing."""
    ordered = sorted(values)
    return ordered[0] / ordered[-1] if ordered[-1] > 0 else 0.0
