"""How a partition's writes reach every replica. Start with `primary.py`."""
