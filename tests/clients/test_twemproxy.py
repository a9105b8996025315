"""The sync clients behind real twemproxy, which hangs up on any meta command."""

import shutil

import pymemcache
import pytest

from microfuge.clients import sync
from tests.clients.support import Threaded
from tests.support.processes import free_port, memcached, running
from tests.support.relay import Relay


@pytest.fixture(scope="module")
def proxy(our_cache, tmp_path_factory):
    port, config = free_port(), tmp_path_factory.mktemp("twemproxy") / "pool.yml"
    with memcached() as other:
        servers = "".join(f"    - 127.0.0.1:{each.port}:1\n" for each in (our_cache, other))
        config.write_text(f"pool:\n  listen: 127.0.0.1:{port}\n  servers:\n{servers}")
        program = shutil.which("nutcracker") or "/usr/sbin/nutcracker"
        with running([program, "-c", config, "-a", "127.0.0.1", "-s", free_port()], port) as proxy:
            yield proxy


def every_classic_call(client):
    values = {f"k{number}": b"v" * (number % 3) for number in range(300)}
    yield client.set("empty", b""), client.get("empty"), client.gets("empty")[0]
    yield client.set_many(values), client.get_many([*values, "absent"])
    yield {key: value for key, (value, _) in client.gets_many(values).items()}
    yield client.add("n", b"1"), client.add("n", b"2"), client.replace("n", b"3")
    yield client.append("n", b"0"), client.prepend("n", b"1"), client.touch("n", 60)
    yield client.incr("n", 5), client.decr("n", 1), client.incr("absent", 1)
    token = client.gets("n")[1]
    yield client.cas("n", b"", token), client.cas("n", b"lost", token), client.get("n")
    yield client.delete("n"), client.delete_many(values), client.get_many(values)


@pytest.mark.parametrize("noreply", [False, True])
@pytest.mark.parametrize("kind", ["Client", "PooledClient", "HashClient"])
def test_every_classic_call_gives_what_pymemcache_gives(proxy, key, kind, noreply):
    server, results = [proxy.address] if kind == "HashClient" else proxy.address, []
    for prefix, library in ((b"ours", sync), (b"theirs", pymemcache)):
        client = getattr(library, kind)(server, key_prefix=key + prefix, default_noreply=noreply)
        results.append(list(every_classic_call(client)))
        client.close()
    assert results[0] == results[1]
    assert results[0][0] == (True, b"", b"")


async def test_empty_values_cost_one_question_and_no_meta_command(proxy, key):
    async with Relay(proxy.port) as relay:
        client = Threaded(sync.Client(("127.0.0.1", relay.port)))
        await client.set(key, b"")
        assert [await client.get(key) for _ in range(5)] == [b""] * 5
        await client.close()
    verbs = [line.split()[0] for line in relay.sent.splitlines() if line]
    assert verbs == [b"set", b"get", b"stats", *[b"get"] * 4]
