"""What a gateway holds for its tenants, as they come and go."""

import configparser
import resource
from pathlib import Path

import pytest

from microfuge.clients import Record, open_store
from microfuge.gateway.server import open_gateway
from tests.support.processes import microfuge
from tests.support.servers import HeldStore, gateway_server
from tests.support.wire import connect, set_command, settings_for, until, value_reply

OWN_PORT = {"listen": "127.0.0.1:0"}


def open_files_under(folder):
    return [each for each in Path("/proc/self/fd").iterdir() if folder in each.resolve().parents]


async def test_a_removed_tenants_table_and_leveldb_are_freed(tmp_path):
    alone, both = settings_for(tenants={"a": {}}), settings_for(tenants={"a": {}, "b": OWN_PORT})
    async with open_store(f"leveldb:{tmp_path}") as store, open_gateway(both, store) as gateway:
        async with connect(gateway.addresses["b"][0]) as wire:
            await wire.ask(set_command(b"k", b"v"))
        pool = gateway.front.tenants["a"].service.table.pool
        assert open_files_under(tmp_path / "tenants/b")
        await gateway.reload(alone)
        assert not open_files_under(tmp_path / "tenants/b")
        await until(lambda: pool.tables[1] is None)

        await gateway.reload(both)
        assert len(pool.tables) == 2
        async with connect(gateway.addresses["b"][0]) as wire:
            assert await wire.ask(b"get k\r\n") == value_reply(b"k", b"v")


@pytest.mark.parametrize("role", ["serve", "dataserver"])
def test_tenants_may_need_more_files_than_the_soft_limit(tmp_path, role):
    def lower_limit():  # Each tenant's LevelDB holds four.
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 1024))

    lines = (f'[tenants.t{number}]\ntoken = "t{number}"\n' for number in range(20))
    (config := tmp_path / "many.toml").write_text("".join(lines))
    with microfuge(role, "--config", config, cwd=tmp_path, preexec_fn=lower_limit) as server:
        assert server.accepts()


@pytest.mark.parametrize("by_reload", [False, True])
async def test_the_first_tenant_can_keep_its_keys_and_reaches_no_others(by_reload, caplog):
    store, tenants = HeldStore(), {"default": {"store_prefix": ""}, "shop": OWN_PORT}
    store.preload(b"old", b"mine")
    store.preload(b"shop:k", b"theirs")
    async with gateway_server(store, **({} if by_reload else {"tenants": tenants})) as gateway:
        await gateway.reload(settings_for(tenants=tenants))
        async with connect(gateway.address) as wire:
            assert await wire.ask(b"get old\r\n") == value_reply(b"old", b"mine")
            requests = [b"get shop:k\r\n", b"delete shop:k\r\n", b"touch shop:k 1\r\n"]
            for request in (*requests, set_command(b"shop:k", b"stolen")):
                assert b"another tenant's store prefix" in await wire.ask(request)
    assert store.peek(b"shop:k") == Record(b"theirs")
    assert "default:" not in caplog.text


@pytest.mark.parametrize(("own", "warns"), [({}, True), ({"store_prefix": "default:"}, False)])
async def test_a_second_tenant_that_moves_the_first_ones_keys_is_announced(caplog, own, warns):
    async with gateway_server(tenants={"default": own, "shop": OWN_PORT}):
        assert ('store_prefix = ""' in caplog.text) == warns


def test_the_systemd_unit_never_stops_trying():
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(Path(__file__).parents[2] / "deploy/microfuge@.service")
    assert unit["Unit"]["StartLimitIntervalSec"] == "0"
    assert unit["Service"]["Restart"] == "on-failure"
