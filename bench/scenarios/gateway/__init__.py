"""Scenarios on deadlines: the gateway and `DirectClient` in front of a busy store.

Start with `overload.py`.
"""
