"""`microfuge serve` and `microfuge check`, with `store.queries` in their file."""

import contextlib
import subprocess

import pytest
from click.testing import CliRunner
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError

from microfuge.cli.check import check
from microfuge.core.errors import SettingsError
from tests.support.operated import operated
from tests.support.processes import MICROFUGE


def settings(url, sql="select price from items where id = $1"):
    return f'[store]\nurl = "{url}"\n[store.queries]\n"price:" = "{sql}"\n[tenants.shop]\n'


async def test_a_gateway_serves_a_table_and_a_delete_drops_its_copy(schema, tmp_path):
    await schema.run("create table items as select 6 as id, 10 as price")
    with (
        operated("serve", tmp_path, settings(schema.url())) as gateway,
        contextlib.closing(Client(gateway.server.address, default_noreply=False)) as client,
    ):
        assert client.get("price:6") == b"10"
        await schema.run("update items set price = 11")
        assert client.get("price:6") == b"10"
        assert client.delete("price:6")
        assert client.get("price:6") == b"11"
        with pytest.raises(MemcacheServerError, match="read-only"):
            client.set("price:6", b"0")
        changed = settings(schema.url(), "select 0")
        assert "changing store.queries needs a restart" in gateway.reload(changed)


async def test_a_gateway_with_a_bad_query_does_not_start(schema, tmp_path):
    (config := tmp_path / "a.toml").write_text(settings(schema.url()))
    command = [*MICROFUGE, "serve", "--config", config, "--listen", "127.0.0.1:0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode
    [line] = done.stderr.splitlines()
    assert """the query for 'price:': relation "items" does not exist""" in line


def test_check_lists_the_queries_and_refuses_what_it_can_without_a_server(tmp_path):
    def checked(text):
        (config := tmp_path / "a.toml").write_text(text)
        return CliRunner().invoke(check, [str(config)], catch_exceptions=False).output

    assert "when the gateway starts: 'price:'" in checked(settings("postgresql://db/shop"))
    with pytest.raises(SettingsError, match="needs a postgresql:// store"):
        checked(settings("redis://db"))
    with pytest.raises(SettingsError, match="price:: must be a query"):
        checked(settings("postgresql://db/shop", " "))
