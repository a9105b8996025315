"""Plans at work in real servers."""

import asyncio
import contextlib
import json

import pytest

from microfuge.core.settings.file import load_settings
from microfuge.gateway.server import open_gateway
from microfuge.scheduler.remote import link, session
from microfuge.scheduler.remote.server import SchedulerServer
from tests.bench.support import command
from tests.support.servers import gateway_server
from tests.support.wire import connect, settings_for, until

ANY_PORT = {"listen": "127.0.0.1:0"}


@pytest.mark.parametrize("standalone", [False, True], ids=["in process", "standalone"])
async def test_priorities_and_buckets_order_the_calls(store, standalone, monkeypatch):
    monkeypatch.setattr(link, "HUNG_TICKS", 10**9)
    monkeypatch.setattr(session, "STUCK_TICKS", 10**9)
    plan = {
        "spent": ANY_PORT | {"priority": 0, "buckets": [{"rate": 1e-9, "burst": "1us"}]},
        "low": ANY_PORT | {"priority": 2, "buckets": [{"rate": 1, "burst": "1h"}]},
        "high": ANY_PORT | {"priority": 1, "buckets": [{"rate": 1, "burst": "1h"}]},
    }
    settings = {"store": {"concurrency": 1}, "tenants": plan}
    async with contextlib.AsyncExitStack() as stack:
        if standalone:
            scheduler = await stack.enter_async_context(SchedulerServer(settings_for(**settings)))
            shared = {"addresses": [str(scheduler.addresses[0])]}
            settings = {"scheduler": shared, "tenants": dict.fromkeys(plan, ANY_PORT)}
        server = await stack.enter_async_context(gateway_server(store, **settings))

        def enter(name):
            return stack.enter_async_context(connect(server.addresses[name][0]))

        holder = await enter("spent")
        store.hold("get")
        holder.send(b"get first\r\n")
        await until(lambda: store.calls)
        wires = {name: await enter(name) for name in plan}
        for name, wire in wires.items():
            wire.send(b"get a b\r\n")
            watcher = await enter(name)
            if standalone:
                queues = scheduler._queues[store.node(b"")].tenants
                await until(lambda f=queues, n=name: n in f and f[n].waiting == 2)
            else:
                await watcher.until_stat("tickets_waiting", 2)
        store.release()
        for wire in wires.values():
            assert await wire.replies() == b"END\r\n"
        order = b" ".join(store.keys_of("get"))
        assert order == b"spent:first high:a high:b low:a low:b spent:a spent:b"
        if not standalone:
            stats = await holder.stats()
            assert (stats["calls_at_priority"], stats["calls_beyond_buckets"]) == (1, 2)


async def test_from_recording_to_an_enforced_plan(store, tmp_path):
    goals = {"shop": "30s", "reports": "10m"}
    store.delay = lambda: 0.002
    settings = {"record": {"dir": tmp_path / "traces"}, "tenants": dict.fromkeys(goals, ANY_PORT)}
    async with gateway_server(store, **settings) as gateway:
        for name in goals:
            async with connect(gateway.addresses[name][0]) as wire:
                for number in range(30):
                    await wire.ask(b"get k%d\r\n" % number if number % 5 else b"delete k\r\n")

    (tmp_path / "plan.toml").write_text(
        "[server]\nconcurrency = 4\n"
        + "".join(
            f'[tenants.{name}]\nslo = "{goal}"\ntrace = "traces/{name}.csv"\n'
            'listen = "127.0.0.1:0"\n'
            for name, goal in goals.items()
        )
    )
    arguments = ["plan", "admit", "plan.toml", "--margin=10%", "--json", "--settings=planned"]
    result = await asyncio.to_thread(command, *arguments, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["rejected"] == {}
    planned = load_settings(tmp_path / "planned/server-1.toml")
    assert planned.tenants["shop"].priority < planned.tenants["reports"].priority

    # Recorded one call at a time, shop has under a third of the node. It now asks for all of it.
    flood = 40 + round(2000 * max(each.burst for each in planned.tenants["shop"].buckets))
    async with (
        open_gateway(planned, store) as gateway,
        connect(gateway.addresses["shop"][0]) as shop,
        connect(gateway.addresses["reports"][0]) as reports,
    ):
        store.delay = lambda: 0.01
        shop.send(b"".join(b"mg f%d v Pb1000000\r\n" % number for number in range(flood)))
        await until(lambda: b"shop:f0" in store.keys_of("get"))
        assert await reports.ask(b"get quiet\r\n") == b"END\r\n"
        assert await shop.replies() == b"EN\r\n" * flood
        assert (await reports.stats())["calls_at_priority"] == 1
        stats = await shop.stats()
    assert stats["calls_at_priority"] > 0
    assert stats["calls_beyond_buckets"] > 0
    assert stats["store_concurrency"] == 4
