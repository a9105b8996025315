"""How a data folder becomes a node. Each step can be repeated after a crash.

The folder gets a random name, so an emptied disk comes back as a stranger and is never believed
to be in sync. Only the first node may bring records: its folder is then the whole store.
"""

import asyncio
import contextlib
import logging
import re
import secrets
import shutil
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from microfuge.core.errors import StoreError
from microfuge.dataserver.cluster import recovery, state
from microfuge.dataserver.cluster.etcd.client import Etcd, Put, created_at
from microfuge.dataserver.cluster.replication.handshake import Identity
from microfuge.dataserver.cluster.replication.storage import holds_records
from microfuge.dataserver.cluster.state import ClusterMap, Founder
from microfuge.dataserver.cluster.tasks import RETRY_SECONDS, wait_for
from microfuge.dataserver.storage.database import Database
from microfuge.dataserver.storage.folder import (
    CLUSTER,
    SPLIT,
    DataFolder,
    replace_durably,
    write_durably,
)

NODE, TRASH = "NODE", "TRASH"

log = logging.getLogger(__name__)


async def enrol(etcd: Etcd, paths: Sequence[Path], tenants: Collection[str]) -> Identity:
    with contextlib.ExitStack() as locked:
        for path in paths:
            locked.callback(DataFolder(path, in_cluster=True).close)
        try:
            _check_complete(paths[0], tenants)
            leftovers = await asyncio.to_thread(_leftovers, paths, tenants)
            identity = await _enrol(etcd, paths)
            for folder in leftovers:
                await asyncio.to_thread(_delete, folder)
            return identity
        except OSError as error:
            raise StoreError(f"cannot use {error.filename}: {error.strerror}") from None


async def _enrol(etcd: Etcd, paths: Sequence[Path]) -> Identity:
    node = _name(paths[0] / NODE)
    current = await _wait_for_map(etcd)
    stamp = f"microfuge-cluster 1 {current.cluster} {node}\n"
    for path in paths:
        if (path / CLUSTER).exists() and (path / CLUSTER).read_text(errors="replace") != stamp:
            raise StoreError(
                f"the data folder {path} belongs to another cluster or node; if etcd has lost"
                " its state, see microfuge cluster recover"
            )
    if fresh := [path for path in paths if not (path / CLUSTER).exists()]:
        has_records = await asyncio.to_thread(_has_records, _tenant_folders(fresh))
        claim = Founder(node=node, has_records=has_records)
        if not await wait_for(partial(_is_first, etcd, claim)) and claim.has_records:
            raise StoreError(
                f"the data folder {fresh[0]} holds records, so it can only be a cluster's first"
                " node: back it up and restore it into the cluster, or use an empty folder"
            )
        for path in fresh:
            write_durably(path / CLUSTER, stamp)
    return Identity(node, current.cluster, len(current.partitions))


def _check_complete(path: Path, tenants: Collection[str]) -> None:
    """A node that had lost a LevelDB and kept its name would be believed, and erase the others."""
    if not ((path / CLUSTER).exists() and (saved := recovery.saved_in(path))):
        return
    known = [name for name in saved.tenants if name in tenants]
    missing = [name for name in known if not (path / "tenants" / name / "CURRENT").exists()]
    if missing or not any(path.glob("tenants/*/CURRENT")):
        whose = f"the tenant {missing[0]}" if missing else "every tenant"
        raise StoreError(
            f"the data folder {path} has lost the LevelDB of {whose}: put it back, or empty the"
            " whole folder, so that it joins as a new node"
        )


def _leftovers(paths: Sequence[Path], tenants: Collection[str]) -> list[Path]:
    """The folders of removed tenants. One with records would be left out of copies, and lost."""
    folders = [each for each in _tenant_folders(paths) if each.name not in tenants]
    for folder in folders:
        is_database = (folder / "CURRENT").exists()
        is_half = len(paths) == 1 and (folder / SPLIT).exists()
        if not is_database or is_half or _has_records([folder]):
            raise StoreError(
                f"the settings lack the tenant {folder.name}: add it, or delete {folder}"
            )
    return folders


def _delete(folder: Path) -> None:
    """It leaves tenants/ in one step, since part of a LevelDB may show deleted records."""
    trash = folder.parent.with_name(TRASH)
    shutil.rmtree(trash, ignore_errors=True)
    replace_durably(folder, trash)
    shutil.rmtree(trash)
    log.info("deleted the empty folder of the removed tenant %s", folder.name)


def _tenant_folders(paths: Sequence[Path]) -> list[Path]:
    return [folder for path in paths for folder in path.glob("tenants/*/")]


def _name(file: Path) -> str:
    if not file.exists():
        write_durably(file, f"microfuge-node 1 {secrets.token_hex(6)}\n")
    if match := re.fullmatch(rb"microfuge-node 1 ([0-9a-f]{12})\s*", file.read_bytes()):
        return match[1].decode()
    raise StoreError(f"{file} is damaged, or has a version that this MicroFuge cannot read")


def _has_records(folders: Sequence[Path]) -> bool:
    for folder in folders:
        with contextlib.closing(Database(folder)) as database:
            if holds_records(database):
                return True
    return False


async def _wait_for_map(etcd: Etcd) -> ClusterMap:
    said = False
    while True:
        entries, _ = await wait_for(partial(etcd.read, state.MAP))
        if current := ClusterMap.at(state.MAP, entries):
            return current
        if not said:
            log.info("waiting for microfuge controller to create the cluster")
        said = True
        await asyncio.sleep(RETRY_SECONDS)


async def _is_first(etcd: Etcd, claim: Founder) -> bool:
    await etcd.commit({state.FOUNDER: Put(claim.encode())}, [created_at(state.FOUNDER, 0)])
    return Founder.at(state.FOUNDER, (await etcd.read(state.FOUNDER))[0]) == claim
