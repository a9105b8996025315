"""The settings that only a dataserver reads."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, Field

from microfuge.core.settings.sections import Listen, Section, TokenSettings, size_between
from microfuge.core.units import Address, Endpoint

MAX_SLOW_PREFIXES = 256
WRITE_BUFFER_BYTES = 4 << 20
"""LevelDB's default, and the most that a nearly full disk's reserve allows for."""


def _usable_path(path: Path) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - this one does not raise


Folder = Annotated[Path, AfterValidator(_usable_path)]
Rate = Annotated[float, Field(ge=0, le=1e9)]


class DataServerSettings(TokenSettings, Section):
    listen: Listen = (Endpoint(Address("127.0.0.1", 11300)),)
    data_dir: Folder = Path("microfuge-data")
    device: str | None = None
    slow_dir: Folder | None = None
    slow_device: str | None = None
    request_rate: float = Field(default=50_000, ge=1, le=1e9)
    bandwidth: Annotated[int, size_between(1024, 1 << 40)] | None = None
    write_buffer: Annotated[int, size_between(64 << 10, WRITE_BUFFER_BYTES)] = WRITE_BUFFER_BYTES


class DataTenantSettings(BaseModel):
    reserved_gets: Rate = 0
    reserved_puts: Rate = 0
    slow_prefixes: list[str] = Field(default=[], max_length=MAX_SLOW_PREFIXES)
