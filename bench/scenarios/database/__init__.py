"""A real PostgreSQL on one core, under cheap and costly queries, behind pools or a gateway.

Start with `scenario.py`. `cases.py` says what is offered, and `systems.py` what serves it.
"""
