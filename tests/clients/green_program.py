"""`python green_program.py LIBRARY WHEN PORT`: checks the sync clients among greenlets.

WHEN says when the library patches Python: before the "import" of the clients, after their first
"use", or "never", in which case they are given its `socket_module`.
"""

import importlib
import sys
import uuid

name, when, port = sys.argv[1:]
library = importlib.import_module(name)
server, options = ("127.0.0.1", int(port)), {}


def patch():
    if name == "gevent":
        importlib.import_module("gevent.monkey").patch_all()
    else:
        library.monkey_patch()


def together(work, count):
    greenlets = [library.spawn(work, number) for number in range(count)]
    return [each.get() if name == "gevent" else each.wait() for each in greenlets]


if when == "import":
    patch()
elif when == "never":
    green_socket = {"gevent": "gevent.socket", "eventlet": "eventlet.green.socket"}[name]
    options["socket_module"] = importlib.import_module(green_socket)

from microfuge import deadline  # noqa: E402
from microfuge.clients import sync  # noqa: E402
from microfuge.core.deadlines import Defaults  # noqa: E402

options["key_prefix"] = uuid.uuid4().hex.encode()
single, pooled = sync.Client(server, **options), sync.PooledClient(server, **options)
clients = [single, pooled, sync.PooledClient(server, max_pool_size=2, timeout=60, **options)]
clients.append(sync.HashClient([server], use_pooling=True, **options))
for client in clients:
    client.set("warm", b"v", noreply=False)
if when == "use":
    patch()
assert [client.get("warm") for client in clients] == [b"v"] * 4


def connections():
    return single.stats()[b"total_connections"]


def greenlets_in_turn_share_one_connection():
    before = connections()
    for _ in range(300):
        together(lambda _: pooled.set("k", b"v"), 1)
    assert pooled.get("k") == b"v"
    assert connections() == before


def writers_that_stay_alive_keep_few_connections():
    before, written = connections(), []

    def write(number):
        while len(written) < number:
            library.sleep(0.001)
        pooled.set(f"alive{number}", b"v")
        written.append(connections())  # The reads below overlap, and may rightly need more.
        while len(written) < 50:
            library.sleep(0.001)
        return pooled.get(f"alive{number}")

    assert together(write, 50) == [b"v"] * 50
    assert written[-1] - before <= 8


def each_reads_its_own_writes(client):
    def work(number):
        for turn in range(5):
            client.set(f"k{number}", value := b"%d %d" % (number, turn))
            library.sleep(0)
            assert client.get(f"k{number}", deadline=turn % 2 or None) == value

    together(work, 20)


def one_loads_while_the_others_wait(client):
    key, loads = uuid.uuid4().hex, []

    def load():
        loads.append(library.sleep(0.01))
        return b"v"

    assert together(lambda _: client.get_or_load(key, load, lease=3), 5) == [b"v"] * 5
    assert len(loads) == 1


def a_deadline_belongs_to_its_greenlet():
    def work(number):
        with deadline(10 + number):
            library.sleep(0)
            return Defaults().resolve().budget

    assert together(work, 3) == [10, 11, 12]


def a_wait_can_be_cut_short_and_blocks_nobody(client):
    def hang(_):
        with library.Timeout(0.02, False):
            client.raw_command(b"version", b"never sent")

    together(hang, 3)
    assert client.get("warm") == b"v"


greenlets_in_turn_share_one_connection()
writers_that_stay_alive_keep_few_connections()
a_deadline_belongs_to_its_greenlet()
for client in clients:
    each_reads_its_own_writes(client)
    one_loads_while_the_others_wait(client)
for client in clients[:3]:
    a_wait_can_be_cut_short_and_blocks_nobody(client)
