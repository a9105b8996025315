"""YCSB's core workload: its properties, with YCSB's defaults, and the built-in A to F."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from microfuge.bench.workloads.deadlines import DEFAULT_MIX, DeadlineMix
from microfuge.bench.workloads.generators import YCSB_EXPONENT
from microfuge.bench.workloads.operation import Kind
from microfuge.bench.workloads.properties import Properties, one_of, whole
from microfuge.core.record import MAX_VALUE_BYTES
from microfuge.core.units import number

KEY_PREFIX = b"mfbench:"

BUILT_IN = {
    name: f"recordcount=1000 operationcount=1000 requestdistribution=zipfian {own}".split()
    for name, own in {
        "a": "readproportion=0.5 updateproportion=0.5",
        "b": "readproportion=0.95 updateproportion=0.05",
        "c": "readproportion=1 updateproportion=0",
        "d": "readproportion=0.95 updateproportion=0 insertproportion=0.05"
        " requestdistribution=latest",
        "e": "readproportion=0 updateproportion=0 scanproportion=0.95 insertproportion=0.05"
        " maxscanlength=100",
        "f": "readproportion=0.5 updateproportion=0 readmodifywriteproportion=0.5",
    }.items()
}

_DISTRIBUTIONS = "uniform zipfian truezipfian latest hotspot sequential exponential"
_PROPORTIONS = {
    Kind.READ: ("readproportion", 0.95),
    Kind.UPDATE: ("updateproportion", 0.05),
    Kind.INSERT: ("insertproportion", 0.0),
    Kind.SCAN: ("scanproportion", 0.0),
    Kind.READ_MODIFY_WRITE: ("readmodifywriteproportion", 0.0),
}


def _prefix(text: str) -> bytes:
    # An empty prefix would let a benchmark overwrite the user's own keys.
    if not re.fullmatch(r"[!-~]{1,100}", text):
        raise ValueError("must be 1 to 100 ASCII characters, with no space")
    return text.encode()


_FIELDS: dict[str, tuple[str, Callable[[str], object]]] = {
    "records": ("recordcount", whole(1)),
    "operations": ("operationcount", whole(0)),
    "distribution": ("requestdistribution", one_of(*_DISTRIBUTIONS.split())),
    "zipfian_exponent": ("zipfianconstant", number(0, 5)),
    "hot_data": ("hotspotdatafraction", number(0, 1)),
    "hot_operations": ("hotspotopnfraction", number(0, 1)),
    "exponential_percentile": ("exponential.percentile", number(0.001, 99.9999)),
    "exponential_fraction": ("exponential.frac", number(1e-9, 1)),
    "fields": ("fieldcount", whole(1, MAX_VALUE_BYTES)),
    "field_bytes": ("fieldlength", whole(1, MAX_VALUE_BYTES)),
    "min_field_bytes": ("minfieldlength", whole(1, MAX_VALUE_BYTES)),
    "field_distribution": ("fieldlengthdistribution", one_of("constant", "uniform", "zipfian")),
    "min_scan": ("minscanlength", whole(1, 10_000)),
    "max_scan": ("maxscanlength", whole(1, 10_000)),
    "scan_distribution": ("scanlengthdistribution", one_of("uniform", "zipfian")),
    "insert_order": ("insertorder", one_of("hashed", "ordered")),
    "insert_start": ("insertstart", whole(0)),
    "insert_count": ("insertcount", whole(1)),
    "zero_padding": ("zeropadding", whole(0, 64)),
    "prefix": ("keyprefix", _prefix),
    "deadlines": ("deadlines", DeadlineMix.parse),
}


@dataclass(frozen=True)
class Workload:
    """`Workload(records=n, distribution="zipfian")` is workload C."""

    records: int = 1000
    operations: int = 0
    """How many a run makes; 0 is no limit."""
    mix: Mapping[Kind, float] = field(default_factory=lambda: {Kind.READ: 1.0})
    distribution: str = "uniform"
    zipfian_exponent: float = YCSB_EXPONENT
    hot_data: float = 0.2
    hot_operations: float = 0.8
    exponential_percentile: float = 95
    exponential_fraction: float = 0.8571428571
    fields: int = 10
    field_bytes: int = 100
    min_field_bytes: int = 1
    field_distribution: str = "constant"
    min_scan: int = 1
    max_scan: int = 1000
    scan_distribution: str = "uniform"
    insert_order: str = "hashed"
    insert_start: int = 0
    insert_count: int | None = None
    zero_padding: int = 1
    prefix: bytes = KEY_PREFIX
    deadlines: DeadlineMix = DEFAULT_MIX

    @classmethod
    def from_properties(cls, properties: Properties, scope: str = "") -> Self:
        """A property whose name starts with `scope` beats the plain one."""
        names = set(properties.names())

        def get(name: str, parse: Callable[[str], Any], default: object) -> Any:
            return properties.get(scope + name, parse, properties.get(name, parse, default))

        def require(condition: object, name: str, cause: str) -> None:
            if not condition:
                raise properties.error(scope + name if scope + name in names else name, cause)

        shares = {kind: get(p, number(0, 100), share) for kind, (p, share) in _PROPORTIONS.items()}
        new = cls(
            mix={kind: share for kind, share in shares.items() if share},
            **{key: get(name, parse, getattr(cls, key)) for key, (name, parse) in _FIELDS.items()},
        )
        require(new.mix, "readproportion", "every proportion is 0")
        require(new.min_scan <= new.max_scan, "minscanlength", "is above maxscanlength")
        require(new.min_field_bytes <= new.field_bytes, "minfieldlength", "is above fieldlength")
        require(new.value_bytes <= MAX_VALUE_BYTES, "fieldlength", "makes a record above 32MB")
        require(new.insert_start < new.records, "insertstart", "must be below recordcount")
        require(new.loaded.stop <= new.records, "insertcount", "goes past recordcount")
        return new

    def within(self, name: str) -> Self:
        """The same workload on keys of its own."""
        return replace(self, prefix=self.prefix + name.encode() + b":")

    @property
    def value_bytes(self) -> int:
        return self.fields * self.field_bytes

    @property
    def loaded(self) -> range:
        """The numbers of the records that the load phase writes."""
        count = self.insert_count or self.records - self.insert_start
        return range(self.insert_start, self.insert_start + count)
