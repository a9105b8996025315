"""What the generator can drive: a memcached-protocol server, a store, or one behind the other.

Start with `base.py`.
"""
