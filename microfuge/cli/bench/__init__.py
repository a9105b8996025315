"""`microfuge bench` and `microfuge demo`. Start with `commands.py`."""
