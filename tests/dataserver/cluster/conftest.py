import logging

import pytest

from microfuge.dataserver.cluster import state
from tests.support.cluster import Cluster, etcd_server


@pytest.fixture(scope="package")
def etcd():
    with etcd_server() as server:
        yield server


@pytest.fixture
async def cluster(etcd, tmp_path, caplog, monkeypatch):
    # Or on a busy machine, followers would now and then pass reads on to the primary.
    monkeypatch.setattr(state, "READ_SECONDS", 30)
    async with Cluster(etcd.port, tmp_path, {"a": {}, "b": {}}) as cluster:
        yield cluster
    bugs = [each for each in caplog.get_records("call") if each.levelno >= logging.ERROR]
    assert not [each for each in bugs if each.exc_info or each.name == "asyncio"]
