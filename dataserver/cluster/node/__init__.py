"""A dataserver as a member of a cluster. Start with `server.py`."""
