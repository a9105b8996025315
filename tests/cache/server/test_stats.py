import subprocess

from pymemcache.client.base import Client

from tests.support.processes import microfuge
from tests.support.servers import gateway_server
from tests.support.wire import set_command

# What Prometheus's memcached exporter adds up, and fails on if it is missing.
SUMMED = ["cmd_set", "cas_hits", "cas_misses", "cas_badval"]


async def test_every_group_is_well_formed_empty_or_not(wire):
    for _ in range(2):
        for group in (b"", b"settings", b"items", b"slabs", b"sizes", b"conns"):
            *lines, end, _ = (await wire.ask(b"stats %b\r\n" % group)).split(b"\r\n")
            assert end == b"END"
            assert all(len(line.split(b" ")) == 3 and line.startswith(b"STAT ") for line in lines)
        await wire.ask(set_command(b"k", bytes(1000)) + b"get k\r\n")

    general, items, slabs = [await wire.stats(group) for group in (b"", b"items", b"slabs")]
    assert all(isinstance(general[name], int) for name in SUMMED)
    assert all(isinstance(value, int) for value in (items | slabs).values())
    assert (items["items:1:number"], slabs["1:used_chunks"], slabs["1:get_hits"]) == (1, 1, 2)
    assert slabs["1:chunk_size"] == general["bytes"] > 1000
    assert items["items:1:age"] < 60


def test_memcacheds_own_tools_read_them():
    with microfuge("cache") as server:
        client = Client(server.address, default_noreply=False)
        client.set_many({f"k{number}": b"v" for number in range(77)})
        client.close()
        address = f"127.0.0.1:{server.port}"
        tool = "/usr/share/memcached/scripts/memcached-tool"
        display, stats = (
            subprocess.run(command, capture_output=True, text=True, check=True).stdout
            for command in ([tool, address, "display"], ["memcstat", f"--servers={address}"])
        )
    assert "77" in display.splitlines()[1].split()
    assert "curr_items: 77" in stats


async def test_flags_take_room_only_when_they_are_set(wire, start):
    sizes = []
    for flags, value in [(0, b"v" * 20), (2**32 - 1, b"v" * 10), (0, b"w" * 20), (7, b"w" * 20)]:
        await wire.ask(b"set k %d 0 %d\r\n%b\r\n" % (flags, len(value), value))
        expected = b"VALUE k %d %d\r\n%b\r\nEND\r\n" % (flags, len(value), value)
        assert await wire.ask(b"get k\r\n") == expected
        sizes.append(int((await wire.ask(b"me k\r\n")).partition(b"size=")[2]))
    without_flags = 94 if start is gateway_server else 84  # A copy always has room for them.
    assert sizes == [without_flags, 84, without_flags, 94]
