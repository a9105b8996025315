"""An emulated device: LevelDB's calls are real, and the time that their IO takes is modelled.

Nothing here knows what the server charges, so a device's own record of each tenant can be used to
judge the scheduler. Start with `emulator.py`.
"""
