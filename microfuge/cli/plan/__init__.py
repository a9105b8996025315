"""`microfuge plan`, and how a plan is shown. Start with `commands.py`."""
