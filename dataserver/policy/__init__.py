"""Who is served next, and at what price. Nothing here does I/O or reads a clock.

Start with `fair_queue.py`.
"""
