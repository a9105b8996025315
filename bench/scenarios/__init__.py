"""Comparisons that start their own servers.

A scenario is a module with a coroutine that returns a `Report`, and a command in
`microfuge/cli/bench`. `harness` holds what they share. `gateway/overload.py` is a short one.
"""
