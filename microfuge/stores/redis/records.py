"""Records in Redis, alone or in a cluster.

A value with flags 0 is a plain string. One with other flags is a hash with the fields `microfuge`
(the format version), `flags` and `value`, so that no string has to be interpreted.
"""

import math
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from microfuge.core.errors import OutcomeUnknown, StoreError
from microfuge.core.record import MAX_FLAGS, Record
from microfuge.stores import limits
from microfuge.stores.base import Store
from microfuge.stores.redis.errors import refusal
from microfuge.stores.redis.pool import Command

VERSION = b"1"

_PTTL_ABSENT = -2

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
    async def _send(self, key: bytes, commands: Sequence[Command], *, write: bool) -> list[Any]:
        """Like `Pool.call`."""

    async def get(self, key: bytes) -> Record | None:
        return await read(partial(self._send, key, write=False), key)

    async def put(
        self, key: bytes, value: bytes, *, flags: int = 0, ttl: float | None = None
    ) -> None:
        new = limits.to_put(value, flags, ttl)
        if flags:
            arguments = (*_content(new), _ttl_ms(new), 0)
            await self._write(key, (b"EVAL", self._put_script, 1, key, *arguments))
        else:
            expiry = (b"PX", _ttl_ms(new)) if new.ttl else ()
            await self._write(key, (b"SET", key, value, *expiry))

    async def delete(self, key: bytes) -> bool:
        return bool(await self._write(key, (b"DEL", key)))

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

    async def _write(self, key: bytes, command: Command) -> Any:
        [reply] = await self._send(key, [command], write=True)
        if isinstance(reply, Exception) and command[0] == b"EVAL" and not refusal(reply):
            raise OutcomeUnknown("Redis failed in a script")  # It undoes none of the script.
        return _accepted(reply)


async def read(
    send: Callable[[Sequence[Command]], Awaitable[list[Any]]], key: bytes
) -> Record | None:
    # Unlike GET, MGET takes a hash for nil, and so adds nothing to the server's error counts.
    match (await send(((b"MULTI",), (b"MGET", key), (b"PTTL", key), (b"EXEC",))))[-1]:
        case [[bytes(value)], int(ttl_ms)]:
            return _record(value, 0, ttl_ms)
        case [[None], ttl_ms] if ttl_ms == _PTTL_ABSENT:
            return None
    # Not a string, or a Redis that is full: that refuses even a transaction that only reads.
    [reply] = await send([(b"EVAL", _READ, 1, key)])
    match _accepted(reply):
        case [b"absent", None, None, ttl_ms] if ttl_ms == _PTTL_ABSENT:
            return None
        case [version, *_] if version != VERSION:
            raise _foreign(version)
        case [_, bytes(flags), bytes(value), int(ttl_ms)] if _are_flags(flags):
            return _record(value, int(flags), ttl_ms)
    raise StoreError("the record in Redis is corrupt")


def read_back(write: Command) -> tuple[bytes, Command, object] | None:
    """For a script that has written: its key, a read, and the reply if nobody has written since."""
    match write:
        case (b"EVAL", _, _, bytes(key), b"", *_):
            return key, (b"PTTL", key), _PTTL_ABSENT
        case (b"EVAL", _, _, bytes(key), b"0", value, *_):
            return key, (b"MGET", key), [value]
        case (b"EVAL", _, _, bytes(key), flags, value, *_):
            return key, (b"HMGET", key, b"flags", b"value"), [flags, value]
    return None


def _accepted(reply: Any) -> Any:
    if not isinstance(reply, Exception):
        return reply
    reason = refusal(reply)
    raise StoreError(f"Redis refused: {reason}" if reason else "Redis refused the command")


def _record(value: bytes, flags: int, ttl_ms: int) -> Record:
    limits.check_size(len(value))
    return Record(value, flags, ttl_ms / 1000 if ttl_ms >= 0 else None)


def _content(record: Record | None) -> tuple[bytes, bytes]:
    return (b"%d" % record.flags, record.value) if record else (b"", b"")


def _ttl_ms(record: Record | None) -> int:
    return math.ceil(record.ttl * 1000) if record and record.ttl else 0


def _are_flags(text: bytes) -> bool:
    return text.isdigit() and len(text) <= 10 and int(text) <= MAX_FLAGS


def _foreign(version: bytes | None) -> StoreError:
    if version and version.isdigit() and len(version) <= 9:
        return StoreError(
            f"the record in Redis has format version {int(version)},"
            f" and this MicroFuge reads version {int(VERSION)}"
        )
    return StoreError("the key holds a Redis type that is neither a string nor a MicroFuge record")
