"""memcached's password file: `user:password`, one to a line."""

from pathlib import Path

from microfuge.core.errors import SettingsError
from microfuge.core.files import read_text

MAX_LINE_BYTES = 1000


def read_users(path: Path) -> list[bytes]:
    """Return `USER PASSWORD` for each line. Spaces around either are not part of it."""
    users = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        user, _, password = (part.strip() for part in line.partition(":"))
        if len(user.split()) != 1 or not password or len(line.encode()) > MAX_LINE_BYTES:
            raise SettingsError(f"{path}, line {number}: expected user:password")
        users.append(f"{user} {password}".encode())
    if not users:
        raise SettingsError(f"{path}: no user in it")
    return users
