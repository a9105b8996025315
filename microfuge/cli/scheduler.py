"""`microfuge scheduler`."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click

from microfuge.admin.collector import short_collections
from microfuge.admin.running import Runner, describe
from microfuge.cli.options import listen_option, server_options, settings_from
from microfuge.core.settings import Settings
from microfuge.scheduler.remote.server import SchedulerServer
from microfuge.scheduler.remote.wire import DEFAULT_PORT

log = logging.getLogger(__name__)


@click.command()
@server_options
@listen_option(f"127.0.0.1:{DEFAULT_PORT}")
@click.pass_context
def scheduler(context: click.Context, /, **_: object) -> None:
    """Run the ticket queues alone, for gateways and DirectClients to share."""
    Runner("scheduler", lambda: settings_from(context)).run(_scheduler, _started)


@asynccontextmanager
async def _scheduler(settings: Settings) -> AsyncIterator[SchedulerServer]:
    async with SchedulerServer(settings) as server, short_collections(server.tickets_held):
        yield server


def _started(server: SchedulerServer) -> None:
    log.info("scheduler listening on %s", describe({None: server.addresses}))
