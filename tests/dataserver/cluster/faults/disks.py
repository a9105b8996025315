"""Faults of disks and of stored state. The first three can last while another fault runs."""

import asyncio
import contextlib
import resource
import shutil
import signal
from functools import partial

from microfuge.core.errors import MicroFugeError, StoreError
from microfuge.dataserver.cluster import recovery
from microfuge.dataserver.cluster.controller import admin
from microfuge.dataserver.cluster.replication.storage import PARTITIONED, prefix_of
from microfuge.dataserver.storage.database import Database
from tests.dataserver.cluster.faults.kinds import FAULTS, dropped, fault
from tests.support import disks

OF_DISKS = (
    *("full-disk", "failing-writes", "flipped-bit"),
    *("wiped-tenant", "stopped-in-turn", "long-absence", "old-etcd"),
)
LASTING = {}
RECOVERY_SECONDS = 30
JUNK_BYTES, ROOM_BYTES = 50_000, 1 << 20


def lasting(function):
    """`function` breaks the disk of the node that it is given, yields, and mends it."""

    @contextlib.asynccontextmanager
    async def during(run):
        await _whole(run)
        number, before = _victims(run, 2)[-1], run.troubled
        async with contextlib.asynccontextmanager(function)(run, number):
            run.troubled = number
            yield
            run.troubled = before

    async def alone(run):
        async with during(run):
            await run.linger()

    name = function.__name__.replace("_", "-")
    LASTING[name], FAULTS[name] = during, alone


def _folder(run, number):
    return run.cluster.folder / run.cluster.nodes[number].name


def _victims(run, count):
    """A troubled node goes first. As a partition's last replica, it would need an operator."""
    numbers = run.rng.sample(range(len(run.cluster.nodes)), len(run.cluster.nodes))
    return sorted(numbers, key=lambda number: number != run.troubled)[:count]


async def _whole(run, without=None):
    def done(survey):
        return survey.is_settled(len(run.cluster.nodes)) and all(
            survey.map.health(each) == "whole" and without not in each.replicas
            for each in survey.map.partitions
        )

    return await run.cluster.until(done, "become whole")


async def _kill(*processes):
    for each in processes:
        await each.kill()


async def _try_to_start(run, process):
    """Return whether it did."""
    with contextlib.suppress(MicroFugeError):
        await process.start(run.cluster.folder / f"{process.name}.log")
    return bool(process.pid)


async def _replace_disk(run, number, lost=False):
    name = run.name_of(number)
    shutil.rmtree(_folder(run, number))
    await run.revive()
    others = len(run.cluster.nodes)
    await run.cluster.until(lambda s: name not in s.live and len(s.live) == others, "miss a node")
    await admin.start_drain(run.cluster.client, name, lost)
    await run.cluster.until(lambda survey: name not in survey.map.nodes, "forget a node")


@lasting
async def full_disk(run, number):
    """Something else has filled it."""
    disks.set_room(_folder(run, number), -(32 << 20))
    await asyncio.sleep(1)  # For the node's next look at its disk.
    await run.writes_flow(RECOVERY_SECONDS)
    await _whole(run, without=run.name_of(number))
    yield
    disks.set_room(_folder(run, number), None)


@lasting
async def failing_writes(run, number):
    node, unlimited = run.cluster.nodes[number], resource.RLIM_INFINITY
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (1, unlimited))
    await dropped(run, number)
    if run.troubled is None:  # With two disks at fault, too few nodes are left.
        await _whole(run, without=run.name_of(number))
    await run.writes_flow(RECOVERY_SECONDS)
    yield
    resource.prlimit(node.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))


@lasting
async def flipped_bit(run, number):
    """In a table of a node that is running and in sync."""
    while True:
        await run.cluster.nodes[number].kill()
        with contextlib.closing(Database(_folder(run, number) / "tenants/b")) as database:
            table = disks.as_one_table(database)
            offsets = {key[:2]: None for key, _ in database.under(PARTITIONED)}
            offsets = {each: disks.offset_of(database, PARTITIONED + each) for each in offsets}
        await run.revive()
        partitions = (await _whole(run)).map.partitions
        held = [n for n, each in enumerate(partitions) if run.name_of(number) in each.replicas]
        places = [offsets[each] for n in held if (each := prefix_of(n)[1:]) in offsets]
        with contextlib.suppress(FileNotFoundError, IndexError):  # It has been compacted since.
            disks.flip_bit(table, run.rng.choice(places))
            break
    name, inode = run.name_of(number), table.stat().st_ino
    yield

    def is_gone(_):
        with contextlib.suppress(FileNotFoundError):
            return run.name_of(number) != name or table.stat().st_ino != inode
        return True

    await run.cluster.until(is_gone, "replace a corrupt table")
    await _whole(run)


