"""The standalone scheduler (`server.py`) and its client (`client.py`)."""
