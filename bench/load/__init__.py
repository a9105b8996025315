"""The load generator, and what it records.

Start with `generator.py`. `plan.py` and `run.py` are `bench load`, `run` and `replay`, and
`targets` holds what they can drive.
"""
