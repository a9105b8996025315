"""Sockets, TLS, our own msgpack frames, and the client's side of `memcached`'s protocol.

Start with `listening.py` for servers, and `rpc.py` for both ends of a framed connection.
"""
