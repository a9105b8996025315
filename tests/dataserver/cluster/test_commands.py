import asyncio
import json
import re
import signal
import subprocess

import pytest

from microfuge.bench.scenarios.cluster.harness import Cluster
from microfuge.clients import open_store
from microfuge.core.record import Record
from tests.support.processes import MICROFUGE


async def command(*words, stdin=subprocess.DEVNULL):
    done = await asyncio.to_thread(
        subprocess.run, [*MICROFUGE, *map(str, words)], stdin=stdin, capture_output=True, text=True
    )
    return done.returncode, done.stdout + done.stderr


def is_divided(survey):
    """The parts follow the replicas, which need not lie evenly if the nodes joined in turn."""
    parts = [each.tenants["shop"].reserved_gets for each in survey.shares.values()]
    return len(parts) == 3 and min(parts) > 0 and sum(parts) == pytest.approx(100, abs=0.4)


async def test_an_operator_looks_at_a_cluster_backs_it_up_and_retires_a_node(tmp_path):
    cluster = Cluster(
        tmp_path, {"tenants.shop": {"weight": 3, "reserved_gets": 100, "reserved_puts": 200}}
    )
    cluster.add_controller("--replicas", 2, "--partitions", 6)
    for _ in range(3):
        cluster.add_node()
    etcd = "--etcd", f"http://{cluster.etcd_address}"
    async with cluster.running(), open_store(cluster.url("shop")) as store:
        await store.put(b"k", b"v")
        await cluster.until(is_divided, "share")
        code, text = await command("cluster", "status", *etcd, "--all")
        assert code == 0
        assert "6 partitions of 2 replicas: 6 whole." in text
        assert all(str(address) in text for address in cluster.addresses)
        assert text.count("\nshop ") == 4
        assert re.search(r"\nshop +all +100.0% +3 +100 +200 ", text), text

        code, text = await command("cluster", "drain", *etcd, cluster.addresses[0])
        assert (code, "can be stopped" in text) == (0, True), text
        code, text = await command("cluster", "drain", *etcd, cluster.addresses[1])
        assert (code, "would leave 1 nodes for 2 replicas" in text) == (1, True), text
        cluster.nodes[0].signal(signal.SIGTERM)
        await cluster.until(lambda survey: len(survey.map.nodes) == 2, "forget the node")
        found = json.loads((await command("cluster", "status", *etcd, "--json"))[1])
        assert [node["replicas"] for node in found["nodes"].values()] == [6, 6]
        assert await store.get(b"k") == Record(b"v")
        code, text = await command("backup", "--store", cluster.url("shop"), tmp_path / "backup")
        assert text.startswith("Saved 1 record")
    assert not [log for log in tmp_path.glob("*.log") if "Traceback" in log.read_text()]
