from microfuge.core.net.frames import ProtocolError
from microfuge.dataserver.server import feed
from microfuge.dataserver.server.session import DataServerSession
from tests.support.dataserver import bare, dataserver, store_of
from tests.support.feeds import gateway_on
from tests.support.wire import set_command


async def test_a_follower_hears_of_its_tenants_changes_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(feed, "MAX_UNCONFIRMED_BYTES", 2 * feed.FRAME_BYTES)
    async with (
        dataserver(tmp_path, {"a": {}, "b": {}}) as server,
        bare(server) as follower,
        store_of(server, "a") as own,
        store_of(server, "b") as other,
    ):
        follower.send("follow", 1)
        assert await follower.receive() == ["ok", 1, True]
        await other.put(b"theirs", b"v")
        await own.delete(b"absent")
        for key in (b"a", b"b", b"c"):
            await own.put(key, b"v")
        follower.send("follow", 2)
        heard = [await follower.receive() for _ in range(3)]
        assert heard == [["changed", b"a"], ["changed", b"b"], ["ok", 2, False]]


async def test_a_gateway_works_with_a_dataserver_that_has_no_feed(tmp_path, monkeypatch, caplog):
    carry_out = DataServerSession._carry_out

    def as_before(session, message, *more):
        if message[0] == "follow":
            raise ProtocolError("an unknown or malformed message")
        carry_out(session, message, *more)

    monkeypatch.setattr(DataServerSession, "_carry_out", as_before)
    async with dataserver(tmp_path) as server, gateway_on(store_of(server)) as wire:
        assert await wire.ask(set_command(b"k", b"v")) == b"STORED\r\n"
        assert "feed_up" not in await wire.stats()
    assert caplog.text.count("too old") == 1
