"""What scenarios share: processes, stores, and the systems that they compare.

Start with `runner.py`, which offers a load to one system.
"""
