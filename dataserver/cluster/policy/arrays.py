"""The planner's figures are NumPy arrays: a row for each tenant, and a column for each node or
partition. A large cluster has a few hundred thousand of them, too many for Python's loops.
"""

from collections.abc import Iterable, Mapping
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]

UNKNOWN = -1


def numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(names)}


def numbers_of(names: Iterable[str], numbers: Mapping[str, int]) -> Indexes:
    return np.fromiter(map(numbers.get, names, repeat(UNKNOWN)), np.intp)


def rows_of(array: Floats, rows: Indexes) -> Floats:
    """These rows in this order, with zeros for one that is `UNKNOWN`."""
    picked = np.zeros((len(rows), *array.shape[1:]))
    picked[rows != UNKNOWN] = array[rows[rows != UNKNOWN]]
    return picked


def ratio(above: ArrayLike, below: Floats, otherwise: ArrayLike = 0.0) -> Floats:
    """`above / below`, or `otherwise` where `below` is zero."""
    return np.where(below == 0, otherwise, np.divide(above, np.where(below == 0, 1, below)))
