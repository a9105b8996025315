"""`microfuge check`: read a file as its server would, and start nothing."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from microfuge.cache.server.users import read_users
from microfuge.core.errors import SettingsError
from microfuge.core.net.tls import scheduler_tls, server_tls
from microfuge.core.profile_file import load_profile
from microfuge.core.settings.file import read_toml, settings_of, validate
from microfuge.core.settings.schema import Settings, TenantSettings
from microfuge.core.units import format_duration, format_size
from microfuge.dataserver.cluster.etcd.url import etcd_of
from microfuge.dataserver.storage.devices import choose_device
from microfuge.scheduler.planning.plan_file import PlanFile
from microfuge.stores import open_store, redact

MOST_TENANTS_SHOWN = 20


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
def check(file: Path) -> None:
    """Check a settings file, a plan file or a device profile, and say what it means."""
    if file.suffix.lower() == ".json":
        lines = _profile(file)
    else:
        document = read_toml(file)
        lines = (_plan if _is_plan(document) else _settings)(file, document)
    click.echo("\n  ".join([f"{file} is fine", *lines]))


def _is_plan(document: dict[str, Any]) -> bool:
    tenants = document.get("tenants")
    entries = tenants.values() if isinstance(tenants, dict) else ()
    return any(isinstance(each, dict) and each.keys() & {"slo", "trace"} for each in entries)


def _plan(path: Path, document: dict[str, Any]) -> Iterator[str]:
    plan = validate(PlanFile, document, f"{path}: ")
    named = [plan.server.profile, *(tenant.trace for tenant in plan.tenants.values())]
    if missing := [name for name in named if name and not (path.parent / name).is_file()]:
        raise SettingsError(f"{path}: there is no file {missing[0]}")
    yield f"a plan for {len(plan.tenants):,} tenants; `microfuge plan` reads their traces"


def _profile(path: Path) -> Iterator[str]:
    profile = load_profile(path)
    yield f"a device of {profile.capacity:,.0f} VOPs a second, with a floor of {profile.floor:,.0f}"


def _settings(path: Path, document: dict[str, Any]) -> Iterator[str]:
    settings = settings_of(document, path)
    try:
        yield from _sections(settings)
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from None
    total_weight = sum(tenant.weight for tenant in settings.tenants.values())
    for name, tenant in list(settings.tenants.items())[:MOST_TENANTS_SHOWN]:
        yield f"tenant {name}: {', '.join(_terms(tenant, total_weight))}"
    if (more := len(settings.tenants) - MOST_TENANTS_SHOWN) > 0:
        yield f"and {more:,} more tenants"


def _sections(settings: Settings) -> Iterator[str]:
    """Also reads the files that they name."""
    given, server, own = settings.model_fields_set, settings.server, settings.dataserver
    if "listen" in server.model_fields_set:
        yield "listen: " + ", ".join(str(endpoint.place) for endpoint in server.listen)
    if server_tls(server):
        yield f"TLS: {server.tls_cert}"
    if server.auth_file:
        yield f"users: {len(read_users(server.auth_file))}"
    if settings.admin.listen:
        yield "admin: " + ", ".join(str(endpoint.place) for endpoint in settings.admin.listen)
    if "cache" in given:
        yield f"memory: {format_size(settings.cache.memory)}"
    if "url" in settings.store.model_fields_set:
        open_store(settings.store.url).with_queries(settings.store.queries)
        yield f"store: {redact(settings.store.url)}"
    if prefixes := ", ".join(map(repr, settings.store.queries)):
        yield f"queries, which PostgreSQL checks when the gateway starts: {prefixes}"
    if settings.scheduler.addresses:
        scheduler_tls(settings.scheduler.tls_ca)
        yield "schedulers: " + ", ".join(map(str, settings.scheduler.addresses))
    if settings.cluster.etcd:
        etcd_of(settings.cluster)
        yield f"etcd: {redact(settings.cluster.etcd)}"
    for folder, device in ((own.data_dir, own.device), (own.slow_dir, own.slow_device)):
        if folder and "dataserver" in given:
            yield f"{folder}: on {choose_device(folder, device).description}"


def _terms(tenant: TenantSettings, total_weight: float) -> Iterator[str]:
    yield f"a share of {100 * tenant.weight / total_weight:.3g}%"
    yield from (f"at {endpoint.place}" for endpoint in tenant.listen)
    if tenant.secret:
        yield "with a token"
    if tenant.deadline:
        yield f"deadline {format_duration(tenant.deadline)}"
    for prefix, seconds in tenant.deadlines.items():
        yield f"{format_duration(seconds)} for {prefix!r}"
    if tenant.shadow:
        yield "in shadow mode"
    if tenant.priority is not None:
        yield f"priority {tenant.priority}"
    if tenant.reserved_gets or tenant.reserved_puts:
        yield f"{tenant.reserved_gets:g} GETs and {tenant.reserved_puts:g} PUTs reserved"
