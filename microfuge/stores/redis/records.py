"""Records in Redis, alone or in a cluster.

A value with flags 0 is a plain string. One with other flags is a hash with the fields `microfuge`
(the format version), `flags` and `value`, so that no string has to be interpreted.
"""

import math
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.record import MAX_FLAGS, MAX_TTL_SECONDS, MAX_VALUE_BYTES, Record
from microfuge.stores import limits
from microfuge.stores.base import Found, Store, checked
from microfuge.stores.redis.connection import Command
from microfuge.stores.redis.errors import refusal

VERSION = b"1"

_PTTL_ABSENT = -2

Send = Callable[[Sequence[bytes], Sequence[Command], bool], Awaitable[list[Any]]]
"""Takes some keys of one node, the commands on them, and whether those write."""
ReadBack = tuple[bytes, Command, object]

# Sets `format`, `flags` and `value`. A string counts as format 1, and an absent key as 'absent'.
_LOAD = b"""
local key = KEYS[1]
local kind = redis.call('TYPE', key).ok
local format, flags, value = false, false, false
if kind == 'none' then
  format = 'absent'
elseif kind == 'string' then
  format, flags, value = '1', '0', redis.call('GET', key)
elseif kind == 'hash' then
  format, flags, value = unpack(redis.call('HMGET', key, 'microfuge', 'flags', 'value'))
end
"""

_READ = _LOAD + b"return {format, flags, value, redis.call('PTTL', key)}"

# Redis holds only a script's first write to maxmemory, and would let a DEL through.
_NEW_HASH = b"""
local function new_hash()
  redis.call('SET', key, '')
  redis.call('DEL', key)
end
"""

# A node that is giving a slot away refuses keys that it lacks, even halfway through a script, so
# a DEL would lose the record. RESTORE changes the type in one step. Its payload is in DUMP's form:
# a hash (4) of one field, microfuge = 1, then the RDB version (9) and a CRC-64.
_NEW_HASH_IN_CLUSTER = rb"""
local function new_hash()
  local dump = '\4\1\9microfuge\1' .. '1' .. '\9\0' .. '\95\137\247\87\77\66\106\119'
  redis.call('RESTORE', key, 0, dump, 'REPLACE')
end
"""

# ARGV: the new flags ('' deletes), value and ttl in ms (0 for none), and 1 to keep the old ttl.
_STORE = b"""
local ttl = ARGV[3]
if ARGV[1] == '' then
  redis.call('DEL', key)
  return 1
elseif ARGV[4] == '1' and ARGV[1] == '0' then
  redis.call('SET', key, ARGV[2], 'KEEPTTL')
  return 1
elseif ARGV[4] == '1' and kind == 'hash' then
  redis.call('HSET', key, 'flags', ARGV[1], 'value', ARGV[2])
  return 1
elseif ARGV[4] == '1' then
  ttl = redis.call('PTTL', key)
  if ttl == 0 then ttl = 1 end
end
if ARGV[1] == '0' then
  redis.call('SET', key, ARGV[2])
else
  new_hash()
  redis.call('HSET', key, 'microfuge', '1', 'flags', ARGV[1], 'value', ARGV[2])
end
if tonumber(ttl) > 0 then redis.call('PEXPIRE', key, ttl) end
return 1
"""

# ARGV goes on with the old flags ('' for absent) and value.
_COMPARE = b"""
if format ~= '1' and kind ~= 'none' then return {format} end
if (flags or '') ~= ARGV[5] or (value or '') ~= ARGV[6] then return 0 end
"""


class RecordStore(Store):
    """The store's calls as Redis commands. A subclass brings them to the key's primary."""

    def __init__(self, *, cluster: bool) -> None:
        new_hash = _NEW_HASH_IN_CLUSTER if cluster else _NEW_HASH
        self._put_script = b"local key = KEYS[1]" + new_hash + _STORE
        self._swap_script = _LOAD + _COMPARE + new_hash + _STORE

    @abstractmethod
    def _send(
        self, keys: Sequence[bytes], commands: Sequence[Command], write: bool
    ) -> Awaitable[list[Any]]:
        """Like `RedisPool.call`. There are several keys only if the store `pipelines`."""

    def batches(self, key: bytes) -> bool:
        return True

    async def get(self, key: bytes) -> Record | None:
        return checked((await read(self._send, [key]))[0])

    async def get_many(self, keys: Sequence[bytes]) -> Sequence[Found]:
        if self.pipelines and keys:
            return await read(self._send, keys)
        # A transaction may not span slots. Each node's still share one round trip.
        return await super().get_many(keys)

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        await self._write(key, self._command(key, Record(value, flags, ttl)))

    async def delete(self, key: bytes) -> bool:
        return bool(await self._write(key, self._command(key, None)))

    async def write_many(
        self, keys: Sequence[bytes], records: Sequence[Record | None]
    ) -> Sequence[bool | StoreError]:
        try:
            commands = list(map(self._command, keys, records))
        except StoreError:
            commands = []  # One is beyond a limit, and must fail alone.
        if not (self.pipelines and commands):
            return await super().write_many(keys, records)
        return [
            _write_error(command, reply) if isinstance(reply, Exception) else bool(reply)
            for command, reply in zip(commands, await self._send(keys, commands, True), strict=True)
        ]

    async def swap(
        self, key: bytes, old: Record | None, new: Record | None, *, keep_ttl: bool = False
    ) -> bool:
        new = limits.to_swap(new)
        keep = int(keep_ttl and old is not None)
        arguments = (*_content(new), _ttl_ms(new), keep, *_content(old))
        reply = await self._write(key, (b"EVAL", self._swap_script, 1, key, *arguments))
        if isinstance(reply, list):
            raise _foreign(reply[0])
        return bool(reply)

    def _command(self, key: bytes, new: Record | None) -> Command:
        if new is None:
            return b"DEL", key
        limits.check(new)
        if new.flags:
            return b"EVAL", self._put_script, 1, key, *_content(new), _ttl_ms(new), 0
        if new.ttl:
            return b"SET", key, new.value, b"PX", _ttl_ms(new)
        return b"SET", key, new.value

    async def _write(self, key: bytes, command: Command) -> Any:
        [reply] = await self._send([key], [command], True)
        if isinstance(reply, Exception):
            raise _write_error(command, reply)
        return reply


