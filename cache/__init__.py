"""The deadline cache, mostly in Cython.

`storage` holds items, `protocol` turns bytes into requests and replies, and `server` joins the two.
Start with `server/connection.pyx`.
"""
