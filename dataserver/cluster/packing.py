"""The reports and shares of a cluster with many tenants, in a form that is small and quick to read.

They are written in every round, and etcd keeps its latest 100,000 writes in memory whatever is
compacted. Packed, they are a quarter of their size as JSON.

The form is a msgpack list: the tenants' names, and then each column as the bytes of its
little-endian numbers. That is deflated, and put in base 64 to go in a JSON document.
"""

import sys
import zlib
from array import array
from base64 import b64decode, b64encode
from collections.abc import Iterable, Sequence
from typing import Any

import msgpack

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster.policy.demand import NodeLoad, Uses
from microfuge.dataserver.policy.provision import TenantQuota

MAX_UNPACKED_BYTES = 64 << 20
LEVEL = 3
"""Of zlib's. Its default takes three times as long, to save a tenth more."""

# The columns' types, as `array` names them: 64-bit floats and unsigned 16-bit integers.
_USES, _QUOTAS = "dddHHd", "ddd"
_LOAD = _USES + _USES + "d"


def pack_load(load: NodeLoad) -> str:
    """All but its capacity."""
    return _pack(load.tenants, _LOAD, [*load.reads, *load.writes, load.queued])


def unpack_load(text: str, capacity: float) -> NodeLoad:
    tenants, (*uses, queued) = _unpack(text, _LOAD, "Report")
    reads, writes = Uses(*uses[: len(_USES)]), Uses(*uses[len(_USES) :])
    if not (reads.fit(len(tenants)) and writes.fit(len(tenants)) and len(queued) == len(tenants)):
        raise _malformed("Report")
    return NodeLoad(capacity, tenants, reads, writes, queued)


def pack_quotas(tenants: Sequence[str], columns: Iterable[Sequence[float]]) -> str:
    """There is a column for each field of `TenantQuota`."""
    return _pack(tenants, _QUOTAS, columns)


def unpack_quotas(text: str) -> dict[str, TenantQuota]:
    tenants, columns = _unpack(text, _QUOTAS, "Shares")
    if any(len(column) != len(tenants) for column in columns):
        raise _malformed("Shares")
    return dict(zip(tenants, map(TenantQuota, *columns), strict=True))


def _pack(tenants: Sequence[str], types: str, columns: Iterable[Sequence[float]]) -> str:
    parts = [_column(*each).tobytes() for each in zip(types, columns, strict=True)]
    return b64encode(zlib.compress(msgpack.packb([tenants, *parts]), LEVEL)).decode()


def _unpack(text: str, types: str, what: str) -> tuple[list[str], list["array[Any]"]]:
    try:
        data = zlib.decompressobj().decompress(b64decode(text), MAX_UNPACKED_BYTES)
        tenants, *parts = msgpack.unpackb(data)
        if isinstance(tenants, list) and {*map(type, tenants)} <= {str}:
            return tenants, [_column(*each) for each in zip(types, parts, strict=True)]
    except (ValueError, TypeError, OverflowError, zlib.error):
        pass
    raise _malformed(what)


def _column(kind: str, source: Sequence[float] | bytes) -> "array[Any]":
    """From numbers to what is stored, or back."""
    column = array(kind, source)
    if sys.byteorder == "big":
        column.byteswap()
    return column


def _malformed(what: str) -> StoreError:
    return StoreError(f"the cluster's packed {what} in etcd is malformed")
