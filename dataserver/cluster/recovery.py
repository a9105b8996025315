"""Each node keeps the latest map in its folder, so that a cluster can outlive its etcd.

A snapshot of etcd would not do: it may call a replica in sync that has since missed writes. Nor
does a higher serial prove that a map is newer, since a controller goes on counting from a snapshot.
So a map lists the terms that led to it. A controller begins a term whenever the map that it reads
is not the one that it last wrote, and so two histories never share a term past the point where
they part.
"""

import itertools
import logging
import secrets
from collections.abc import Sequence
from pathlib import Path

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.files import read_text
from microfuge.dataserver.cluster import state
from microfuge.dataserver.cluster.etcd.client import Etcd, Put, unchanged_since
from microfuge.dataserver.cluster.state import ClusterMap, Document, Founder, Registration, Term
from microfuge.dataserver.storage.folder import write_durably

MAP_FILE = "MAP"
MAX_TERMS = 32
ADVICE = (
    "stop the controllers and the nodes, and run microfuge cluster recover with every node's"
    f" {MAP_FILE} file"
)

log = logging.getLogger(__name__)


class SavedMap(Document):
    node: str
    map: ClusterMap
    tenants: tuple[str, ...] = ()
    """Those that had a LevelDB here, so that a missing one is not taken for an empty one."""


def save(folder: Path, saved: SavedMap) -> None:
    try:
        write_durably(folder / MAP_FILE, saved.model_dump_json())
    except OSError as error:
        raise StoreError(f"cannot save the map in {folder}: {error.strerror}") from None


def saved_in(folder: Path) -> SavedMap | None:
    try:
        return _load(folder / MAP_FILE) if (folder / MAP_FILE).exists() else None
    except SettingsError as error:
        log.warning("%s, so this node cannot tell whether etcd has gone back", error)
        return None


def successor_of(old: ClusterMap, new_term: bool, recovered: bool = False) -> ClusterMap:
    """The same map with the next serial."""
    begun = [Term(secrets.token_hex(4), old.serial + 1, recovered)] if new_term else []
    terms = (*old.terms, *begun)[-MAX_TERMS:]
    return old.model_copy(update={"serial": old.serial + 1, "terms": terms})


def descends_from(new: ClusterMap, old: ClusterMap) -> bool:
    """Whether `new` is `old` or came of it. Without terms to go by, the numbers decide."""
    pairs = zip(new.partitions, old.partitions, strict=True)
    if new.serial < old.serial or any(after.epoch < before.epoch for after, before in pairs):
        return False
    if not (old.terms and new.terms) or new.terms[0].first_serial > old.serial:
        return True
    for term, following in itertools.zip_longest(new.terms, new.terms[1:]):
        if term == old.terms[-1]:
            return following is None or old.serial < following.first_serial
    return False


def was_recovered_without(new: ClusterMap, old: ClusterMap) -> bool:
    return any(term.recovered and term not in old.terms for term in new.terms)


async def recover(etcd: Etcd, files: Sequence[Path]) -> tuple[ClusterMap, set[str]]:
    """Put the newest of these maps into etcd. Return it, and its live nodes that gave no file."""
    saved = {file: _load(file) for file in files}
    newest = _newest(saved)
    entries, revision = await etcd.read("", before=state.REPORTS)
    if state.CONTROLLER in entries or any(name.startswith(state.MEMBERS) for name in entries):
        raise StoreError("stop the cluster's controllers and nodes first, and let their leases end")
    there = ClusterMap.at(state.MAP, entries)
    if there and there.nodes and not _is_superseded(there, newest):
        raise StoreError("etcd already has a map with nodes, and these files have no newer one")
    recovered = successor_of(newest, new_term=True, recovered=True)
    # Whoever sees the map finds its nodes there, and no room for a first node with other records.
    steps: list[tuple[str, Document | None]] = [(state.DRAINING, None), (state.NODES, None)]
    steps += [
        (state.NODES + node, Registration(address=info.address))
        for node, info in newest.nodes.items()
    ]
    steps += [(state.FOUNDER, Founder(node="", has_records=True)), (state.MAP, recovered)]
    for name, value in steps:
        change = {name: Put(value.encode()) if value else None}
        if not await etcd.commit(change, [unchanged_since(state.MAP, revision)]):
            raise StoreError("a controller has started meanwhile: stop it, and try again")
    up = {node for node, info in newest.nodes.items() if info.up}
    return newest, up - {each.node for each in saved.values()}


def _newest(saved: dict[Path, SavedMap]) -> ClusterMap:
    if len({each.map.cluster for each in saved.values()}) > 1:
        raise SettingsError("the files are from different clusters")
    first = max(saved, key=lambda file: saved[file].map.serial)
    newest = saved[first].map
    if others := [str(file) for file, x in saved.items() if not descends_from(newest, x.map)]:
        raise SettingsError(
            f"{first} is from another history than {', '.join(others)}. One side has followed a"
            " restored etcd: delete its files, which gives up the writes that it took since"
        )
    return newest


def _is_superseded(there: ClusterMap, newest: ClusterMap) -> bool:
    is_ours = there.cluster == newest.cluster
    return is_ours and bool(there.disputed_by or not descends_from(there, newest))


def _load(file: Path) -> SavedMap:
    try:
        return SavedMap.decode(read_text(file).encode())
    except StoreError:
        raise SettingsError(f"{file} is not a {MAP_FILE} file of version {state.VERSION}") from None
