import asyncio
import time

import pytest

from tests.support.processes import memcached
from tests.support.wire import connect, set_command, value_reply

LONG_KEY = b"k" * 251
BAD_FORMAT = b"CLIENT_ERROR bad command line format\n"

# Real memcached is held to these too. In both tables \n stands for \r\n.
AS_MEMCACHED = {
    "miss": (b"get a\n", b"END\n"),
    "hit": (b"set a 5 0 2\nhi\nget a\n", b"STORED\nVALUE a 5 2\nhi\nEND\n"),
    "empty value": (b"set a 0 0 0\n\nget a\n", b"STORED\nVALUE a 0 0\n\nEND\n"),
    "command in a value": (b"set a 0 0 7\nget a\n\nget b\n", b"STORED\nEND\n"),
    "longest key": (b"set %b 0 0 1\nx\n" % LONG_KEY[1:], b"STORED\n"),
    "repeated key, trailing space": (
        b"set d 0 0 1\nx\nget d  no d \n",
        b"STORED\nVALUE d 0 1\nx\nVALUE d 0 1\nx\nEND\n",
    ),
    "largest flags": (
        b"set a 4294967295 0 1\nx\nget a\n",
        b"STORED\nVALUE a 4294967295 1\nx\nEND\n",
    ),
    "add": (b"add a 0 0 1\nx\nadd a 0 0 1\ny\nmg a v\n", b"STORED\nNOT_STORED\nVA 1\nx\n"),
    "replace": (
        b"replace a 0 0 1\nx\nset a 0 0 1\ny\nreplace a 0 0 1\nz\nmg a v\n",
        b"NOT_STORED\nSTORED\nSTORED\nVA 1\nz\n",
    ),
    "append and prepend keep flags and expiry": (
        b"append a 0 0 1\nx\nset a 7 100 1\nb\nappend a 1 0 1\nc\nprepend a 2 0 1\na\nmg a v f t\n",
        b"NOT_STORED\nSTORED\nSTORED\nSTORED\nVA 3 f7 t100\nabc\n",
    ),
    "cas": (
        b"cas a 0 0 1 1\nx\nset a 0 0 1\nx\ncas a 0 0 1 0\ny\n",
        b"NOT_FOUND\nSTORED\nEXISTS\n",
    ),
    "incr wraps": (b"set n 0 0 20\n18446744073709551615\nincr n 2\n", b"STORED\n1\n"),
    "decr stops at 0": (b"set n 0 0 1\n3\ndecr n 5\ndecr no 1\n", b"STORED\n0\nNOT_FOUND\n"),
    "incr of a padded number": (b"set n 0 0 4\n 10 \nincr n 1\n", b"STORED\n11\n"),
    "incr of text": (
        b"set n 0 0 1\nx\nincr n 1\n",
        b"STORED\nCLIENT_ERROR cannot increment or decrement non-numeric value\n",
    ),
    "bad delta": (b"incr n -1\n", b"CLIENT_ERROR invalid numeric delta argument\n"),
    "delete": (b"set a 0 0 1\nx\ndelete a 0\ndelete a\n", b"STORED\nDELETED\nNOT_FOUND\n"),
    "a key named noreply": (b"delete noreply\n", b"NOT_FOUND\n"),
    "delete with a hold time": (
        b"delete a 5\n",
        b"CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\n",
    ),
    "touch": (
        b"touch a 9\nset a 0 0 1\nx\ntouch a 50\nmg a t\ntouch a -1\nget a\n",
        b"NOT_FOUND\nSTORED\nTOUCHED\nHD t50\nTOUCHED\nEND\n",
    ),
    "gat": (
        b"set a 0 9 1\nx\ngat 0 no a\nmg a t\n",
        b"STORED\nVALUE a 0 1\nx\nEND\nHD t-1\n",
    ),
    "bad exptime": (b"touch a x\ngat x a\n", b"CLIENT_ERROR invalid exptime argument\n" * 2),
    "noreply": (
        b"set a 0 0 1 noreply\n1\nincr a 1 noreply\nadd a 0 0 1 noreply\nx\nget a\n",
        b"VALUE a 0 1\n2\nEND\n",
    ),
    "server commands": (b"verbosity 1\nflush_all\nflush_all noreply\n", b"OK\nOK\n"),
    "unknown commands": (b"\nGET a\nget\nmg\nstats no\nverbosity\n", b"ERROR\n" * 6),
    "long key": (b"get a %b\nmg %b\ndelete %b\n" % ((LONG_KEY,) * 3), BAD_FORMAT * 3),
    "negative length": (b"set a 0 0 -1\n", BAD_FORMAT),
    "meta flags come back in order": (
        b"ms a 2 F3 T100 k Ox\nhi\nmg a s v t f k Oy\n",
        b"HD ka Ox\nVA 2 s2 t100 f3 ka Oy\nhi\n",
    ),
    "meta miss": (b"mg a v k Oy\nmd a Oz\n", b"EN ka Oy\nNF Oz\n"),
    "meta quiet": (b"mg a v q\nms a 1 q\nx\nmg a v q\nmd a q\nmd a q\n", b"VA 1\nx\nNF\n"),
    "meta modes": (
        b"ms a 1 MR\nx\nms a 1 ME\nb\nms a 1 MA\nc\nms a 1 MP\na\nmg a v\n",
        b"NS\nHD\nHD\nHD\nVA 3\nabc\n",
    ),
    "meta cas": (b"ms a 1 C9 c\nx\nms a 1\nx\nms a 1 C0\ny\nmd a C0\n", b"NF c0\nHD\nEX\nEX\n"),
    "meta touch": (b"ms a 1\nx\nmg a T30 t v\n", b"HD\nVA 1 t30\nx\n"),
    "deadlines and other hints": (
        b"ms a 1 Pd20000\nx\nmg a v Pb20000\nmg a Pdatacentre Lx\n",
        b"HD\nVA 1\nx\nHD\n",
    ),
    "bad meta flags": (
        b"mg a v v\nms a 1 !\nx\nmg a Tx\nms a 1 MX\nx\n",
        b"CLIENT_ERROR duplicate flag\nCLIENT_ERROR invalid flag\n"
        b"CLIENT_ERROR bad token in command line format\n"
        b"CLIENT_ERROR invalid mode for ms M token\n",
    ),
}
OUR_OWN = {
    "the body of a long key is not run": (
        b"set a 0 0 1\nx\nset %b 0 0 8\ndelete a\nmg a\n" % LONG_KEY,
        b"STORED\n" + BAD_FORMAT + b"HD\n",
    ),
    "a body longer than stated": (
        b"set m 0 0 4\nabcdef\nget m\n",
        b"CLIENT_ERROR bad data chunk\nEND\n",
    ),
    "flags past 32 bits": (b"set a 4294967296 0 1\nx\n", BAD_FORMAT),
    "a bad deadline": (
        b"mg a v Pd20ms\n",
        b"CLIENT_ERROR bad deadline: expected whole microseconds, as in Pd20000\n",
    ),
}
CASES = AS_MEMCACHED | OUR_OWN


