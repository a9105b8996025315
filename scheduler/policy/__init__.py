"""Order, admission, concurrency and shares. Nothing here does I/O or reads a clock.

Start with `queue.py`.
"""
