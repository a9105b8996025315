"""One tenant's arrivals, as the arrays that the planner works on."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from microfuge.core import traces
from microfuge.core.errors import SettingsError
from microfuge.core.traces import Field, Needs, Op, TraceOptions

PLANNER_NEEDS = Needs(
    frozenset(Field) - {Field.KEY, Field.DEADLINE},
    one_of=(Field.TIME,),
    may_be_empty=frozenset({Field.SERVICE}),
)

Floats = NDArray[np.float64]


class Trace(NamedTuple):
    """Requests in order of arrival."""

    times: Floats
    """Seconds since the first."""
    writes: NDArray[np.bool_]
    sizes: Floats | None
    services: Floats | None
    """Seconds in the store. Below 0 for a request that never got there."""


def read_arrivals(
    path: Path,
    options: TraceOptions,
    tell: Callable[[str], None],
    on_rows: Callable[[int], None] = lambda _: None,
) -> Trace:
    """Raise `SettingsError` with the line and cause. `tell` gets each line on what was read."""
    trace = traces.read_trace(path, options, PLANNER_NEEDS, on_rows)
    for line in trace.describe():
        tell(line)
    values = {field: np.asarray(column) for field, column in trace.values.items()}
    order = np.argsort(values[Field.TIME], kind="stable")
    if Field.COUNT in values:
        order = np.repeat(order, values[Field.COUNT][order])
    times = values[Field.TIME][order]
    if times[0] == times[-1]:
        raise SettingsError(f"{path}: all requests have the same time, so there is no rate to plan")
    return Trace(
        (times - times[0]) / 1e9,
        values[Field.OP][order] != Op.READ if Field.OP in values else np.zeros(len(times), bool),
        values[Field.SIZE][order].astype(float) if Field.SIZE in values else None,
        values[Field.SERVICE][order] / 1e9 if Field.SERVICE in values else None,
    )