def on_the_wire(case):
    return [side.replace(b"\n", b"\r\n") for side in case]


@pytest.mark.parametrize("name", CASES)
async def test_commands_sent_whole(wire, name):
    commands, replies = on_the_wire(CASES[name])
    assert await wire.ask(commands) == replies


@pytest.mark.parametrize("name", CASES)
async def test_commands_sent_a_byte_at_a_time(wire, name):
    commands, replies = on_the_wire(CASES[name])
    for byte in commands:
        wire.send(bytes([byte]))
        await asyncio.sleep(0)
        await asyncio.sleep(0)
    assert await wire.replies() == replies


async def test_memcached_agrees_with_the_table():
    with memcached() as reference:
        async with connect(reference.address) as wire:
            for name, case in AS_MEMCACHED.items():
                commands, replies = on_the_wire(case)
                await wire.ask(b"md a\r\nmd d\r\nmd n\r\n")
                # Its clock ticks once a second, perhaps between two commands.
                reply = await wire.ask(commands)
                for seconds in (30, 50, 100):
                    reply = reply.replace(b" t%d" % (seconds - 1), b" t%d" % seconds)
                assert reply == replies, name


async def test_expiry_past_thirty_days_is_a_date(wire):
    for exptime, hit in [(2592000, True), (2592001, False), (-1, False), (time.time() + 60, True)]:
        await wire.ask(set_command(b"k", b"old") + set_command(b"k", b"v", exptime=exptime))
        assert await wire.ask(b"get k\r\n") == (value_reply(b"k", b"v") if hit else b"END\r\n")


async def test_a_cas_token_works_once(wire):
    await wire.ask(set_command(b"k", b"v"))
    token = int((await wire.ask(b"gets k\r\n")).split()[4])
    assert token > 0
    swap = set_command(b"k", b"v", command=b"cas", extra=b" %d" % token)
    assert await wire.ask(b"touch k 100\r\n" + swap + swap) == b"TOUCHED\r\nSTORED\r\nEXISTS\r\n"


async def test_a_long_multi_get_is_answered_whole(wire):
    keys = [b"key:%d" % number for number in range(5000)]
    await wire.ask(b"".join(set_command(key, key, extra=b" noreply") for key in keys[::2]))
    expected = b"".join(value_reply(key, key).removesuffix(b"END\r\n") for key in keys[::2])
    assert await wire.ask(b"get " + b" ".join(keys) + b"\r\n") == expected + b"END\r\n"


async def test_stats_count_commands(wire):
    await wire.ask(set_command(b"k", b"1") + b"get k no\r\nincr k 1\r\ndelete no\r\n")
    stats = await wire.stats()
    names = ("cmd_set", "cmd_get", "get_misses", "incr_hits", "delete_misses", "curr_items")
    assert [stats[name] for name in names] == [1, 2, 1, 1, 1, 1]
    assert (await wire.stats(b"settings"))["maxbytes"] == 64 << 20
    assert (await wire.stats(b"items"))["items:1:number"] == 1
    assert (await wire.stats(b"slabs"))["total_malloced"] > 0
    assert await wire.ask(b"stats reset\r\n") == b"RESET\r\n"
    assert (await wire.stats())["cmd_get"] == 0
