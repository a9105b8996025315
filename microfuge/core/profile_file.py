"""A device profile as JSON."""

import json
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, Field, ValidationError

from microfuge.core.errors import SettingsError
from microfuge.core.files import read_text
from microfuge.core.profile import Profile
from microfuge.core.wording import explain

VERSION = 1
MAX_DEPTH = 256

Model = TypeVar("Model", bound=BaseModel)
_Rate = Annotated[float, Field(ge=0.01, le=1e9)]
_Curve = Annotated[dict[Annotated[int, Field(ge=1, le=1 << 30)], _Rate], Field(min_length=1)]


class _Versioned(BaseModel):
    version: int


class _Fields(BaseModel):
    read: _Curve
    write: _Curve
    floor: _Rate
    depth: int = Field(ge=1, le=MAX_DEPTH)


_Bandwidth = Annotated[float, Field(ge=1, le=1e15)]


class BandwidthRow(BaseModel):
    """Bytes a second, for requests of one size."""

    size: int = Field(alias="requestSize", ge=1, le=1 << 40)
    read: _Bandwidth = Field(alias="readBandwidth")
    write: _Bandwidth = Field(alias="writeBandwidth")


class _BandwidthTable(BaseModel):
    rows: list[BandwidthRow] = Field(alias="bandwidthTable", min_length=1)


def _parse(model: type[Model], text: str, path: Path) -> Model:
    try:
        return model.model_validate_json(text)
    except ValidationError as error:
        problem = error.errors()[0]
        place = "".join(f"{part}: " for part in problem["loc"][:2])
        raise SettingsError(f"{path} is not a device profile: {place}{explain(problem)}") from None


def load_profile(path: Path) -> Profile:
    text = read_text(path)
    if (version := _parse(_Versioned, text, path).version) != VERSION:
        raise SettingsError(
            f"{path} has profile version {version}, and this MicroFuge reads version {VERSION}"
        )
    profile = Profile(**_parse(_Fields, text, path).model_dump())
    if profile.floor > profile.capacity:
        raise SettingsError(f"{path}: the floor is above the device's best rate")
    return profile


def load_bandwidth_table(path: Path) -> list[BandwidthRow]:
    """Return the rows of a profile in WorkloadCompactor's form, by size, or none for our own."""
    if '"bandwidthTable"' not in (text := read_text(path)):
        return []
    return sorted(_parse(_BandwidthTable, text, path).rows, key=lambda row: row.size)


def profile_text(profile: Profile) -> str:
    fields = {name: getattr(profile, name) for name in _Fields.model_fields}
    return json.dumps({"version": VERSION} | fields, indent=2) + "\n"
