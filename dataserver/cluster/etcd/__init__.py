"""A client for etcd (`client.py`), with leases and a watched copy of some keys."""
