"""What every part shares: errors, units, deadlines, metrics, `settings`, `net` and `tables`.

Start with `deadlines.py`.
"""
