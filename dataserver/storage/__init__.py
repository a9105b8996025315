"""A tenant's records in LevelDB, and the folder and devices under them.

Start with `database.py`.
"""
