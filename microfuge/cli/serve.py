"""`microfuge serve`."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click

from microfuge.admin.collector import short_collections
from microfuge.admin.running import Runner, describe
from microfuge.cli.options import (
    deadline_option,
    listen_option,
    memory_option,
    scheduler_option,
    server_options,
    setting,
    settings_from,
    shadow_option,
)
from microfuge.core.settings import Settings
from microfuge.core.units import format_size
from microfuge.gateway.server import Gateway, open_gateway
from microfuge.stores import open_store, redact

log = logging.getLogger(__name__)


@click.command()
@server_options
@listen_option("127.0.0.1:11211")
@setting(
    "--store",
    "store.url",
    "URL",
    "postgresql://…, redis://…, http://…, dataserver://…, leveldb:PATH or python:module:factory."
    "  [default: leveldb:microfuge-data]",
)
@scheduler_option
@setting("--record", "record.dir", "DIR", "Record each tenant's trace here, for `microfuge plan`.")
@memory_option
@deadline_option
@shadow_option
@click.pass_context
def serve(context: click.Context, /, **_: object) -> None:
    """Run the gateway: a deadline cache and a scheduler in front of a store."""
    runner = Runner("gateway", lambda: settings_from(context))
    memory, url = format_size(runner.settings.cache.memory), redact(runner.settings.store.url)

    def started(gateway: Gateway) -> None:
        where = describe(gateway.addresses)
        log.info("gateway listening on %s, with %s of cache for %s", where, memory, url)

    gateway = runner.run(_gateway, started)
    if gateway and gateway.front.writes_lost:
        context.exit(1)


@asynccontextmanager
async def _gateway(settings: Settings) -> AsyncIterator[Gateway]:
    async with (
        open_store(settings.store.url).with_queries(settings.store.queries) as store,
        open_gateway(settings, store) as gateway,
        short_collections(lambda: len(asyncio.all_tasks())),
    ):
        yield gateway
