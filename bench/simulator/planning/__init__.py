"""Studies of the planner: its packings, its rivals, and its bounds on replay.

Start with `replay.py`.
"""
