"""Several gateways on one real store, and listing a full cache. Start with `scenario.py`."""
