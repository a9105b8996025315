"""Connections, tenants and commands.

Start with `connection.pyx`, and then `service.pyx`, which runs a request against a table.
"""
