"""memcached's classic, meta and binary protocols, without I/O.

Start with `request.pxd`, which every parser fills and every writer answers.
"""
