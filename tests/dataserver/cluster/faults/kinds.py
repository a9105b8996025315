"""Faults of processes and links. Each waits until it has bitten, and then undoes itself."""

import asyncio
import contextlib
import shutil
import signal

from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.controller import admin
from tests.dataserver.cluster.faults.network import ETCD

FAULTS = {}


def fault(function):
    FAULTS[function.__name__.replace("_", "-")] = function
    return function


@contextlib.contextmanager
def _frozen(process):
    process.signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.signal(signal.SIGCONT)


async def dropped(run, *numbers):
    """Wait until these nodes are out of every partition that has another replica."""
    names = {run.name_of(number) for number in numbers}

    def done(survey):
        return all(
            names >= {*each.replicas} or not names & {*each.replicas}
            for each in survey.map.partitions
        )

    await run.cluster.until(done, "drop a node")
    await run.linger()


async def _elected(run):
    survey = await run.cluster.until(lambda survey: _controller(run, survey), "elect a controller")
    return _controller(run, survey)


def _controller(run, survey):
    process = survey.controller and survey.controller.process
    return next((each for each in run.cluster.controllers if each.pid == process), None)


@fault
async def kill(run):
    await run.cluster.nodes[number := run.pick()].kill()
    await dropped(run, number)
    await run.revive()


@fault
async def freeze(run):
    with _frozen(run.cluster.nodes[number := run.pick()]):
        await dropped(run, number)


@fault
async def cut_link(run):
    """Between a primary and a follower, while both keep their leases."""
    survey = await run.cluster.until(lambda s: _shared(s), "replicate")
    pair = run.rng.choice(_shared(survey))[:2]

    def parted(survey):
        partitions = survey.map.partitions
        return not any(p.primary in pair and {*pair} <= {*p.replicas} for p in partitions)

    with run.network.cut(*(run.network.numbers[name] for name in pair)):
        await run.cluster.until(parted, "part two nodes")
        await run.linger()


def _shared(survey):
    return [each.replicas for each in survey.map.partitions if len(each.replicas) > 1]


@fault
async def isolate(run):
    """From etcd and every other node, while clients still reach it."""
    with run.network.cut(number := run.pick(), ETCD, *range(len(run.cluster.nodes))):
        await dropped(run, number)


@fault
async def controller_failover(run):
    """A node dies too, so that the next controller has work."""
    await (await _elected(run)).kill()
    await kill(run)


@fault
async def etcd_restart(run):
    await run.cluster.etcd.kill()
    await asyncio.sleep(run.rng.uniform(1, 3))
    await run.revive()


@fault
async def cut_migration(run):
    """Drain a node, and kill one end of a copy."""
    await run.cluster.settled()
    name = await admin.start_drain(run.cluster.client, run.name_of(run.pick()))
    survey = await run.cluster.until(_copies, "start a copy")
    number = run.network.numbers[run.rng.choice(run.rng.choice(_copies(survey)))]
    await asyncio.sleep(run.rng.uniform(0, 0.1))
    await run.cluster.nodes[number].kill()
    await admin.cancel_drain(run.cluster.client, name)
    await dropped(run, number)
    await run.revive()


def _copies(survey):
    return [(each.primary, each.joining) for each in survey.map.partitions if each.joining]


@fault
async def migration(run):
    await run.cluster.settled()
    name = await admin.start_drain(run.cluster.client, run.name_of(run.pick()))
    await run.cluster.settled()
    await admin.cancel_drain(run.cluster.client, name)


@fault
async def freeze_controller(run):
    """It wakes believing that it is still elected, with a map that is out of date."""
    with _frozen(await _elected(run)):
        await freeze(run)


@fault
async def cut_from_etcd(run):
    with run.network.cut(number := run.pick(), ETCD):
        await dropped(run, number)


@fault
async def revoke_lease(run):
    """As a stalled etcd leader can, while the node hears nothing of it."""
    key = state.MEMBERS + run.name_of(number := run.pick())
    with run.network.cut(number, ETCD, *range(len(run.cluster.nodes))):
        if entry := (await run.cluster.client.read(key))[0].get(key):
            await run.cluster.client.revoke(entry.lease)
        await dropped(run, number)


@fault
async def kill_two(run):
    numbers = run.rng.sample(range(len(run.cluster.nodes)), 2)
    for number in numbers:
        await run.cluster.nodes[number].kill()
        await asyncio.sleep(run.rng.uniform(0, 1))
    await dropped(run, *numbers)
    await run.revive()


@fault
async def kill_all(run):
    for each in (*run.cluster.nodes, *run.cluster.controllers, run.cluster.etcd):
        await each.kill()
    await run.revive()


@fault
async def quick_restart(run):
    await run.cluster.nodes[run.pick()].kill()
    await run.revive()


@fault
async def stop(run):
    run.cluster.nodes[number := run.pick()].signal(signal.SIGTERM)
    await dropped(run, number)
    await run.cluster.nodes[number].kill()
    await run.revive()


@fault
async def lose_disk(run):
    await run.cluster.settled()
    node = run.cluster.nodes[number := run.pick()]
    name = run.name_of(number)
    await node.kill()
    shutil.rmtree(run.cluster.folder / node.name)
    await run.revive()
    await run.cluster.until(lambda survey: name not in survey.live, "miss a node")
    await admin.start_drain(run.cluster.client, name)
    await run.cluster.until(lambda survey: name not in survey.map.nodes, "forget a node")


@fault
async def reset_links(run):
    for _ in range(10):
        run.network.reset()
        await asyncio.sleep(run.rng.uniform(0, 0.4))


@fault
async def stutter(run):
    """Pauses of about a lease, which end just before or just after the node is dropped."""
    for _ in range(3):
        with _frozen(run.cluster.nodes[run.pick()]):
            await asyncio.sleep(run.rng.uniform(0.5, 3.5))
