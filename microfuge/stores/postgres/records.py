"""Records in the table `microfuge_records`, which is made when first written.

Each call is one statement, and so atomic. Expiry goes by the server's clock, which all gateways
share. An expired row is absent to every call, whether or not it has been swept away yet.
"""

import asyncio
import logging
import math

from microfuge.core.errors import StoreError
from microfuge.core.record import MAX_VALUE_BYTES, Record
from microfuge.stores import limits
from microfuge.stores.base import Found, checked
from microfuge.stores.postgres.connection import Rows, Statement
from microfuge.stores.postgres.failures import Refused
from microfuge.stores.postgres.feed import Announcer
from microfuge.stores.postgres.pool import Pool

log = logging.getLogger(__name__)

VERSION = 1
"""Each row has its own, in the column `format`."""
SWEEP_SECONDS = 60.0
SWEEP_ROWS = 500
"""In one statement, which then takes a few milliseconds."""
SWEEP_PAUSE_SECONDS = 0.05
"""Between statements. Sweeping then keeps up with some 9,000 expiries a second."""

_UNDEFINED_TABLE = "42P01"

# Without the lock, two sessions that both find no table would both try to make it.
_CREATE = """
select pg_advisory_xact_lock(hashtext('microfuge_records'));
create table if not exists microfuge_records (
    key bytea primary key,
    value bytea not null,
    flags bigint not null check (flags between 0 and 4294967295),
    expires_at timestamptz,
    format smallint not null
);
create index if not exists microfuge_records_expiry
    on microfuge_records (expires_at) where expires_at is not null
"""
# Simply trying the table would put an error in the server's log for each miss.
_EXISTS = Statement("select where to_regclass('microfuge_records') is not null")

_LIVE = "(expires_at is null or expires_at > now())"
_EXPIRY = "now() + $4::bigint * interval '1 microsecond'"
_UPSERT = f"""
insert into microfuge_records as old (key, value, flags, expires_at, format)
values ($1, $2, $3, {_EXPIRY}, {VERSION})
on conflict (key) do update
set value = $2, flags = $3, expires_at = excluded.expires_at, format = {VERSION}
"""


def _write(sql: str) -> Statement:
    return Statement(sql, write=True)


def _if_unchanged(value: str, flags: str) -> str:
    return (
        f"where key = $1 and value = {value} and flags = {flags} and format = {VERSION}"
        f" and {_LIVE} returning 1"
    )


_FIELDS = "format, value, flags, (extract(epoch from expires_at - now()) * 1e6)::bigint"
GET = Statement(f"select {_FIELDS} from microfuge_records where key = $1 and {_LIVE}")
_GET_MANY = Statement(
    f"select key, {_FIELDS} from microfuge_records where key = any($1::bytea[]) and {_LIVE}"
)
_PUT = _write(f"{_UPSERT} returning 1")
_ADD = _write(f"{_UPSERT} where old.expires_at <= now() returning 1")
_DELETE = _write(f"delete from microfuge_records where key = $1 returning {_LIVE}::int")
_DELETE_IF = _write(f"delete from microfuge_records {_if_unchanged('$2', '$3')}")
_SET = "update microfuge_records set value = $2, flags = $3"
_REPLACE = _write(f"{_SET}, expires_at = {_EXPIRY} {_if_unchanged('$5', '$6')}")
_REPLACE_KEEPING_EXPIRY = _write(f"{_SET} {_if_unchanged('$4', '$5')}")
_SWEEP = _write(
    "delete from microfuge_records where key = any(array("
    f" select key from microfuge_records where expires_at <= now() and format = {VERSION}"
    f" limit {SWEEP_ROWS} for update skip locked)) returning 1"
)


class Records:
    """The calls of a `Store`, on whole keys."""

    def __init__(self, pool: Pool) -> None:
        self.announcer = Announcer()
        self._pool = pool
        self._table_seen = False
        self._written = False

    async def table_exists(self) -> bool:
        """Asks the server until it does: another gateway may make it at any time."""
        if not self._table_seen and await self._pool.fetch(_EXISTS):
            self._table_seen = True
        return self._table_seen

    async def get(self, key: bytes) -> Record | None:
        """Return the live record, if any."""
        rows = await self._fetch(GET, key)
        return checked(_record(*rows[0])) if rows else None

    async def get_many(self, keys: list[bytes]) -> list[Found]:
        """The same for each key, in one statement."""
        found = {key: _record(*fields) for key, *fields in await self._fetch(_GET_MANY, keys)}
        return [found.get(key) for key in keys]

    async def put(self, key: bytes, new: Record) -> None:
        """Write the record, whatever was there."""
        await self._fetch(_PUT, key, new.value, new.flags, _microseconds(new), create=True)

    async def delete(self, key: bytes) -> bool:
        """Remove the row, and say whether it was live."""
        return any(live for live, *_ in await self._fetch(_DELETE, key))

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool
    ) -> bool:
        """Write `new` only if the key still holds `old`."""
        if new is None:
            if old is None:
                return await self.get(key) is None
            return bool(await self._fetch(_DELETE_IF, key, old.value, old.flags))
        row = (key, new.value, new.flags)
        if old is None:
            return bool(await self._fetch(_ADD, *row, _microseconds(new), create=True))
        if keep_ttl:
            return bool(await self._fetch(_REPLACE_KEEPING_EXPIRY, *row, old.value, old.flags))
        return bool(await self._fetch(_REPLACE, *row, _microseconds(new), old.value, old.flags))

    async def sweep_for_ever(self) -> None:
        """Delete expired rows. It starts with the first write, since a user may be read-only."""
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            try:
                while self._written and len(await self._fetch(_SWEEP)) == SWEEP_ROWS:
                    await asyncio.sleep(SWEEP_PAUSE_SECONDS)
            except StoreError as error:
                log.warning("expired records were not cleared: %s", error)

    async def _fetch(self, statement: Statement, *arguments: object, create: bool = False) -> Rows:
        """With no table there are no rows, unless the statement is one to `create` it for."""
        if statement.write and statement is not _SWEEP:  # A copy expires by itself.
            statement = self.announcer.announcing(statement)
        if await self.table_exists():
            try:
                return await self._fetch_from_table(statement, *arguments)
            except Refused as refusal:
                if refusal.sqlstate != _UNDEFINED_TABLE:
                    raise
                self._table_seen = False  # It has been dropped.
        if not create:
            return []
        async with self._pool.session() as connection:
            await connection.driver.execute(_CREATE)
        self._table_seen = True
        return await self._fetch_from_table(statement, *arguments)

    async def _fetch_from_table(self, statement: Statement, *arguments: object) -> Rows:
        rows = await self._pool.fetch(statement, *arguments)
        self._written |= statement.write
        return rows


def _record(version: int, value: bytes, flags: int, microseconds: int | None) -> Found:
    if version != VERSION:
        return StoreError(
            f"the record in PostgreSQL has format version {version},"
            f" and this MicroFuge reads version {VERSION}"
        )
    if len(value) > MAX_VALUE_BYTES:
        return limits.too_large()
    return Record(value, flags, None if microseconds is None else microseconds / 1e6)


def _microseconds(record: Record) -> int | None:
    return math.ceil(record.ttl * 1e6) if record.ttl else None
