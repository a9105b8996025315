"""A finished plan as JSON and as servers' settings, and an earlier one read back."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from microfuge.core.errors import SettingsError
from microfuge.core.files import read_text
from microfuge.core.settings.schema import MAX_TENANTS
from microfuge.core.units import parse_endpoints
from microfuge.core.wording import explain
from microfuge.scheduler.planning.model import Arrangement, TenantDemand, TenantPlan
from microfuge.scheduler.planning.placement import server_name
from microfuge.scheduler.planning.plan_file import PlanFile
from microfuge.scheduler.planning.work import Server, Stage

VERSION = 1
SETTINGS_MARK = "# Written by `microfuge plan`, which replaces this file each time."
MAX_EARLIER_BYTES = 128 << 20  # a tenant takes up to 5KB


@dataclass(frozen=True)
class Plan:
    file: PlanFile
    server: Server
    method: str
    demands: Sequence[TenantDemand]
    servers: Sequence[Arrangement]
    rejected: Mapping[str, str]
    """Why each was refused."""
    listens: Mapping[str, str]
    moved: Mapping[str, str]
    """Where each was in the earlier plan."""

    def named_servers(self) -> Iterator[tuple[str, Arrangement]]:
        return ((server_name(n), each) for n, each in enumerate(self.servers) if each.tenants)

    def as_json(self) -> str:
        servers = [
            {
                "name": name,
                "fullness": round(server.fullness, 6),
                "tenants": {
                    each.name: self._entry(each, terms) for each, terms in server.members()
                },
            }
            for name, server in self.named_servers()
        ]
        rejected = {name: {"reason": reason} for name, reason in self.rejected.items()}
        whole = {"version": VERSION, "method": self.method, "servers": servers}
        return json.dumps(whole | {"rejected": rejected, "moved": self.moved}, indent=2) + "\n"

    def _entry(self, tenant: TenantDemand, terms: TenantPlan) -> dict[str, Any]:
        return {
            "slo_seconds": round(tenant.goal, 9),
            "bound_seconds": round(terms.bound, 9),
            "percentile": terms.percentile,
            "listen": self.listens.get(tenant.name),
            "stages": {
                stage: {
                    "priority": terms.priorities[stage],
                    "buckets": [{"rate": rate, "burst_seconds": burst} for rate, burst in buckets],
                }
                for stage, buckets in terms.limits.items()
            },
        }

    def settings(self, server: Arrangement) -> str:
        """Return TOML for that server's gateway or scheduler."""
        lines = [SETTINGS_MARK, "", "[store]", f"concurrency = {self.server.concurrency}"]
        for tenant, terms in server.members():
            lines += [
                "",
                f"[tenants.{_quoted(tenant.name) if '.' in tenant.name else tenant.name}]",
            ]
            known_by = {
                "listen": self.listens.get(tenant.name),
                "token_env": self.file.tenants[tenant.name].token_env,
            }
            lines += [f"{key} = {_quoted(value)}" for key, value in known_by.items() if value]
            lines += [
                f'deadline = "{_plain(tenant.goal * 1000)}ms"',
                f"priority = {terms.priorities[Stage.STORAGE]}",
                "buckets = [",
                *(
                    f'    {{ rate = {_plain(rate)}, burst = "{_plain(burst * 1000)}ms" }},'
                    for rate, burst in terms.limits[Stage.STORAGE]
                ),
                "]",
            ]
        return "\n".join(lines) + "\n"


def _plain(number: float) -> str:
    return f"{number:.6f}".rstrip("0").rstrip(".")


def _quoted(text: str) -> str:
    escaped = (c if c.isprintable() and c not in '"\\' else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(escaped)}"'


class Earlier(NamedTuple):
    servers: list[list[str]]
    """Each one's tenants, in the place that its name gives it."""
    listens: dict[str, str]

    def moved(self, servers: Sequence[Arrangement]) -> dict[str, str]:
        now = {
            each.name: number for number, server in enumerate(servers) for each in server.tenants
        }
        return {
            name: server_name(number)
            for number, names in enumerate(self.servers)
            for name in names
            if now.get(name, number) != number
        }


def _endpoint(text: str) -> str:
    parse_endpoints(text)
    return text


class _SavedTenant(BaseModel):
    listen: Annotated[str, AfterValidator(_endpoint)] | None = None


class _SavedServer(BaseModel):
    name: str = Field(pattern=r"^server-([1-9][0-9]{0,3}|10000)$")
    tenants: dict[str, _SavedTenant]


class _Saved(BaseModel):
    version: Literal[1]
    servers: list[_SavedServer] = Field(max_length=MAX_TENANTS)


def load_earlier(path: Path) -> Earlier:
    try:
        saved = _Saved.model_validate_json(read_text(path, MAX_EARLIER_BYTES))
    except ValidationError as error:
        problem = error.errors()[0]
        place = "".join(f"{part}: " for part in problem["loc"])
        raise SettingsError(
            f"{path} is not a plan saved by --json: {place}{explain(problem)}"
        ) from None
    numbers = [int(server.name.partition("-")[2]) for server in saved.servers]
    earlier = Earlier([[] for _ in range(max(numbers, default=0))], {})
    for number, server in zip(numbers, saved.servers, strict=True):
        earlier.servers[number - 1] += server.tenants
        earlier.listens.update(
            {n: each.listen for n, each in server.tenants.items() if each.listen}
        )
    return earlier
