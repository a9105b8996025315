import asyncio
import contextlib

import pytest

from microfuge.core.errors import StoreError
from microfuge.core.feed import FeedRefused
from microfuge.core.units import Address
from microfuge.scheduler.remote import relay, wire
from microfuge.scheduler.remote.link import Login
from microfuge.scheduler.remote.server import SchedulerServer
from tests.support.relay import Relay
from tests.support.wire import settings_for, until

TENANTS = {"a": {"token": "a"}, "b": {"token": "b"}}


class Heard(list):
    changed = list.append

    def missed(self):
        self.append("missed")


@pytest.fixture
async def address():
    async with SchedulerServer(settings_for(tenants=TENANTS)) as server:
        yield server.addresses[0]


@contextlib.asynccontextmanager
async def following(address, tenant="a"):
    feed, heard = relay.RelayFeed(address, lambda: Login(tenant, tenant.encode()), None), Heard()
    try:
        await feed.open(heard)
        yield feed, heard
    finally:
        await feed.close()


async def test_only_the_tenants_other_gateways_hear_of_a_write(address):
    async with following(address) as (one, by_one), following(address, "b") as (other, by_other):
        async with following(address) as (two, by_two):
            two.announce(b"k")
            await two.sync()
        for feed in (one, other):
            await feed.sync()
        assert (by_one, by_two, by_other) == ([b"k"], [], [])


async def test_a_gateway_that_is_lost_and_returns_may_have_written(address):
    async with (
        Relay(address.port) as link,
        following(address) as (_, heard),
        following(Address("127.0.0.1", link.port)) as (lost, its_own),
    ):
        await link.cut()
        await until(lambda: heard == ["missed"])
        with pytest.raises(StoreError):
            await lost.sync()
        await lost.close()
        lost.announce(b"k")
        await lost.open(its_own)
        await until(lambda: heard == ["missed"] * 2)


async def test_a_follower_that_does_not_read_costs_bounded_memory(address):
    async with following(address) as (writer, _), following(address) as (slow, heard):
        slow._connection.hold("paused")
        for _ in range(100):
            for _ in range(50):
                writer.announce(b"k" * 4000)
            await writer.sync()
        slow._connection.resume("paused")
        await asyncio.wait_for(slow.sync(), 20)
        assert heard[-1] == "missed"
        assert len(heard) < 5000


async def test_a_scheduler_of_another_version_has_no_feed(address, monkeypatch):
    monkeypatch.setattr(wire, "VERSIONS", (1,))
    with pytest.raises(FeedRefused, match="speaks version"):
        async with following(address):
            pass
