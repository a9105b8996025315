"""A seeded fault run on a real cluster. `make faults` runs a long one."""
