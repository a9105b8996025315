"""`microfuge check`: read a file as its server would, and start nothing."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from microfuge.cache.server.users import read_users
from microfuge.cli.traces import trace_flags, trace_options
from microfuge.core.errors import SettingsError
from microfuge.core.files import MAX_LINE_CHARACTERS, encoding_of, open_unpacked
from microfuge.core.net.tls import scheduler_tls, server_tls
from microfuge.core.profile_file import load_bandwidth_table, load_profile
from microfuge.core.settings.file import read_toml, settings_of, validate
from microfuge.core.settings.schema import Settings, TenantSettings
from microfuge.core.traces import read_trace
from microfuge.core.units import format_duration, format_size
from microfuge.core.wording import counted, one_line
from microfuge.dataserver.cluster.etcd.url import etcd_of
from microfuge.dataserver.storage.devices import choose_device
from microfuge.scheduler.planning.plan_file import PlanFile
from microfuge.stores import open_store, redact

MOST_TENANTS_SHOWN = 20

# A table's name, a spaced assignment, or one that starts with the name of a section.
_SETTINGS = re.compile(
    rf"""\[[\w\s.\["'-]+\]+\s*(#|$)|[\w."'-]+\s+=|["']?({"|".join(Settings.model_fields)})\b.*="""
)
_PROFILE = re.compile(r'"(bandwidthTable|floor|depth)"|^\{\s*("version"\s*:\s*\d|\})')


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@trace_flags()
def check(file: Path, **flags: Any) -> None:
    """Check a settings file, a plan file, a device profile or a trace, and say what it means."""
    options = trace_options(flags)
    if any(options) and file.suffix.lower() == ".toml":
        raise SettingsError(f"{file}: --format, --columns and --requests are for a trace")
    if any(options) or _is_trace(file):
        click.echo("\n".join(read_trace(file, options).describe()))
        return
    if file.suffix.lower() == ".json":
        lines = _profile(file)
    else:
        document = read_toml(file)
        lines = (_plan if _is_plan(document) else _settings)(file, document)
    click.echo("\n  ".join(map(one_line, [f"{file} is fine", *lines])))


def _is_trace(path: Path) -> bool:
    """Settings may have any name, and a log may end in .json, so the first line decides."""
    if path.suffix.lower() == ".toml" or not path.is_file():  # A pipe can be read only once.
        return False
    with open_unpacked(path) as file:
        start = file.read(MAX_LINE_CHARACTERS)
    lines = map(str.strip, start.decode(encoding_of(start), "replace").splitlines())
    first = next((line for line in lines if line and not line.startswith("#")), "")
    if path.suffix.lower() == ".json":
        return first.startswith("{") and first.endswith("}") and not _PROFILE.search(first)
    return bool(first) and not _SETTINGS.match(first)


def _is_plan(document: dict[str, Any]) -> bool:
    tenants = document.get("tenants")
    entries = tenants.values() if isinstance(tenants, dict) else ()
    return any(isinstance(each, dict) and each.keys() & {"slo", "trace"} for each in entries)


def _plan(path: Path, document: dict[str, Any]) -> Iterator[str]:
    plan = validate(PlanFile, document, f"{path}: ")
    named = [plan.server.profile, *(tenant.trace for tenant in plan.tenants.values())]
    if missing := [name for name in named if name and not (path.parent / name).is_file()]:
        raise SettingsError(f"{path}: there is no file {missing[0]}")
    yield f"a plan for {counted(len(plan.tenants), 'tenant')}, whose traces are not read here"


def _profile(path: Path) -> Iterator[str]:
    if rows := load_bandwidth_table(path):
        sizes = f"from {format_size(rows[0].size)} to {format_size(rows[-1].size)}"
        yield f"a device's bandwidths for requests {sizes}, which only `microfuge plan` takes"
        return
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
