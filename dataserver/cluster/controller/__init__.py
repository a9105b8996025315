"""The one writer of the map, and what operators ask of it. Start with `controller.py`."""
