"""Scenarios on a cluster of dataservers. Start with `harness.py`, which runs one."""
