"""Real PostgreSQL and PgBouncer on free loopback ports."""

import contextlib
import itertools
import shutil
import subprocess
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import asyncpg

from microfuge.bench.scenarios.database import server
from tests.support.certificates import self_signed
from tests.support.processes import free_port, running

# Users in this role need their password. All others are trusted.
_ACCESS = """
host all +with_password 127.0.0.1/32 scram-sha-256
host all all 127.0.0.1/32 trust
local all all trust
"""


@dataclass
class Postgres:
    folder: Path
    port: int
    settings: list[str]
    _running: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    _numbers: itertools.count = field(default_factory=itertools.count)

    def start(self):
        self._running.enter_context(server.postgres(self.folder, self.port, self.settings))

    def stop(self):
        self._running.close()

    def url(self, database="postgres", user=server.SUPERUSER, port=None):
        return f"postgresql://{user}@127.0.0.1:{port or self.port}/{database}"

    def psql(self, *arguments, database="postgres"):
        command = [server.program("psql"), "-qX", "-vON_ERROR_STOP=1", self.url(database)]
        subprocess.run([*command, *arguments], check=True, capture_output=True)

    def new_name(self):
        return f"test_{next(self._numbers)}"

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    @contextlib.asynccontextmanager
    async def session(self, database="postgres"):
        connection = await asyncpg.connect(self.url(database), ssl=False)
        try:
            yield connection
        finally:
            connection.terminate()


@contextlib.contextmanager
def postgres_server(*, tls=False):
    """With `tls`, its certificate is `server.crt` in its folder."""
    with server.data_folder() as folder:
        (folder / "pg_hba.conf").write_text(_ACCESS)
        for path in self_signed(folder) if tls else ():
            server.hand_over(Path(path))
        postgres = Postgres(folder, free_port(), ["ssl=on"] if tls else [])
        postgres.start()
        try:
            yield postgres
        finally:
            postgres.stop()


@contextlib.contextmanager
def shop_database():
    """What the manual takes its reader to have: the user `shop`, who owns the database `shop`."""
    with postgres_server() as postgres:
        postgres.psql("-c", "create user shop", "-c", "create database shop owner shop")
        yield postgres


@contextlib.contextmanager
def pgbouncer(postgres, **settings):
    """In transaction mode. Its few sessions take turns, so that a client seldom meets one twice."""
    port = free_port()
    settings = {
        "listen_addr": "127.0.0.1",
        "listen_port": port,
        "unix_socket_dir": "",
        "auth_type": "any",
        "pool_mode": "transaction",
        "default_pool_size": 3,
        "server_round_robin": 1,
    } | settings
    lines = ["[databases]", f"* = host=127.0.0.1 port={postgres.port} user={server.SUPERUSER}"]
    lines += ["[pgbouncer]", *(f"{name} = {value}" for name, value in settings.items())]
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as file:
        file.write("\n".join(lines) + "\n")
        file.flush()
        server.hand_over(Path(file.name))
        program = shutil.which("pgbouncer") or "/usr/sbin/pgbouncer"
        with running([program, file.name], port, cwd="/", **server.unprivileged()) as bouncer:
            yield bouncer
