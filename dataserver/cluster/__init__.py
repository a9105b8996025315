"""Several dataservers as one replicated store.

`state.py` says what `etcd` holds: start there. The `controller` writes the map by `policy`, each
`node` follows it, and `replication` keeps the copies alike. `retention.py` says when a copy may
be deleted.
"""
