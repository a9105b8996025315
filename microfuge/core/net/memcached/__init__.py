"""The client's side of memcached's text protocol, for the clients, the pipeline and a store.

Start with `servers.py`.
"""
