"""The production cache, queue and admission code under a seeded virtual clock.

Start with `gateway.py`. `studies.py` has the published runs.
"""
