"""Tickets for the application's own loaders, granted by a plain cache with its win tokens.

A read such as `mg KEY v N30 Pd20000 Lstore:db` that misses joins the key's *load* (`load.py`). The
load asks the scheduler for a ticket. Once that is granted, one reader gets `W` and runs its loader,
and the rest wait. Whatever ends the load, they look at the table again: they find the value, or
start the next load.

`tenant.py` says what each reader gets. `server.py` is the cache with all this behind it.
"""
