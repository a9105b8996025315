"""How a caller learns that it was given a stale value."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_Keys = list[str | bytes]

_blocks: ContextVar[tuple[_Keys, ...]] = ContextVar("microfuge.stale_reads", default=())


@contextmanager
def stale_reads() -> Iterator[_Keys]:
    """Yield a list, which gains the key of each read in the block that gets a stale value.

    Reads in inner blocks count too, and so do those of tasks that are started in it.
    """
    keys: _Keys = []
    token = _blocks.set((*_blocks.get(), keys))
    try:
        yield keys
    finally:
        _blocks.reset(token)


def note_stale(key: str | bytes) -> None:
    """Tell the blocks that the present call is in."""
    for keys in _blocks.get():
        keys.append(key)
