from microfuge.core.deadlines import Deadline

def is_key(key: bytes) -> bool:
    """Whether the protocol can carry it."""

def is_printable_key(key: object) -> bool:
    """Whether it is a key of printable ASCII."""

def read_token(deadline: Deadline, now: float) -> bytes:
    """The time that is left. A bare `P` sets no deadline, yet frees the reply from its order."""

def write_token(deadline: Deadline) -> bytes:
    """The whole budget, since it stands for that of later reads."""

def store_request(
    verb: bytes,
    key: bytes,
    value: bytes,
    flags: int,
    expiry: int,
    cas: int | None,
    deadline: Deadline,
    noreply: bool = False,
) -> bytes:
    """A classic write, or its meta form if there is a deadline to record.

    The meta form cannot be silenced: its `q` flag lets failures through.
    """
