"""The dataserver's scenarios. Each runs on an emulated device and on the real disk.

Start with `harness.py`, and then `shares.py`.
"""
