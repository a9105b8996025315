"""The plan file: what one server is, and each tenant's goal and trace."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from microfuge.core.errors import SettingsError
from microfuge.core.limits import MAX_CONCURRENCY
from microfuge.core.settings.file import read_toml, validate
from microfuge.core.settings.schema import MAX_TENANTS, PositiveDuration, Settings
from microfuge.core.traces import FORMATS, MAX_REQUESTS, TraceOptions
from microfuge.core.units import parse_link, parse_margin, parse_percentile

ANY_PORT = "127.0.0.1:0"


def _goal(seconds: float) -> float:
    if not 1e-6 <= seconds <= 3600:
        raise ValueError("must be from 1us to 1h")
    # So that 950ms and 0.95s are one goal, and share a priority.
    return round(seconds, 9)


def _format(name: str) -> str:
    if (name := name.strip().lower()) not in FORMATS:
        raise ValueError(f"must be one of {', '.join(FORMATS)}")
    return name


_Path = Annotated[str, Field(pattern=r"^[^\x00]+$")]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ServerEntry(_Section):
    profile: _Path | None = None
    network: Annotated[float | None, BeforeValidator(parse_link)] = None
    concurrency: int | None = Field(default=None, ge=1, le=MAX_CONCURRENCY, strict=True)

    @model_validator(mode="after")
    def _work_is_known(self) -> Self:
        if self.profile is None and self.concurrency is None:
            raise ValueError(
                "give a device's profile, or the store's concurrency to use the traces' own"
                " service times"
            )
        return self


class TenantEntry(_Section):
    slo: Annotated[PositiveDuration, AfterValidator(_goal)]
    trace: _Path
    format: Annotated[str, AfterValidator(_format)] | None = None
    columns: str | None = None
    requests: int | None = Field(default=None, ge=1, le=MAX_REQUESTS, strict=True)
    percentile: Annotated[float | None, BeforeValidator(parse_percentile)] = None
    margin: Annotated[float | None, BeforeValidator(parse_margin)] = None
    group: str | None = Field(default=None, min_length=1, max_length=64)
    listen: str | None = None
    token_env: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")

    def trace_options(self, usual: TraceOptions) -> TraceOptions:
        """Return how to read its trace. What it does not say is taken from `usual`."""
        return TraceOptions(
            self.format or usual.format,
            self.columns or usual.columns,
            self.requests or usual.requests,
        )


class PlanFile(_Section):
    server: ServerEntry
    tenants: dict[str, TenantEntry] = Field(min_length=1, max_length=MAX_TENANTS)

    @model_validator(mode="after")
    def _servers_would_agree(self) -> Self:
        """Refuse now the names and addresses that a server would refuse later."""
        own = {name: {"listen": each.listen or ANY_PORT} for name, each in self.tenants.items()}
        try:
            validate(Settings, {"tenants": own}, "")
        except SettingsError as error:
            raise ValueError(str(error)) from None
        return self


def load_plan_file(path: Path) -> PlanFile:
    return validate(PlanFile, read_toml(path), f"{path}: ")
