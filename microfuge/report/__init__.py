"""One description of a result (`model.py`), and its forms: terminal, JSON, HTML and SVG."""
