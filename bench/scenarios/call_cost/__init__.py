"""What a call costs the gateway's own core, and what happens when that core is full.

`scenario.py` names the rows. `calls.py` measures one kind of call, and `overload.py` a flood.
"""
