"""Each node keeps the latest map in its folder, so that a cluster can outlive its etcd.

A snapshot of etcd would not do: it may call a replica in sync that has since missed writes.
"""

from collections.abc import Sequence
from pathlib import Path

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.files import read_text
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Etcd, Put, unchanged_since
from microfuge.dataserver.cluster.state import ClusterMap, Document, Founder, Registration
from microfuge.dataserver.storage.folder import write_durably

MAP_FILE = "MAP"


class SavedMap(Document):
    node: str
    map: ClusterMap


def save(folder: Path, node: str, current: ClusterMap) -> None:
    try:
        write_durably(folder / MAP_FILE, SavedMap(node=node, map=current).model_dump_json())
    except OSError as error:
        raise StoreError(f"cannot save the map in {folder}: {error.strerror}") from None


async def recover(etcd: Etcd, files: Sequence[Path]) -> tuple[ClusterMap, set[str]]:
    """Put the newest of these maps into etcd. Return it, and its live nodes that gave no file."""
    saved = [_load(file) for file in files]
    if len({each.map.cluster for each in saved}) > 1:
        raise SettingsError("the files are from different clusters")
    newest = max((each.map for each in saved), key=lambda each: each.serial)
    entries, revision = await etcd.read("")
    if state.CONTROLLER in entries or any(name.startswith(state.MEMBERS) for name in entries):
        raise StoreError("stop the cluster's controllers and nodes first")
    if (there := ClusterMap.at(state.MAP, entries)) and there.nodes:
        raise StoreError("etcd already has a map with nodes: recover into an empty etcd")
    # Whoever sees the map finds its nodes there, and no room for a first node with other records.
    steps: list[tuple[str, Document]] = [
        (state.NODES + node, Registration(address=info.address))
        for node, info in newest.nodes.items()
    ]
    steps += [(state.FOUNDER, Founder(node="", has_records=True)), (state.MAP, newest)]
    for name, value in steps:
        if not await etcd.commit(
            {name: Put(value.encode())}, [unchanged_since(state.MAP, revision)]
        ):
            raise StoreError("a controller has started meanwhile: stop it, and try again")
    up = {node for node, info in newest.nodes.items() if info.up}
    return newest, up - {each.node for each in saved}


def _load(file: Path) -> SavedMap:
    try:
        return SavedMap.decode(read_text(file).encode())
    except StoreError:
        raise SettingsError(f"{file} is not a {MAP_FILE} file of version {state.VERSION}") from None
