"""The gateway: the memcached protocol in front of the pipeline. Start with `backend.py`."""
