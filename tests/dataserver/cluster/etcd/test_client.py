"""What we assume of etcd, against a real one."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from microfuge.clients import open_store
from microfuge.core.errors import SettingsError, StoreError
from microfuge.dataserver.cluster.etcd.client import (
    Etcd,
    EtcdError,
    Put,
    created_at,
    unchanged_since,
)
from microfuge.dataserver.cluster.etcd.lease import LeasedKey
from microfuge.dataserver.cluster.etcd.mirror import Mirror
from microfuge.dataserver.cluster.etcd.url import parse_etcd_url
from microfuge.dataserver.cluster.tasks import Tasks, wait_for
from tests.support.certificates import self_signed
from tests.support.cluster import Cluster, etcd_server
from tests.support.dataserver import until
from tests.support.processes import free_port
from tests.support.relay import Relay


async def test_a_condition_on_a_prefix_covers_every_key_under_it(cluster):
    etcd = cluster.etcd
    assert await etcd.commit({"x/1": Put(b"1")}, [created_at("x/1", 0), unchanged_since("x/", 0)])
    _, revision = await etcd.read("x/")
    assert await etcd.commit({"x0": Put(b"")}, [unchanged_since("x/", revision)])
    assert await etcd.commit({"x/2": Put(b"2")}, [unchanged_since("x/", revision)])
    assert not await etcd.commit({"x/1": None}, [unchanged_since("x/", revision)])
    assert list((await etcd.read("x/"))[0]) == ["x/1", "x/2"]


async def test_one_who_has_lost_a_key_can_write_nothing_under_it(cluster):
    first, second = (LeasedKey(cluster.etcd, "seat", 30) for _ in range(2))
    assert [await first.take(b"1", {}), await second.take(b"2", {})] == [True, False]
    await cluster.etcd.revoke(first.entry.lease)
    assert await second.take(b"2", {})
    assert not await cluster.etcd.commit({"x": Put(b"")}, [first.still_held])
    assert await cluster.etcd.commit({"x": Put(b"")}, [second.still_held])
    assert [await first.renew(), await second.renew()] == [False, True]


async def test_a_mirror_catches_up_after_a_cut_and_a_compaction(cluster, etcd):
    async with Relay(etcd.port) as relay:
        url = cluster.own["etcd"].replace(str(etcd.port), str(relay.port))
        async with Etcd(parse_etcd_url(url)) as far, Tasks() as tasks:
            tasks.keep((mirror := Mirror(far, "", lambda: None)).follow)
            await cluster.etcd.commit({"old": Put(b"1" * 300_000)})
            await until(lambda: "old" in mirror.entries)
            relay.hold_replies()
            await cluster.etcd.commit({"old": None, "new": Put(b"2")})
            await cluster.etcd.compact(revision := (await cluster.etcd.read(""))[1])
            await cluster.etcd.compact(revision)
            await relay.cut()
            relay.release_replies()
            await until(lambda: list(mirror.entries) == ["new"])
            assert [each async for each in far.watch("", 0, 30)] == []


async def test_a_member_that_is_down_is_passed_over(etcd, monkeypatch):
    monkeypatch.setattr("microfuge.stores.dataserver.cluster.START_SECONDS", 0.1)
    down = f"127.0.0.1:{free_port()}"
    async with Etcd(parse_etcd_url(f"http://{down},127.0.0.1:{etcd.port}/none")) as client:
        assert (await client.read(""))[0] == {}
    with pytest.raises(StoreError, match=f"cannot use etcd at {down}: connection refused"):
        await open_store(f"dataserver+etcd://{down}").open()
    with pytest.raises(StoreError, match="no cluster named none"):
        await open_store(f"dataserver+etcd://127.0.0.1:{etcd.port}/none").open()


async def test_a_cluster_runs_with_tls_and_a_login_throughout(tmp_path):
    cert, key = self_signed(tmp_path)
    with etcd_server(
        "--cert-file", cert, "--key-file", key, "--bcrypt-cost", 4, scheme="https"
    ) as etcd:
        cluster = Cluster(etcd.port, tmp_path)
        url = f"https://%s{cluster.place}?ssl_ca_certs={cert}"
        async with Etcd(parse_etcd_url(url.replace("%s", "", 1))) as root:
            await wait_for(lambda: root.read(""))
            for name in "root", "app":
                await root.call("auth/user/add", {"name": name, "password": "p@ss"})
                await root.call("auth/role/add", {"name": name})
                await root.call("auth/user/grant", {"user": name, "role": name})
            only_the_map = {"permType": "READ"} | root._span("map")
            await root.call("auth/role/grant", {"name": "app", "perm": only_the_map})
            await root.call("auth/enable", {})
            with pytest.raises(EtcdError, match="user name is empty"):
                await wait_for(lambda: root.read(""))
        cluster.own |= {"etcd": url.replace("%s", "root:p%40ss@", 1), "tls_ca": cert}
        cluster.etcd = Etcd(parse_etcd_url(cluster.own["etcd"]))
        options = f"?ssl_ca_certs={cert}&etcd_ssl_ca_certs={cert}&etcd_user=app&etcd_password="
        async with cluster:
            await cluster.start(nodes=2, server={"tls_cert": cert, "tls_key": key})
            async with open_store(f"{cluster.url()}{options}p%40ss") as store:
                await store.put(b"k", b"v")
                assert len(store.read_nodes(b"k")) == 2
                await cluster.stop(cluster.nodes["n0"])
                await until(lambda: len(store.read_nodes(b"k")) == 1)
            with pytest.raises(StoreError, match="authentication failed") as caught:
                await open_store(f"{cluster.url()}{options}hunter2").open()
            assert "hunter2" not in str(caught.value)
            cluster.etcd._token = "expired.1"
            assert await cluster.etcd.commit({"x": Put(b"")})


async def turn_on_logins(client):
    await client.call("auth/user/add", {"name": "root", "password": "p"})
    await client.call("auth/role/add", {"name": "root"})
    await client.call("auth/user/grant", {"user": "root", "role": "root"})
    await client.call("auth/enable", {})


async def test_a_login_works_before_and_after_etcd_begins_to_ask_for_it():
    with etcd_server("--bcrypt-cost", 4) as etcd:
        async with Etcd(parse_etcd_url(f"http://root:p@127.0.0.1:{etcd.port}")) as client:
            await wait_for(lambda: client.read(""))
            await turn_on_logins(client)
            assert await client.commit({"x": Put(b"")})


async def test_an_etcd_without_its_gateway_is_named_as_such():
    with etcd_server("--enable-grpc-gateway=false") as etcd:
        async with Etcd(parse_etcd_url(f"http://127.0.0.1:{etcd.port}")) as client:
            with pytest.raises(EtcdError, match="enable-grpc-gateway: true"):
                await client.read("", 30)


async def test_a_certificate_that_the_gateway_refuses_is_named_as_such(tmp_path):
    cert, key = self_signed(tmp_path)
    flags = "--cert-file", cert, "--key-file", key, "--client-cert-auth", "--trusted-ca-file", cert
    options = f"ssl_ca_certs={cert}&ssl_certfile={cert}&ssl_keyfile={key}"
    with etcd_server(*flags, "--bcrypt-cost", 4, scheme="https") as etcd:
        async with Etcd(parse_etcd_url(f"https://127.0.0.1:{etcd.port}?{options}")) as client:
            await wait_for(lambda: client.read(""))
            await turn_on_logins(client)
            with pytest.raises(EtcdError, match="has a common name"):
                await wait_for(lambda: client.read(""))


async def test_a_put_under_a_lease_that_has_ended_fails_as_a_condition_does(cluster):
    await cluster.etcd.revoke(lease := await cluster.etcd.grant(30))
    assert not await cluster.etcd.commit({"x": Put(b"", lease), "y": Put(b"")})
    assert (await cluster.etcd.read(""))[0] == {}


async def test_a_read_needs_no_paging_past_grpcs_usual_limit(cluster):
    for number in range(5):
        await cluster.etcd.commit({f"x/{number}": Put(bytes(1 << 20))})
    assert len((await cluster.etcd.read("x/", 30))[0]) == 5


@pytest.mark.parametrize(
    ("code", "message", "may_pass"),
    [
        (8, "etcdserver: too many requests", True),
        (2, "context deadline exceeded", True),
        (1, "grpc: the client connection is closing", True),
        (8, "etcdserver: mvcc: database space exceeded", False),
    ],
)
def test_a_busy_member_is_waited_for_and_a_full_one_is_not(code, message, may_pass):
    with pytest.raises(EtcdError) as caught:
        Etcd(parse_etcd_url("http://127.0.0.1"))._checked({"message": message, "code": code})
    assert caught.value.may_pass == may_pass


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("localhost:2379", "SCHEME://HOST:PORT"),
        ("grpc://localhost", "http:// or https://"),
        ("http://u:hunter2/x@localhost", "percent-encode"),
        ("http://localhost:0", "bad host or port"),
        ("http://localhost,", "bad host or port"),
        ("http://localhost/a/b", "cluster's name"),
        ("http://localhost?ssl_ca_certs=x", "only an https"),
        ("https://localhost?ssl_ca_certs=/nowhere", "not readable PEM"),
    ],
)
def test_a_bad_url_is_refused_without_being_quoted(url, cause):
    with pytest.raises(SettingsError, match=cause) as caught:
        parse_etcd_url(url)
    assert "hunter2" not in str(caught.value)


@given(st.text("a1:/@[],.?=&%é ", max_size=20))
def test_any_url_is_parsed_or_refused(text):
    with contextlib.suppress(SettingsError):
        assert all(host and port for host, port in parse_etcd_url(f"http://{text}").hosts)