@fault
async def fill_and_empty(run):
    """A tenant fills every disk, and then deletes what it wrote."""
    await _whole(run)
    folders = [_folder(run, number) for number in range(len(run.cluster.nodes))]
    for folder in folders:
        disks.set_room(folder, ROOM_BYTES)
    await asyncio.sleep(1)
    keys = []
    with contextlib.suppress(StoreError):
        while len(keys) * JUNK_BYTES < len(folders) * ROOM_BYTES:
            keys.append(b"junk%d" % len(keys))
            await run.stores["a"].put(keys[-1], run.rng.randbytes(JUNK_BYTES))
        raise AssertionError("full disks took more puts")
    async with asyncio.timeout(RECOVERY_SECONDS):
        while keys:
            with contextlib.suppress(StoreError):
                await run.stores["a"].delete(keys[-1])
                keys.pop()
    await run.writes_flow(RECOVERY_SECONDS)
    await _whole(run)
    for folder in folders:
        disks.set_room(folder, None)


@fault
async def wiped_tenant(run):
    """One LevelDB of a node is deleted, while no controller runs to take the node out of sync."""
    await _whole(run)
    node = run.cluster.nodes[number := run.pick()]
    await _kill(*run.cluster.controllers, node)
    shutil.rmtree(_folder(run, number) / "tenants/a")
    if await _try_to_start(run, node):
        await asyncio.sleep(4)
        await run.revive()
    else:
        await _replace_disk(run, number)


@fault
async def stopped_in_turn(run):
    """The last to stop loses its disk. Only the first misses writes, so none need be lost."""
    await _whole(run)

    async def stop(number):
        run.cluster.nodes[number].signal(signal.SIGTERM)
        await run.cluster.until(lambda s: run.name_of(number) not in s.live, "see a node stop")
        await dropped(run, number)
        await run.cluster.nodes[number].kill()

    first, *others = _victims(run, len(run.cluster.nodes))
    await stop(first)
    await run.writes_flow()
    async with run.load.paused():
        for number in others:
            await stop(number)
        await _replace_disk(run, others[-1], lost=True)


@fault
async def long_absence(run):
    """Two nodes stay away past `replace_after`, and return while no controller runs."""
    await _whole(run)
    numbers = _victims(run, 2)
    nodes, names = [run.cluster.nodes[n] for n in numbers], set(map(run.name_of, numbers))

    def count(number):
        with contextlib.closing(Database(_folder(run, number) / "tenants/a")) as database:
            return sum(b"ballast" in key for key, _ in database.under(PARTITIONED))

    def are_replaced(survey):
        return not any(names & {*each.target} for each in survey.map.partitions)

    await _kill(*nodes)
    before = list(map(count, numbers))
    await run.cluster.until(are_replaced, "replace two nodes")
    await asyncio.sleep(2)  # For the others to copy what they can.
    await _kill(*run.cluster.controllers)
    await run.cluster.start(*nodes)
    await run.cluster.until(lambda survey: names <= survey.live, "see two nodes return")
    await asyncio.sleep(2)
    await _kill(*nodes)
    after = list(map(count, numbers))
    assert after == before, f"copies of short partitions were deleted: {before} became {after}"
    await run.revive()


@fault
async def old_etcd(run):
    """A node misses writes, and then etcd goes back to when that node was in sync."""
    cluster, data, snapshot = run.cluster, *map(run.cluster.folder.joinpath, ("etcd", "snapshot"))
    await _whole(run)
    await cluster.etcd.kill()
    await asyncio.to_thread(partial(shutil.copytree, data, snapshot))
    await run.revive()
    stale = cluster.nodes[number := _victims(run, 2)[1]]
    await stale.kill()
    await dropped(run, number)
    await run.writes_flow()
    await _kill(*cluster.controllers, *cluster.nodes, cluster.etcd)
    shutil.rmtree(data)
    snapshot.rename(data)

    await cluster.start(cluster.etcd)
    await asyncio.gather(*(_try_to_start(run, each) for each in cluster.nodes))
    await cluster.start(*cluster.controllers)
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(10):
            await cluster.until(lambda survey: survey.map.disputed_by, "refuse an old map")
    if (await admin.Survey.of(cluster.client)).map.disputed_by:
        await run.linger()
        await _kill(*cluster.controllers, *cluster.nodes)
        await cluster.until(lambda survey: not (survey.live or survey.controller), "fall silent")
        files = [_folder(run, n) / recovery.MAP_FILE for n in range(len(cluster.nodes))]
        await recovery.recover(cluster.client, files)
        await run.revive()
