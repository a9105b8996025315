"""`microfuge backup` and `microfuge restore`."""

from pathlib import Path

import click
import uvloop

from microfuge.core.errors import SettingsError, StoreError
from microfuge.stores import open_store
from microfuge.stores.dataserver import backup as backups
from microfuge.stores.dataserver.cluster import ClusterStore
from microfuge.stores.dataserver.standalone import DataServerStore, UnreadableRange

SHOWN_KEYS = 20

_store_option = click.option(
    "--store",
    "url",
    envvar="MICROFUGE_STORE",
    default="dataserver://127.0.0.1:11300",
    show_default=True,
    metavar="URL",
    help="dataserver://TENANT:TOKEN@HOST:PORT. MICROFUGE_STORE keeps the token out of ps.",
)
_file_argument = click.argument("file", type=click.Path(path_type=Path, dir_okay=False))


@click.command()
@_store_option
@_file_argument
def backup(url: str, file: Path) -> None:
    """Save one tenant of a running dataserver to FILE."""
    store, skipped = open_store(url), _Skipped()
    if not isinstance(store, DataServerStore | ClusterStore):
        raise SettingsError("a backup is taken from a dataserver:// or dataserver+etcd:// URL")

    async def run() -> int:
        async with store:
            return await backups.back_up(store, file, skipped.add)

    click.echo(f"Saved {_records(uvloop.run(run()))} to {file}.")
    skipped.report()


class _Skipped:
    """What a backup could not read: single records, and ranges of keys in damaged files."""

    def __init__(self) -> None:
        self._records = self._ranges = 0
        self._keys: list[bytes] = []
        self._bounds: list[tuple[bytes, bytes | None]] = []
        self._stop: bytes | None = None

    def add(self, key: bytes) -> None:
        if not isinstance(key, UnreadableRange):
            self._records += 1
            self._keys = [*self._keys, key][:SHOWN_KEYS]
            return
        # One damaged block comes in pieces, between the keys that other files still have.
        goes_on = self._stop is not None and key in (self._stop, self._stop + b"\0")
        self._ranges, self._stop = self._ranges + (not goes_on), key.stop
        if self._ranges <= SHOWN_KEYS:
            start = self._bounds.pop()[0] if goes_on else bytes(key)
            self._bounds.append((start, key.stop))

    def report(self) -> None:
        for key in self._keys:
            click.echo(f"cannot read the key {key!r}", err=True)
        for start, stop in self._bounds:
            last = start.removesuffix(b"\0")
            begin = f"after {last!r}" if last != start else f"from {start!r}"
            end = "on" if stop is None else f"and before {stop!r}"
            click.echo(f"a damaged file may hide keys {begin} {end}", err=True)
        lacks = [_records(self._records)] if self._records else []
        if self._ranges:
            lacks.append("1 range of keys" if self._ranges == 1 else f"{self._ranges:,} ranges")
        if lacks:
            raise StoreError(f"the backup lacks {' and '.join(lacks)} that could not be read")


@click.command()
@_store_option
@_file_argument
def restore(url: str, file: Path) -> None:
    """Put the records of a backup into a tenant. Its other keys stay."""

    async def run() -> int:
        async with open_store(url) as store:
            return await backups.restore(store, file)

    click.echo(f"Restored {_records(uvloop.run(run()))} from {file}.")


def _records(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"
