"""Items in memory: allocation, the index, eviction and tenants' shares. Start with `table.pyx`."""
