"""Which tenants can share a server and still meet their latency goals, and on what terms.

The methods are from Zhu, *Meeting tail latency SLOs in shared networked storage* (2017).
Everything here needs the extra `plan`. Work is in seconds of a whole link or store, so each stage
serves at a rate of 1. Start with `planner.py`.
"""
