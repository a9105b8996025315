"""Redis, alone, with replicas or as a cluster. Start with `records.py`."""
