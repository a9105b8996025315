"""`microfuge backup` and `microfuge restore`."""

from pathlib import Path

import click
import uvloop

from microfuge.core.errors import SettingsError, StoreError
from microfuge.stores import open_store
from microfuge.stores.dataserver import backup as backups
from microfuge.stores.dataserver.cluster import ClusterStore
from microfuge.stores.dataserver.standalone import DataServerStore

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
    store, skipped = open_store(url), 0
    if not isinstance(store, DataServerStore | ClusterStore):
        raise SettingsError("a backup is taken from a dataserver:// or dataserver+etcd:// URL")

    def skip(key: bytes) -> None:
        nonlocal skipped
        if (skipped := skipped + 1) <= SHOWN_KEYS:
            click.echo(f"cannot read the key {key!r}", err=True)

    async def run() -> int:
        async with store:
            return await backups.back_up(store, file, skip)

    click.echo(f"Saved {_records(uvloop.run(run()))} to {file}.")
    if skipped:
        raise StoreError(f"the backup lacks {_records(skipped)} that could not be read")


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
