"""Workloads, the load generator, the simulator, and scenarios that compare systems.

`workloads` says what to ask for, `load` sends it, `simulator` runs the policies under a virtual
clock, and `scenarios` starts real servers and compares them. Start with `load/generator.py`.
"""
