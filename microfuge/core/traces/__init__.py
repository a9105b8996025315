"""The one reader of request traces, for the bench, the planner and `microfuge check`.

A text file is first cut into named columns: by `table.py` for delimited text, and by `logs.py` for
access logs and JSON lines. `columns.py` decides which column holds which field, from the names in
`vocabulary.py`, the public `layouts.py` and the first rows. `cells.py` then converts each column a
batch at a time. Binary files and ARC's block runs go through `packed.py` instead.

Nothing is guessed in silence. What could mean two things is refused with its line, or is read one
way and named in `Trace.warnings`. Start with `reader.py`.
"""

from microfuge.core.traces.model import MISSING, Needs, Trace, TraceOptions
from microfuge.core.traces.reader import FORMATS, MAX_REQUESTS, read_trace
from microfuge.core.traces.vocabulary import Field, Op

__all__ = [
    "FORMATS",
    "MAX_REQUESTS",
    "MISSING",
    "Field",
    "Needs",
    "Op",
    "Trace",
    "TraceOptions",
    "read_trace",
]
