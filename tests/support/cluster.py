"""A real etcd, with a cluster's controllers and nodes in the test's own event loop."""

import asyncio
import contextlib
import itertools
import tempfile
from pathlib import Path

from microfuge.bench.scenarios.harness.processes import etcd_command
from microfuge.clients import open_store
from microfuge.core.errors import StoreError
from microfuge.core.settings import Settings
from microfuge.dataserver.cluster.controller.admin import Survey
from microfuge.dataserver.cluster.controller.controller import Controller
from microfuge.dataserver.cluster.etcd.client import Etcd
from microfuge.dataserver.cluster.etcd.url import parse_etcd_url
from microfuge.dataserver.cluster.node.server import ClusterServer
from tests.support.processes import free_port, running

_names = itertools.count()


@contextlib.contextmanager
def etcd_server(*flags, scheme="http"):
    port, quick = free_port(), ("--heartbeat-interval", 20, "--election-timeout", 100)
    with tempfile.TemporaryDirectory() as folder:
        command = etcd_command(Path(folder, "data"), f"{scheme}://127.0.0.1:{port}", *quick, *flags)
        with running(command, port) as server:
            yield server


class Cluster:
    """`async with Cluster(etcd.port, tmp_path) as cluster: await cluster.start(nodes=3)`.

    Each has a name of its own, so that tests can share an etcd. `tenants` maps names to settings,
    and each one's token is `secret-` and its name. `own` is the [cluster] table.
    """

    def __init__(self, etcd_port, folder, tenants=None, **own):
        self.place = f"127.0.0.1:{etcd_port}/test{next(_names)}"
        self.folder = folder
        self.tenants = tenants or {"a": {}}
        self.own = {"etcd": f"http://{self.place}", "token": "nodes", "partitions": 8}
        self.own |= {"lease": "30s"} | own  # These nodes stop in good order, or not at all.
        self.etcd = Etcd(parse_etcd_url(self.own["etcd"]))
        self.nodes = {}
        """Those running, by the name of their folder."""
        self._running = []

    async def __aenter__(self):
        await self.etcd.__aenter__()
        return self

    async def __aexit__(self, *exc_info):
        controllers = [each for each in self._running if isinstance(each, Controller)]
        await asyncio.gather(*(self.stop(x) for x in self._running if x not in controllers))
        await asyncio.gather(*map(self.stop, controllers))
        await self.etcd.__aexit__()

    def settings(self, tenants=None, **tables):
        tenants = {
            name: {"token": f"secret-{name}"} | each
            for name, each in (tenants or self.tenants).items()
        }
        tables["cluster"] = self.own | tables.get("cluster", {})
        return Settings.model_validate(tables | {"tenants": tenants})

    async def start(self, nodes=3, **tables):
        """Start a controller and nodes named n0, n1 and so on, and let them settle."""
        self.controller = await self.add_controller()
        await asyncio.gather(*(self.add_node(f"n{n}", **tables) for n in range(nodes)))
        return await self.settled()

    async def add_controller(self, **tables):
        return await self._run(Controller(self.settings(**tables)))

    async def add_node(self, name, **tables):
        own = {"listen": "127.0.0.1:0", "data_dir": str(self.folder / name)}
        tables["dataserver"] = own | tables.get("dataserver", {})
        self.nodes[name] = await self._run(ClusterServer(self.settings(**tables)))
        return self.nodes[name]

    async def stop(self, server):
        self._running = [each for each in self._running if each is not server]
        self.nodes = {name: each for name, each in self.nodes.items() if each is not server}
        await server.__aexit__(None, None, None)

    def url(self, tenant="a"):
        return f"dataserver+etcd://{tenant}:secret-{tenant}@{self.place}"

    async def store(self, tenant="a"):
        """It is closed with the cluster."""
        return await self._run(open_store(self.url(tenant)))

    def node(self, name):
        """By its name in the map."""
        return next(each for each in self.nodes.values() if each.identity.node == name)

    async def until(self, condition):
        async with asyncio.timeout(40):
            while True:
                with contextlib.suppress(StoreError):
                    if condition(survey := await Survey.of(self.etcd)):
                        return survey
                await asyncio.sleep(0.01)

    async def settled(self):
        def known_to_all(survey):
            return all(n.replicas.partitions == survey.map.partitions for n in self.nodes.values())

        return await self.until(lambda s: s.is_settled(len(self.nodes)) and known_to_all(s))

    async def _run(self, server):
        await server.__aenter__()
        self._running.append(server)
        return server