async def read(send: Send, keys: Sequence[bytes]) -> list[Found]:
    """Read strings in one round trip, and whatever else the keys hold in a second."""
    # Unlike GET, MGET takes a hash for nil, and so adds nothing to the server's error counts.
    commands = [(b"MULTI",), (b"MGET", *keys), *[(b"PTTL", key) for key in keys], (b"EXEC",)]
    results = (await send(keys, commands, False))[-1]
    # A Redis that is full refuses even a transaction that only reads.
    ran = isinstance(results, list) and isinstance(results[0], list)
    found: list[Found] = []
    others = []
    for place in range(len(keys)):
        value, ttl_ms = (results[0][place], results[place + 1]) if ran else (None, None)
        if value is not None and isinstance(ttl_ms, int):
            found.append(_record(value, 0, ttl_ms))
            continue
        found.append(None)
        if ttl_ms != _PTTL_ABSENT:
            others.append(place)
    if others:
        scripts = [(b"EVAL", _READ, 1, keys[place]) for place in others]
        for place, reply in zip(others, await send(keys, scripts, False), strict=True):
            found[place] = _loaded(reply)
    return found


def _loaded(reply: Any) -> Found:
    match reply:
        case Exception():
            return _refused(reply)
        case [b"absent", None, None, ttl_ms] if ttl_ms == _PTTL_ABSENT:
            return None
        case [version, *_] if version != VERSION:
            return _foreign(version)
        case [_, bytes(flags), bytes(value), int(ttl_ms)] if _are_flags(flags):
            return _record(value, int(flags), ttl_ms)
    return StoreError("the record in Redis is corrupt")


def read_back(write: Command) -> ReadBack | None:
    """For a script that has written: its key, a read, and the reply if nobody has written since."""
    match write:
        case (b"EVAL", _, _, bytes(key), b"", *_):
            return key, (b"PTTL", key), _PTTL_ABSENT
        case (b"EVAL", _, _, bytes(key), b"0", value, *_):
            return key, (b"MGET", key), [value]
        case (b"EVAL", _, _, bytes(key), flags, value, *_):
            return key, (b"HMGET", key, b"flags", b"value"), [flags, value]
    return None


def _write_error(command: Command, reply: Exception) -> StoreError:
    if command[0] == b"EVAL" and not refusal(reply):
        return OutcomeUnknown("Redis failed in a script")  # It undoes none of the script.
    return _refused(reply)


def _refused(reply: Exception) -> StoreError:
    reason = refusal(reply)
    return StoreError(f"Redis refused: {reason}" if reason else "Redis refused the command")


def _record(value: bytes, flags: int, ttl_ms: int) -> Found:
    if len(value) > MAX_VALUE_BYTES:
        return limits.too_large()
    return Record(value, flags, ttl_ms / 1000 if ttl_ms >= 0 else None)


def _content(record: Record | None) -> tuple[bytes, bytes]:
    return (b"%d" % record.flags, record.value) if record else (b"", b"")


def _ttl_ms(record: Record | None) -> int:
    return math.ceil(min(record.ttl, MAX_TTL_SECONDS) * 1000) if record and record.ttl else 0


def _are_flags(text: bytes) -> bool:
    return text.isdigit() and len(text) <= 10 and int(text) <= MAX_FLAGS


def _foreign(version: bytes | None) -> StoreError:
    if version and version.isdigit() and len(version) <= 9:
        return StoreError(
            f"the record in Redis has format version {int(version)},"
            f" and this MicroFuge reads version {int(VERSION)}"
        )
    return StoreError("the key holds a Redis type that is neither a string nor a MicroFuge record")
