"""Makes the enums of request.pxd importable from Python."""
