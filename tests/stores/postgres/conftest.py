import asyncio
from dataclasses import dataclass
from urllib.parse import quote

import asyncpg
import pytest

from microfuge.clients import open_store
from tests.support.postgres import Postgres


@dataclass
class Schema:
    """A test's own corner of the shared server: a user, and that user's schema."""

    server: Postgres
    name: str
    admin: asyncpg.Connection

    def url(self, options="", *, port=None):
        return f"{self.server.url(user=self.name, port=port)}?sslmode=disable&{options}"

    def store(self, queries=None, options="", *, port=None):
        return open_store(self.url(options, port=port)).with_queries(queries or {})

    def pooled_store(self, bouncer, queries=None):
        url = f"{self.server.url(port=bouncer.port)}?application_name={quote(self.name)}"
        return open_store(url).with_queries(queries or {})

    async def run(self, sql):
        """As the test's user."""
        await self.admin.execute(f"set local role {self.name}; {sql}")

    async def sessions(self, condition="true"):
        rows = await self.admin.fetch(
            "select pid from pg_stat_activity"
            f" where $1::text in (usename, application_name) and ({condition})",
            self.name,
        )
        return {row["pid"] for row in rows}

    async def until_waiting(self, count):
        """Until so many of the user's queries are waiting for a lock."""
        async with asyncio.timeout(20):
            while len(await self.sessions("wait_event_type = 'Lock'")) != count:
                await asyncio.sleep(0.005)


@pytest.fixture
async def schema(postgres):
    name = postgres.new_name()
    async with postgres.session() as admin:
        await admin.execute(
            f"create user {name}; create schema authorization {name}; set search_path = {name}"
        )
        yield Schema(postgres, name, admin)
