"""Two gateways on each real store that has a feed, and on a scheduler for one that has none."""

import uuid

import pytest

from microfuge.clients import open_store
from microfuge.scheduler.remote.server import SchedulerServer
from tests.support.cluster import Cluster, etcd_server
from tests.support.dataserver import dataserver as dataserver_in_loop
from tests.support.feeds import check_agreement, gateway_on, until_read
from tests.support.wire import set_command, settings_for


async def check(url, tenant="default", **sections):
    tenants = {tenant: {"store_prefix": uuid.uuid4().hex}}
    sections |= {"cache": {"absent_ttl": "5m"}, "tenants": tenants}
    async with (
        gateway_on(open_store(url), **sections) as one,
        gateway_on(open_store(url), **sections) as two,
    ):
        await check_agreement(one, two)


async def test_redis(redis):
    await check(f"redis://127.0.0.1:{redis.port}/3")
    await check(f"redis+unix://{redis.socket}")


@pytest.mark.parametrize("kind", ["cluster", "sentinel", "replicated"])
async def test_several_redis_servers(request, kind):
    await check(request.getfixturevalue(kind).url)


@pytest.fixture
def database(postgres):
    postgres.psql("-c", f"create database {(name := postgres.new_name())}")
    return name


async def test_postgres(postgres, database):
    await check(postgres.url(database))


async def test_postgres_behind_a_pooler_with_a_way_round_it(postgres, bouncer, database):
    await check(f"{postgres.url(database, port=bouncer.port)}?feed_host=127.0.0.1:{postgres.port}")


@pytest.mark.parametrize("login", ["a:secret-a", ":master"])
async def test_dataserver(tmp_path, login):
    async with dataserver_in_loop(tmp_path, token="master") as server:
        await check(f"dataserver://{login}@{server.address}", "a")


async def test_dataserver_cluster(tmp_path):
    with etcd_server() as etcd:
        async with Cluster(etcd.port, tmp_path) as cluster:
            await cluster.start(nodes=3)
            await check(cluster.url())
            async with gateway_on(open_store(cluster.url())) as wire:
                keys, store = [b"%d" % n for n in range(16)], await cluster.store()
                await wire.ask(b"".join(set_command(key, b"old") for key in keys))
                await cluster.stop(cluster.nodes["n0"])
                for key in keys:
                    await store.put(key, b"new")
                for key in keys:
                    await until_read(wire, key, b"new")


async def test_a_scheduler_for_a_store_without_one(memcached):
    async with SchedulerServer(settings_for()) as scheduler:
        addresses = [str(scheduler.addresses[0])]
        await check(f"memcached://127.0.0.1:{memcached.port}", scheduler={"addresses": addresses})
