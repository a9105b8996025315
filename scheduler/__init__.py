"""Tickets: who may use a store node next, and who is refused.

`policy` decides, `local.py` runs it on the real clock, `remote` serves it to other processes, and
`planning` works out guarantees from traces. Start with `handle.py`, which the pipeline sees.
"""
