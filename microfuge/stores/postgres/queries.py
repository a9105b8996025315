"""`store.queries`: keys that are answered from the user's own tables.

A query is described once, at start, and from then on runs as a subquery of one that makes
PostgreSQL write each row as bytes. So every type has the text and the JSON that PostgreSQL gives
it, and a statement that is no `select` cannot run.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import asyncpg
from asyncpg.types import Attribute, Type

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.record import Record
from microfuge.stores import limits
from microfuge.stores.postgres import failures
from microfuge.stores.postgres.connection import Connection, Statement
from microfuge.stores.postgres.pool import Pool

MAX_ROWS = 100_000
"""In one value. More would seldom fit in a cached item."""

_FINAL_SEMICOLON = re.compile(r";\s*(--[^\n']*\s*)*\Z")
_DATA_EXCEPTION = "22"
# In English, "unnamed portal parameter $1 = …". An error in a function has more lines, and a server
# that lists the parameters of every failed query puts a colon before them.
_BINDING_CONTEXT = re.compile(r"[^$:\n]*\$1.*")
# No privilege; a lock that a read-only session may not take.
_FORBIDDEN = (asyncpg.InsufficientPrivilegeError, asyncpg.ReadOnlySQLTransactionError)


def _integer(bits: int, text: bytes) -> int:
    if not (re.fullmatch(rb"[+-]?[0-9]{1,30}", text) and -(1 << bits) <= int(text) < 1 << bits):
        raise ValueError
    return int(text)


def _text(text: bytes) -> str:
    if b"\0" in text:
        raise ValueError
    return text.decode()


# The usual types of keys are converted here, so that a bad key costs the server nothing.
_CONVERTERS: dict[str, Callable[[bytes], object]] = {
    "int2": partial(_integer, 15),
    "int4": partial(_integer, 31),
    "int8": partial(_integer, 63),
    "bytea": bytes,
    "text": _text,
    "varchar": _text,
}


@dataclass(frozen=True, slots=True)
class Query:
    """One of `store.queries`, as the server has described it."""

    prefix: bytes
    statement: Statement
    convert: Callable[[bytes], object] | None
    """Makes `$1` of the rest of a key. With no `$1`, the prefix is the query's only key."""

    async def get(self, pool: Pool, key: bytes) -> Record | None:
        """Answer a key that starts with the prefix."""
        rest = key[len(self.prefix) :]
        if self.convert is None and rest:
            return None
        try:
            arguments = [self.convert(rest)] if self.convert else []
        except ValueError:
            return None
        try:
            rows = await pool.fetch(self.statement, *arguments)
        except failures.Refused as refusal:
            if _is_about_the_key(refusal):
                return None
            raise StoreError(f"the query for {self.prefix.decode()!r}: {refusal}") from None
        if len(rows) > MAX_ROWS:
            raise StoreError(f"the query for {self.prefix.decode()!r} gave over {MAX_ROWS} rows")
        if len(rows) > 1:
            value = b"[%b]" % b",".join(cell or b"null" for (cell,) in rows)
        elif not rows or (value := rows[0][0]) is None:
            return None
        limits.check_size(len(value))
        return Record(value)


async def describe(connection: Connection, prefix: str, sql: str) -> Query:
    """Have the server check a query, without running it. Raises `SettingsError`."""
    try:
        return await _describe(connection, prefix, _FINAL_SEMICOLON.sub("", sql))
    except (SettingsError, asyncpg.PostgresError) as error:
        if isinstance(error, SettingsError) or failures.is_refusal(error):
            raise SettingsError(
                f"store.queries: the query for {prefix!r}: {failures.message_of(error)}"
            ) from None
        raise


async def _describe(connection: Connection, prefix: str, sql: str) -> Query:
    described = await connection.driver.prepare(sql, name="")
    parameters, columns = described.get_parameters(), described.get_attributes()
    if len(parameters) > 1:
        raise SettingsError("it may have only the parameter $1, which is the rest of the key")
    if not columns:
        raise SettingsError("it must be a select, with at least one column")
    if len({column.name for column in columns}) < len(columns):
        raise SettingsError("two of its columns have one name; rename one with `as`")
    convert, text_type = _conversion(parameters[0]) if parameters else (None, None)
    wrapped = _as_bytes(sql, columns)
    await _try_without_rows(connection, wrapped, len(parameters))
    statement = Statement(f"{wrapped} limit {MAX_ROWS + 1}", text_type=text_type)
    await connection.prepare([statement])
    return Query(prefix.encode(), statement, convert)


def _conversion(kind: Type) -> tuple[Callable[[bytes], object], Type | None]:
    if kind.kind != "scalar":
        raise SettingsError(f"$1 cannot be of the type {kind.name}; cast it from $1::text")
    if kind.schema == "pg_catalog" and kind.name in _CONVERTERS:
        return _CONVERTERS[kind.name], None
    return _text, kind


def _as_bytes(sql: str, columns: tuple[Attribute, ...]) -> str:
    """Return a query of one column: the value if there is one row, or else each row's JSON."""
    rows = f"(\n{sql}\n) as microfuge_row"  # The line ends close a comment.
    if len(columns) > 1:
        return f"select convert_to(row_to_json(microfuge_row.*)::text, 'UTF8') from {rows}"
    alone = "cell" if columns[0].type.name == "bytea" else "convert_to(cell::text, 'UTF8')"
    return (
        f"select case count(*) over () when 1 then {alone}"
        f" else convert_to(to_json(cell)::text, 'UTF8') end from {rows} (cell)"
    )


async def _try_without_rows(connection: Connection, sql: str, parameters: int) -> None:
    """Privileges are checked only when a statement starts to run."""
    try:
        trial = await connection.driver.prepare(f"{sql} limit 0", name="")
    except (asyncpg.PostgresSyntaxError, asyncpg.FeatureNotSupportedError):
        raise SettingsError("it must be a select, which changes nothing") from None
    try:
        await trial.fetch(*[None] * parameters)
    except asyncpg.PostgresError as error:
        # Any other refusal may be of the null that stands in for a key.
        if isinstance(error, _FORBIDDEN) or not failures.is_refusal(error):
            raise


def _is_about_the_key(refusal: failures.Refused) -> bool:
    """Tell a `$1` that did not convert from an error in the query, such as a division by zero."""
    is_data_exception = refusal.sqlstate.startswith(_DATA_EXCEPTION)
    return is_data_exception and bool(_BINDING_CONTEXT.fullmatch(refusal.context))
