"""Users' tables of rows and columns, as traces use them. Start with `layout.py`."""
