"""One dataserver: its connections, and the two queues that share it among tenants.

Start with `node.py`.
"""
