"""What can be set, and its defaults. Sizes become bytes, and durations seconds."""

import itertools
import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Annotated, Literal, Self, cast, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    model_validator,
)

from microfuge.core.limits import MAX_CONCURRENCY, MAX_STALE_SECONDS, MISS_TARGET
from microfuge.core.record import MAX_STORE_SECONDS
from microfuge.core.settings.cluster import ClusterSettings
from microfuge.core.settings.dataserver import DataServerSettings, DataTenantSettings, Folder
from microfuge.core.settings.sections import Listen, Section, TokenSettings, size_between
from microfuge.core.tenants import TENANT_NAME, Bucket, Tenant
from microfuge.core.units import Address, Endpoint, parse_address, parse_duration

MAX_BUCKETS = 64
MAX_DEADLINE_RULES = 256
MAX_QUERIES = 256
MAX_TENANTS = 10_000


def _positive(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than 0")
    return seconds


def _within_backstop(seconds: float) -> float:
    if seconds > MAX_STORE_SECONDS:
        raise ValueError(f"must be at most {MAX_STORE_SECONDS:g}s")
    return seconds


def _can_be_kept(seconds: float) -> float:
    if seconds > MAX_STALE_SECONDS:
        raise ValueError(f"must be at most {MAX_STALE_SECONDS // 86400} days")
    return seconds


def _addresses(value: object) -> tuple[Address, ...]:
    return tuple(map(parse_address, value if isinstance(value, list | tuple) else [value]))


def _octal(text: object) -> int:
    if not (isinstance(text, str) and re.fullmatch("0?[0-7]{1,3}", text)):
        raise ValueError(f'{text!r} is not permissions in octal, such as "770"')
    return int(text, 8)


def _concurrency(value: object) -> int | None:
    text = str(value).strip().lower()
    if text == "auto":
        return None
    if not (text.isdecimal() and 1 <= int(text) <= MAX_CONCURRENCY):
        raise ValueError(f'{value!r} is neither "auto" nor a number from 1 to {MAX_CONCURRENCY}')
    return int(text)


def _sql(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("must be a query")
    return text


OnReject = Literal["error", "miss", "wait", "stale"]


def _on_reject(word: object) -> OnReject:
    *others, last = choices = get_args(OnReject)
    if not (isinstance(word, str) and word.strip().lower() in choices):
        raise ValueError(f"must be {', '.join(map(repr, others))} or {last!r}, not {word!r}")
    return cast(OnReject, word.strip().lower())


def _on_reject_rules(value: object) -> OnReject | dict[str, OnReject] | None:
    if not isinstance(value, dict):
        return None if value is None else _on_reject(value)
    if len(value) > MAX_DEADLINE_RULES:
        raise ValueError(f"must have at most {MAX_DEADLINE_RULES} prefixes")
    return {prefix: _on_reject(word) for prefix, word in value.items()}


_ANY_CASE = BeforeValidator(lambda word: word.strip().lower() if isinstance(word, str) else word)

Duration = Annotated[float, BeforeValidator(parse_duration)]
PositiveDuration = Annotated[Duration, AfterValidator(_positive)]
OnRejectRules = Annotated[OnReject | dict[str, OnReject] | None, PlainValidator(_on_reject_rules)]
Eviction = Literal["adaptive", "thesis", "lru"]


class ServerSettings(Section):
    listen: Listen = (Endpoint(Address("127.0.0.1", 11211)),)
    max_connections: int = Field(default=10_000, ge=1, le=10_000_000, strict=True)
    backlog: int = Field(default=1024, ge=1, le=1_000_000, strict=True)
    idle_timeout: Duration = 0.0
    unix_mask: Annotated[int, BeforeValidator(_octal)] = 0o700
    protocol: Annotated[Literal["auto", "ascii", "binary"], _ANY_CASE] = "auto"
    auth_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_client_ca: Path | None = None
    tls_min_version: Literal["1.2", "1.3"] = "1.2"

    @model_validator(mode="after")
    def _tls_is_whole(self) -> Self:
        if self.tls_cert is None and (self.tls_key or self.tls_client_ca):
            raise ValueError("TLS needs tls_cert")
        return self


class CacheSettings(Section):
    memory: Annotated[int, size_between(64 * 1024, 1 << 42)] = 64 << 20
    max_item_size: Annotated[int, size_between(1024, 1 << 30)] = 1 << 20
    eviction: Annotated[Eviction, _ANY_CASE] = "adaptive"
    flush_all: bool = Field(default=True, strict=True)
    dumping: bool = Field(default=True, strict=True)
    fill_ttl: PositiveDuration = 300.0
    absent_ttl: Duration = 0.0
    stale_ttl: Annotated[PositiveDuration, AfterValidator(_can_be_kept)] = 3600.0


class StoreSettings(Section):
    url: str = Field(default="leveldb:microfuge-data", repr=False)
    queries: dict[str, Annotated[str, AfterValidator(_sql)]] = Field(
        default={}, max_length=MAX_QUERIES
    )
    feed: bool = Field(default=True, strict=True)
    concurrency: Annotated[int | None, BeforeValidator(_concurrency)] = None
    timeout: Annotated[PositiveDuration, AfterValidator(_within_backstop)] = 5.0


class SchedulerSettings(Section):
    addresses: Annotated[tuple[Address, ...], PlainValidator(_addresses)] = ()
    tls_ca: Path | None = None
    miss_target: float = Field(default=MISS_TARGET, gt=0, le=0.5)


class RecordSettings(Section):
    dir: Folder | None = None
    max_size: Annotated[int, size_between(1024, 1 << 40)] = 256 << 20


class AdminSettings(TokenSettings, Section):
    listen: Listen = ()


class LogSettings(Section):
    format: Annotated[Literal["plain", "json"], _ANY_CASE] = "plain"


class BucketSettings(Section):
    rate: float = Field(gt=0, le=1)
    burst: PositiveDuration


class TenantSettings(TokenSettings, DataTenantSettings, Section):
    listen: Listen = ()
    weight: float = Field(default=1.0, ge=0.001, le=1_000_000)
    store_prefix: str | None = Field(default=None, max_length=200)
    deadline: PositiveDuration | None = None
    deadlines: dict[str, PositiveDuration] = Field(default={}, max_length=MAX_DEADLINE_RULES)
    on_reject: OnRejectRules = None
    shadow: bool = Field(default=False, strict=True)
    priority: int | None = Field(default=None, ge=0, le=1_000_000, strict=True)
    buckets: list[BucketSettings] = Field(default=[], max_length=MAX_BUCKETS)

    @model_validator(mode="after")
    def _planned_whole(self) -> Self:
        if (self.priority is None) == bool(self.buckets):
            raise ValueError("priority and buckets go together; `microfuge plan` writes both")
        return self

    def fixed_places(self) -> list[Address | str]:
        """Return where it listens, but for ports that the kernel is to choose."""
        places = (endpoint.place for endpoint in self.listen)
        return [place for place in places if isinstance(place, str) or place.port]

    def on_reject_for(self, key: bytes) -> OnReject | None:
        """Return what a rejected read of this key gets. In a table, the longest prefix wins."""
        if not isinstance(self.on_reject, dict):
            return self.on_reject
        matches = [prefix for prefix in self.on_reject if key.startswith(prefix.encode())]
        return self.on_reject[max(matches, key=len)] if matches else None

    @property
    def serves_stale(self) -> bool:
        """Whether `on_reject` is "stale" for any key."""
        rules = self.on_reject
        return "stale" in (rules.values() if isinstance(rules, dict) else [rules])

    def deadline_rules(self) -> dict[bytes, float]:
        """Return seconds by key prefix. The empty prefix matches every key."""
        default = {} if self.deadline is None else {b"": self.deadline}
        return default | {prefix.encode(): seconds for prefix, seconds in self.deadlines.items()}


class Settings(Section):
    server: ServerSettings = ServerSettings()
    cache: CacheSettings = CacheSettings()
    store: StoreSettings = StoreSettings()
    scheduler: SchedulerSettings = SchedulerSettings()
    record: RecordSettings = RecordSettings()
    dataserver: DataServerSettings = DataServerSettings()
    cluster: ClusterSettings = ClusterSettings()
    admin: AdminSettings = AdminSettings()
    log: LogSettings = LogSettings()
    tenants: dict[str, TenantSettings] = Field(default={"default": TenantSettings()})

    @model_validator(mode="after")
    def _tenants_apart(self) -> Self:
        tenants = self.tenants.items()
        if len(tenants) > MAX_TENANTS:
            raise ValueError(f"there are more than {MAX_TENANTS} tenants")
        if bad := [name for name in self.tenants if not TENANT_NAME.fullmatch(name)]:
            raise ValueError(
                f"the tenant name {bad[0]!r} must be 1 to 64 letters, digits, '_', '.' or '-',"
                " and not start with '.' or '-'"
            )
        _require_distinct("name, but for case", [(name, name.lower()) for name in self.tenants])
        _require_distinct("token", [(name, each.secret) for name, each in tenants if each.secret])
        master = self.dataserver.secret
        if master and (holders := [name for name, each in tenants if each.secret == master]):
            raise ValueError(f"the tenant {holders[0]} has dataserver.token, which opens them all")
        places = [(name, place) for name, each in tenants for place in each.fixed_places()]
        _require_distinct("listen address", places)
        if self.server.auth_file and len(tenants) > 1:
            raise ValueError("a password file is for a single tenant; give each a token instead")

        # One that needs no token cannot share a port: a wrong token would land in its keyspace.
        on_main = [name for name, each in tenants if not each.listen]
        main = {endpoint.place for endpoint in self.server.listen}
        if on_main and (takers := [name for name, place in places if place in main]):
            raise ValueError(
                f"the tenant {takers[0]} has the main address, which {on_main[0]} needs"
            )
        if len(on_main) > 1 and (bare := [n for n in on_main if self.tenants[n].secret is None]):
            raise ValueError(f"the tenant {bare[0]} needs a listen address or a token of its own")

        prefixes = sorted((self.store_prefix(name), name) for name in self.tenants)
        for (first, name), (second, other) in itertools.pairwise(prefixes):
            # One tenant may have none. A gateway then refuses it the others' keys.
            if second.startswith(first) and (first or not second):
                raise ValueError(f"the store prefixes of the tenants {name} and {other} overlap")
        return self

    def tenant(self, name: str) -> Tenant:
        """Return a tenant as a ticket queue knows it."""
        own = self.tenants[name]
        buckets = tuple(Bucket(bucket.rate, bucket.burst) for bucket in own.buckets)
        return Tenant(name, own.weight, own.priority, buckets, own.reserved_gets, own.reserved_puts)

    def store_prefix(self, tenant: str) -> bytes:
        prefix = self.tenants[tenant].store_prefix
        if prefix is None:
            prefix = "" if len(self.tenants) == 1 and tenant == "default" else f"{tenant}:"
        return prefix.encode()


def _require_distinct(what: str, by_tenant: Iterable[tuple[str, Hashable]]) -> None:
    owners: dict[Hashable, str] = {}
    for name, value in by_tenant:
        if (owner := owners.setdefault(value, name)) != name:
            raise ValueError(f"the tenants {owner} and {name} have the same {what}")
