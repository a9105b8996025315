"""`postgresql://`, on asyncpg. Start with `store.py`, which sends a key to a query or a record."""
