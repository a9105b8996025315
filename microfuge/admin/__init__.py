"""Operating a server of any role: signals, reloads, and the admin port.

Start with `running.py`. The live page is in `page`.
"""
