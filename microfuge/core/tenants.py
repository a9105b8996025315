import re
from typing import NamedTuple

TENANT_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")
"""Safe as a folder name, a key prefix and a label."""


class Bucket(NamedTuple):
    """A limit on a tenant's work at one store node, in seconds of the whole node."""

    rate: float
    """A share of the node: 1 is all of it."""
    burst: float


class Tenant(NamedTuple):
    name: str = "default"
    weight: float = 1.0
    priority: int | None = None
    """A planned tenant's, which it has while it is within all its buckets. 0 is served first."""
    buckets: tuple[Bucket, ...] = ()
    reserved_gets: float = 0.0
    reserved_puts: float = 0.0
    """Calls a second that are served before the shares by weight."""


DEFAULT_TENANT = Tenant()
