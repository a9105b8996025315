"""A trace's rows as the bench's operations."""

import itertools
from collections.abc import Iterable, Iterator

from microfuge.bench.workloads.operation import Kind, Operation
from microfuge.core.traces import MISSING, Field, Needs, Op, Trace

BENCH_NEEDS = Needs(frozenset(Field) - {Field.SERVICE}, one_of=(Field.KEY,))

_KINDS = [Kind[op.name] for op in Op]


def trace_operations(trace: Trace, rows: Iterable[int] | None = None) -> Iterator[Operation]:
    """Return the operations of these rows, or of all in the file's order, timed from 0."""
    times, ops, sizes, counts, deadlines = map(
        trace.values.get, (Field.TIME, Field.OP, Field.SIZE, Field.COUNT, Field.DEADLINE)
    )
    earliest = min(times) if times else 0

    def operations_of(row: int) -> Iterator[Operation]:
        operation = Operation(
            _KINDS[ops[row]] if ops else Kind.READ,
            trace.keys[row],
            sizes[row] if sizes and sizes[row] != MISSING else None,
            (times[row] - earliest) / 1e9 if times else None,
            deadlines[row] / 1e9 if deadlines and deadlines[row] != MISSING else None,
        )
        return itertools.repeat(operation, counts[row] if counts else 1)

    wanted = range(trace.rows) if rows is None else rows
    return itertools.chain.from_iterable(map(operations_of, wanted))
