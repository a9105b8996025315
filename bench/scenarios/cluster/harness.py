"""etcd, controllers and nodes, each a process on loopback that can be killed and started again."""

import asyncio
import contextlib
import os
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from microfuge.bench.scenarios.dataserver.harness import toml_lines
from microfuge.bench.scenarios.harness import processes
from microfuge.core.errors import MicroFugeError, StoreError
from microfuge.core.units import Address
from microfuge.dataserver.cluster.controller.admin import Survey
from microfuge.dataserver.cluster.etcd.client import Etcd
from microfuge.dataserver.cluster.etcd.url import EtcdPlace

SETTLE_SECONDS = 60.0

Tables = Mapping[str, Mapping[str, Any]]


class Process:
    def __init__(
        self, name: str, command: Sequence[object], is_ready: Callable[[], Awaitable[bool]]
    ) -> None:
        self.name = name
        self.pid = 0
        self.command = command
        self._is_ready = is_ready
        self._running = contextlib.AsyncExitStack()

    async def start(self, log: Path | None = None) -> None:
        run = processes.running(self.name, self.command, self._is_ready, may_die=True, log_file=log)
        self.pid = await self._running.enter_async_context(run)

    def signal(self, number: int) -> None:
        if self.pid:
            os.kill(self.pid, number)

    async def kill(self) -> None:
        self.pid = 0
        await self._running.aclose()


def etcd_process(folder: Path, address: Address, *flags: str) -> Process:
    async def is_ready() -> bool:
        async with Etcd(EtcdPlace((address,))) as etcd:
            with contextlib.suppress(StoreError):
                return bool(await etcd.read(""))
        return False

    return Process("etcd", processes.etcd_command(folder, f"http://{address}", *flags), is_ready)


class Cluster:
    """`tables` are settings, such as `{"tenants.shop": {"weight": 2}}`. `url` opens any tenant."""

    def __init__(
        self, folder: Path, tables: Tables, program: Sequence[str] = processes.MICROFUGE
    ) -> None:
        self.folder = folder
        self.etcd_address = processes.free_address()
        self.etcd = etcd_process(folder / "etcd", self.etcd_address)
        self.client = Etcd(EtcdPlace((self.etcd_address,)))
        self.nodes: list[Process] = []
        self.addresses: list[Address] = []
        self.controllers: list[Process] = []
        self.config = folder / "cluster.toml"
        self._program = program
        self._token, self._node_token = secrets.token_hex(16), secrets.token_hex(16)
        self.configure(tables)

    def configure(self, tables: Tables) -> None:
        """Write the settings. A process reads them when it starts, or on SIGHUP."""
        merged: dict[str, dict[str, Any]] = {
            "cluster": {"etcd": f"http://{self.etcd_address}", "token": self._node_token},
            "dataserver": {"token": self._token},
        }
        for name, table in tables.items():
            own = {"token": secrets.token_hex(16)} if name.startswith("tenants.") else {}
            merged[name] = merged.get(name, own) | dict(table)
        self.config.write_text("\n".join(toml_lines(merged)))

    def url(self, tenant: str = "default") -> str:
        return f"dataserver+etcd://{tenant}:{self._token}@{self.etcd_address}"

    def add_controller(self, *flags: object) -> Process:
        command = [*self._program, "controller", "--config", self.config, *flags]
        self.controllers.append(Process(f"controller{len(self.controllers)}", command, _at_once))
        return self.controllers[-1]

    def add_node(self, *flags: object, address: Address | None = None) -> Process:
        name, address = f"node{len(self.nodes)}", address or processes.free_address()
        command = [*self._program, "dataserver", "--config", self.config, *flags]
        command += ["--listen", address, "--data-dir", self.folder / name]
        self.nodes.append(Process(name, command, partial(processes.accepts, address)))
        self.addresses.append(address)
        return self.nodes[-1]

    async def start(self, *some: Process) -> None:
        async with asyncio.TaskGroup() as group:
            for each in some:
                group.create_task(each.start(self.folder / f"{each.name}.log"))

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator["Cluster"]:
        """Start all that has been added, and wait until every partition is in place."""
        try:
            async with self.client:
                await self.start(self.etcd, *self.controllers, *self.nodes)
                await self.settled()
                yield self
        finally:
            for each in (*self.nodes, *self.controllers, self.etcd):
                await each.kill()

    async def until(
        self, condition: Callable[[Survey], object], what: str, brief: bool = False
    ) -> Survey:
        try:
            async with asyncio.timeout(SETTLE_SECONDS):
                while True:
                    with contextlib.suppress(StoreError):
                        if condition(survey := await Survey.of(self.client, brief)):
                            return survey
                    await asyncio.sleep(0.05)
        except TimeoutError:
            raise MicroFugeError(f"the cluster did not {what} in {SETTLE_SECONDS:g} s") from None

    async def settled(self) -> Survey:
        count = sum(bool(node.pid) for node in self.nodes)
        return await self.until(lambda survey: survey.is_settled(count), "settle")


async def _at_once() -> bool:
    return True
