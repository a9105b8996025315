"""The client of a dataserver or a cluster of them, and backups. Start with `standalone.py`."""
