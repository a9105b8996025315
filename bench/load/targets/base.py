import asyncio
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from random import Random
from typing import Self

from microfuge.bench.workloads import Kind, Operation

DEFAULT_VALUE_BYTES = 1000

_NOISE = Random(0).randbytes(1 << 16)


@lru_cache(maxsize=1)
def value_of(size: int | None) -> bytes:
    """Random bytes, so that a store that compresses gains no edge."""
    size = DEFAULT_VALUE_BYTES if size is None else size
    return _NOISE * (size // len(_NOISE)) + _NOISE[: size % len(_NOISE)]


class Target(ABC):
    """Deadlines are seconds from now, or infinity. Calls raise `Rejected` or `StoreError`."""

    @abstractmethod
    async def get(self, key: bytes, deadline: float) -> bytes | None: ...

    @abstractmethod
    async def set(self, key: bytes, value: bytes, deadline: float) -> None:
        """`deadline` is the one that later reads will have."""

    @abstractmethod
    async def delete(self, key: bytes) -> None: ...

    async def get_many(self, keys: Sequence[bytes], deadline: float) -> int:
        """Return how many were found."""
        reads = (self.get(key, deadline) for key in keys)
        results = await asyncio.gather(*reads, return_exceptions=True)
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return sum(result is not None for result in results)

    async def perform(self, operation: Operation, deadline: float) -> bool:
        """Return False if a read found nothing."""
        kind, key = operation.kind, operation.key
        if kind is Kind.READ:
            return await self.get(key, deadline) is not None
        if kind is Kind.SCAN:
            return await self.get_many((key, *operation.following), deadline) > 0
        if kind is Kind.DELETE:
            await self.delete(key)
            return True
        found = kind is not Kind.READ_MODIFY_WRITE or await self.get(key, deadline) is not None
        await self.set(key, value_of(operation.size), deadline)
        return found

    async def open(self) -> None:  # noqa: B027 - optional
        """Connect, and fail now if that cannot be done."""

    async def close(self) -> None:  # noqa: B027 - optional
        """Release what `open` took."""

    async def __aenter__(self) -> Self:
        try:
            await self.open()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()
