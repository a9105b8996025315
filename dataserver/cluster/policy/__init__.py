"""Pisces's system-wide mechanisms. Nothing here does I/O or reads a clock.

Start with `planner.py`.
"""
