"""What the comparison with memcached leaves out: time, newer flags, and our own choices."""

import asyncio
import re

from tests.support.servers import cache_server
from tests.support.wire import connect


async def test_one_of_many_clients_wins_a_missing_key_until_its_stub_expires():
    async with cache_server() as server, connect(server.address) as wire:
        replies = await wire.ask(b"mg k v N1000\r\n" * 3)
        assert replies == b"VA 0 W\r\n\r\n" + b"VA 0 Z\r\n\r\n" * 2
        assert await wire.ask(b"mg k T1\r\n") == b"HD Z\r\n"
        async with asyncio.timeout(10):
            while await wire.ask(b"mg k N1000\r\n") != b"HD W\r\n":
                await asyncio.sleep(0.02)
        assert await wire.ask(b"ms k 1\r\nx\r\nmg k v N1000\r\n") == b"HD\r\nVA 1\r\nx\r\n"


async def test_idle_time_grows_until_the_item_is_used(wire):
    await wire.ask(b"ms k 1\r\nx\r\n")
    async with asyncio.timeout(10):
        while await wire.ask(b"mg k h l u\r\n") in (b"HD h0 l0\r\n", b"HD h0 l1\r\n"):
            await asyncio.sleep(0.02)
    reply = await wire.ask(b"mg k h l\r\nmg k h l\r\n")
    assert re.fullmatch(rb"HD h0 l\d+\r\nHD h1 l[01]\r\n", reply)


async def test_me_describes_an_item_without_using_it(wire):
    reply = await wire.ask(b"ms k 1 T1000 q\r\nx\r\nme k\r\nme aw== b\r\nmg k q\r\nme k\r\n")
    found = re.findall(
        rb"ME (\S+) exp=(?:1000|99\d) la=\d cas=\d+ fetch=(\w+) cls=1 size=\d+", reply
    )
    assert found == [(b"k", b"no"), (b"aw==", b"no"), (b"k", b"yes")]


async def test_a_key_comes_back_as_it_was_sent(wire):
    reply = await wire.ask(b"ms aw== 1 b q\r\nx\r\nmg k k\r\nmg aw== k b\r\nma DQo= b k N0\r\n")
    assert reply == b"HD kk\r\nHD kaw== b\r\nHD kDQo= b\r\n"


async def test_base64_is_strict(wire):
    keys = [b"aw", b"aw=", b"====", b"a===", b"a=w=", b"aw==aw==", b"a!w="]
    reply = await wire.ask(b"".join(b"mg %b b\r\n" % key for key in keys))
    assert reply == b"CLIENT_ERROR error decoding key\r\n" * len(keys)


async def test_a_counter_that_gains_a_digit_still_takes_its_new_expiry(wire):
    reply = await wire.ask(b"ma n N0 J9\r\nma n T1000 v\r\nmg n t\r\n")
    assert re.fullmatch(rb"HD\r\nVA 2\r\n10\r\nHD t(1000|99\d)\r\n", reply)


async def test_an_append_with_n_creates_a_missing_item(wire):
    reply = await wire.ask(
        b"ms a 2 MA N1000 T5 F7 q\r\nhi\r\nms a 1 MP N5 s\r\n>\r\nmg a v f t\r\n"
        b"ms b 1 MA s\r\nx\r\nms b 2 s N5\r\nxy\r\nmg b t\r\n"
    )
    assert re.fullmatch(
        rb"HD s3\r\nVA 3 f7 t(1000|99\d)\r\n>hi\r\nNS s1\r\nHD s2\r\nHD t-1\r\n", reply
    )


async def test_a_delete_with_x_leaves_an_empty_item(wire):
    await wire.ask(b"ms k 1 F3\r\nx\r\n")
    token = await wire.cas_of(b"k")
    reply = await wire.ask(b"md k x C1234\r\nmd k x F5 T1000\r\nmg k v f t\r\nmd absent x\r\n")
    assert re.fullmatch(rb"EX\r\nHD\r\nVA 0 f5 t(1000|99\d)\r\n\r\nNF\r\n", reply)
    assert await wire.cas_of(b"k") != token


async def test_a_get_with_c_leaves_out_a_value_that_has_not_changed(wire):
    await wire.ask(b"ms k 1\r\nx\r\n")
    token = await wire.cas_of(b"k")
    reply = await wire.ask(b"mg k v s C%d\r\nmg k v T0 C%d\r\n" % (token, token + 1))
    assert reply == b"HD s1\r\nVA 1\r\nx\r\n"


async def test_e_chooses_the_new_cas_token():
    steps = [
        (b"ms k 1 E70 c\r\n1", b"HD c70"),
        (b"ms k 1 C69 E71\r\n1", b"EX"),
        (b"ms k 1 MA C70 E71 c\r\n1", b"HD c71"),
        (b"ma k E72 c", b"HD c72"),
        (b"mg k E9 c", b"HD c72"),
        (b"md k I E73 q\r\nmg k c", b"HD c73 X W"),
        (b"md k x I E74 q\r\nmg k c s", b"HD c74 s0 X W"),
        (b"mg new N30 E75 c", b"HD c75 W"),
        (b"mg k Ex", b"CLIENT_ERROR bad token in command line format"),
    ]
    async with cache_server() as server, connect(server.address) as wire:
        for request, reply in steps:
            assert await wire.ask(request + b"\r\n") == reply + b"\r\n"
