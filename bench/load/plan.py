"""What `bench load`, `run` and `replay` will send, and to whom, worked out before any is sent."""

import difflib
import itertools
import operator
import os
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from random import Random

from microfuge.bench.workloads import (
    Kind,
    Operation,
    Workload,
    load_operations,
    run_operations,
    trace_operations,
)
from microfuge.bench.workloads.properties import Properties
from microfuge.bench.workloads.workload import BUILT_IN
from microfuge.core.errors import SettingsError
from microfuge.core.files import read_text
from microfuge.core.record import MAX_VALUE_BYTES
from microfuge.core.traces import Field, Trace
from microfuge.core.units import number

MAX_KEY_BYTES = 250

# YCSB's own, which have no meaning for whole values or for this way of measuring.
_MEANINGLESS = re.compile(
    r"workload|table|(read|write)allfields|fieldnameprefix|measurement.*|.*histogram.*|timeseries.*"
)
_TENANT = re.compile(r"tenant\.([\w-]{1,64})\..+", re.ASCII)
_PLAIN_KEY = re.compile(rb"[^\0- \x7f]+")

Step = tuple[str, Operation]
"""A tenant's name, and what it asks."""


@dataclass(frozen=True)
class TenantWorkload:
    address: str
    share: float
    workload: Workload
    token: bytes | None = field(default=None, repr=False)


def read_properties(files: Iterable[str], overrides: Iterable[str]) -> Properties:
    properties = Properties()
    for file in files:
        built_in = BUILT_IN.get(file.lower().removeprefix("workload"))
        if built_in and not Path(file).is_file():
            properties.add_text("\n".join(built_in), f"workload {file}")
        else:
            properties.add_text(read_text(Path(file)), file)
    for override in overrides:
        properties.add_override(override)
    return properties


def read_tenants(properties: Properties, address: str | None) -> dict[str, TenantWorkload]:
    """`tenant.NAME.PROPERTY` names a tenant, and sets that property for it alone."""
    names = [match[1] for match in map(_TENANT.fullmatch, properties.names()) if match]
    tenants = {}
    for name in dict.fromkeys(names) or [""]:
        scope = f"tenant.{name}." if name else ""
        own_address = properties.get(f"{scope}address", str, address)
        if not own_address:
            raise SettingsError(f"give a HOST:PORT or a store URL to drive, or set {scope}address")
        workload = Workload.from_properties(properties, scope)
        if name:  # Tenants may share a server, and must not share keys.
            workload = workload.within(name)
        share = properties.get(f"{scope}share", number(1e-6, 1e9), 1.0)
        token = _read_token(properties, scope) or _read_token(properties, "")
        tenants[name or "default"] = TenantWorkload(own_address, share, workload, token)
    return tenants


def _read_token(properties: Properties, scope: str) -> bytes | None:
    token = properties.get(f"{scope}token", _token, None)
    from_variable = properties.get(f"{scope}token_env", _token_in_variable, None)
    if token and from_variable:
        raise properties.error(f"{scope}token", "give token or token_env, not both")
    return token or from_variable


def _token(text: str) -> bytes:
    if not text:
        raise ValueError("the token is empty")
    return os.fsencode(text)


def _token_in_variable(name: str) -> bytes:
    if name not in os.environ:  # The name is not shown: it may be a token, put here by mistake.
        raise ValueError("the variable that it names is not set")
    return _token(os.environ[name])


def unused_warnings(properties: Properties) -> Iterator[str]:
    for name, source in properties.unused().items():
        if not _MEANINGLESS.fullmatch(name):
            close = difflib.get_close_matches(name.lower(), properties.asked, n=1, cutoff=0.8)
            hint = f"; did you mean {close[0]}?" if close else ""
            yield f"{source}: {name[:60]!r} is not a property that the bench uses{hint}"


def load_steps(tenants: dict[str, TenantWorkload], seed: int) -> Iterator[Step]:
    for name, tenant in tenants.items():
        yield from zip(itertools.repeat(name), load_operations(tenant.workload, seed))


def run_steps(tenants: dict[str, TenantWorkload], seed: int) -> Iterator[Step]:
    streams = {name: run_operations(t.workload, f"{name} {seed}") for name, t in tenants.items()}
    names, random = list(tenants), Random(f"tenants {seed}")
    bounds = list(itertools.accumulate(tenant.share for tenant in tenants.values()))
    while True:
        for name in random.choices(names, cum_weights=bounds, k=64):
            yield name, next(streams[name])


class Replay:
    """A trace made ready to send. What takes long is done here, before any clock starts."""

    def __init__(self, trace: Trace, workload: Workload) -> None:
        self._trace = trace
        self._workload = workload
        self._order: Sequence[int] = range(trace.rows)
        times = trace.values.get(Field.TIME)
        self.timed = times is not None
        if times and any(map(operator.gt, times, itertools.islice(times, 1, None))):
            self._order = array("q", sorted(self._order, key=times.__getitem__))

    def operations(self) -> Iterator[Operation]:
        """Return them in time order, under the bench's prefix, with times counted from 0."""
        return map(self._to_send, trace_operations(self._trace, self._order))

    def first_writes(self) -> Iterator[Operation]:
        """Yield one insert for each key."""
        seen = set()
        for operation in self.operations():
            if operation.key not in seen:
                seen.add(operation.key)
                yield operation._replace(kind=Kind.INSERT)

    def _to_send(self, operation: Operation) -> Operation:
        kind, key, size, at, deadline, _ = operation
        size = self._workload.value_bytes if size is None else min(size, MAX_VALUE_BYTES)
        return Operation(kind, self._own(key), size, at, deadline)

    def _own(self, key: bytes) -> bytes:
        """A key that the protocol cannot carry goes by its hash."""
        prefix = self._workload.prefix
        if len(prefix + key) > MAX_KEY_BYTES or not _PLAIN_KEY.fullmatch(key):
            key = b"#" + blake2b(key, digest_size=16).hexdigest().encode()
        return prefix + key
