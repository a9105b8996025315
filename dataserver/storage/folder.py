"""The data folder, which one process holds at a time.

FORMAT            "microfuge-data 1"
profile.json      the device's speed, if it was calibrated
NODE CLUSTER MAP  in a cluster: its name, the cluster's, and the latest map
tenants/<name>/   one LevelDB for each tenant, with a file SPLIT if another folder has part of it
"""

import fcntl
import os
import re
import weakref
from pathlib import Path

from microfuge.core.errors import SettingsError, StoreError
from microfuge.core.tenants import TENANT_NAME

VERSION = 1
PROFILE = "profile.json"
SPLIT = "SPLIT"
CLUSTER = "CLUSTER"

_MARKER = "FORMAT"
_DRAFT = f"{_MARKER}.new"


class DataFolder:
    """Locks a data folder, creating it if it is missing or empty. Every method blocks."""

    def __init__(self, path: Path, in_cluster: bool = False) -> None:
        self.path = path
        try:
            _make_folder(path)
            descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise self._unusable(error) from error
        self._unlock = weakref.finalize(self, os.close, descriptor)
        try:
            self._claim(descriptor)
            if not in_cluster and (path / CLUSTER).exists():
                raise StoreError(
                    f"the data folder {path} is a node of a cluster: use microfuge dataserver"
                    " with --etcd"
                )
        except BaseException:
            self.close()
            raise

    def tenant(self, name: str, *, whole: bool = True) -> Path:
        """Return the place of a tenant's LevelDB, creating it if it is missing."""
        if not TENANT_NAME.fullmatch(name):
            raise SettingsError(
                f"the tenant name {name!r} must be 1 to 64 letters, digits, '_', '.' or '-',"
                " and not start with '.' or '-'"
            )
        path = self.path / "tenants" / name
        try:
            _make_folder(path)
        except OSError as error:
            raise self._unusable(error) from error
        if whole and (path / SPLIT).exists():
            raise StoreError(
                f"only part of the tenant {name} is in {self.path}: use microfuge dataserver with"
                " both its --data-dir and its --slow-dir"
            )
        return path

    def close(self) -> None:
        self._unlock()

    def _claim(self, descriptor: int) -> None:
        try:
            # Locking the folder itself leaves no file behind in one that turns out not to be ours.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if {entry.name for entry in self.path.iterdir()} <= {_DRAFT, PROFILE, "lost+found"}:
                write_durably(self.path / _MARKER, f"microfuge-data {VERSION}\n")
            self._check_marker()
        except BlockingIOError:
            raise StoreError(f"the data folder {self.path} is in use by another process") from None
        except OSError as error:
            raise self._unusable(error) from error

    def _check_marker(self) -> None:
        marker = self.path / _MARKER
        text = marker.read_bytes() if marker.is_file() else b""
        match = re.fullmatch(rb"microfuge-data (\d{1,9})\s*", text)
        if not match:
            raise StoreError(f"{self.path} is not empty and is not a MicroFuge data folder")
        if int(match[1]) != VERSION:
            raise StoreError(
                f"the data folder {self.path} has format version {int(match[1])},"
                f" and this MicroFuge reads version {VERSION}"
            )

    def _unusable(self, error: OSError) -> StoreError:
        return StoreError(f"cannot use the data folder {self.path}: {error.strerror}")


def write_durably(path: Path, text: str) -> None:
    """After a crash, the file is as it was or is whole."""
    draft = path.with_name(f"{path.name}.new")
    draft.write_text(text)
    replace_durably(draft, path)


def replace_durably(draft: Path, path: Path) -> None:
    _sync(draft)
    draft.replace(path)
    _sync(path.parent)


def remove_durably(path: Path) -> None:
    path.unlink(missing_ok=True)
    _sync(path.parent)


def _make_folder(path: Path) -> None:
    # A synced write survives a power cut only if the entries of the folders above it do.
    if not path.exists():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
