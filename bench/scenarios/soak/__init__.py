"""A gateway under mixed load, faults and reloads, for long enough to show a leak.

Start with `scenario.py`.
"""
