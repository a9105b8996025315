"""The settings of a cluster's nodes and controllers."""

from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field, PlainValidator

from microfuge.core.settings.sections import Section, TokenSettings, size_between
from microfuge.core.units import Address, parse_address, parse_duration

MAX_PARTITIONS = 1024
MAX_REPLICAS = 7


def _lease_seconds(text: object) -> int:
    if (seconds := parse_duration(text)) not in range(2, 601):
        raise ValueError(f"{text!r} is not a whole number of seconds from 2s to 600s")
    return int(seconds)


class ClusterSettings(TokenSettings, Section):
    etcd: str | None = Field(default=None, repr=False)
    lease: Annotated[int, BeforeValidator(_lease_seconds)] = 3

    # A node's.
    advertise: Annotated[Address | None, PlainValidator(parse_address)] = None
    copy_rate: Annotated[int, size_between(1024, 1 << 40)] = 32 << 20
    tls_ca: Path | None = None

    # A controller's.
    partitions: int | None = Field(default=None, ge=1, le=MAX_PARTITIONS)
    replicas: int | None = Field(default=None, ge=1, le=MAX_REPLICAS)
    min_in_sync: int | None = Field(default=None, ge=1, le=MAX_REPLICAS)
    replace_after: Annotated[float, BeforeValidator(parse_duration)] = 60.0
    compact: bool = Field(default=True, strict=True)
