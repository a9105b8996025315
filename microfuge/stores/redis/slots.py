"""Which nodes of a Redis Cluster hold each slot."""

from dataclasses import dataclass

from redis.crc import REDIS_CLUSTER_HASH_SLOTS as SLOTS

from microfuge.core.errors import StoreError
from microfuge.core.units import Address

_UNNAMED = "?"


@dataclass(slots=True)
class SlotMap:
    primaries: list[Address]
    """By slot."""
    replicas: dict[Address, list[Address]]
    """By primary."""

    def nodes(self) -> set[Address]:
        return {*self.replicas}.union(*self.replicas.values())


def parse_slots(reply: object, asked: Address) -> SlotMap:
    """Parse the reply to CLUSTER SLOTS. A slot that nobody holds is left to the node asked."""
    slots = SlotMap([asked] * SLOTS, {})
    try:
        if not isinstance(reply, list):
            raise ValueError
        for entry in reply:
            match entry:
                case [int(first), int(last), *nodes] if 0 <= first <= last < SLOTS:
                    primary, *replicas = (_parse_node(node, asked) for node in nodes)
                    slots.primaries[first : last + 1] = [primary] * (last + 1 - first)
                    slots.replicas[primary] = [each for each in replicas if each.host != _UNNAMED]
                case _:
                    raise ValueError
    except ValueError:
        raise StoreError(f"cannot use Redis at {asked}: its slot map is malformed") from None
    if not slots.replicas:
        raise StoreError(f"cannot use Redis at {asked}: its cluster has no slots assigned")
    if any(primary.host == _UNNAMED for primary in slots.replicas):
        raise StoreError(
            f"cannot use Redis at {asked}: it prefers host names, and a primary of its cluster"
            " has no cluster-announce-hostname"
        )
    return slots


def endpoint(host: str, port: int, asked: Address) -> Address:
    """By no host, a node means the one at which it was reached."""
    return Address(host.lower() or asked.host, port)


def _parse_node(node: object, asked: Address) -> Address:
    match node:
        case [bytes() | None as host, int(port), *_] if 0 <= port <= 65535:
            return endpoint((host or b"").decode("ascii"), port, asked)
    raise ValueError
