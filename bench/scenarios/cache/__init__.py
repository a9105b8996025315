"""Speed and memory of the cache and the clients, beside what they replace.

Start with `speed.py`.
"""
