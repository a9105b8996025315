"""`microfuge cache`, which also takes memcached's command line."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click

from microfuge.admin.running import Runner, describe
from microfuge.cache.server.server import CacheServer
from microfuge.cli import daemon
from microfuge.cli.memcached_flags import memcached_options, translate
from microfuge.cli.options import (
    deadline_option,
    memory_option,
    scheduler_option,
    server_options,
    settings_from,
    shadow_option,
)
from microfuge.core.units import format_size
from microfuge.loaders.server import TicketingCache

log = logging.getLogger(__name__)


@click.command()
@server_options
@memory_option
@deadline_option
@scheduler_option
@shadow_option
@memcached_options
@click.option("-d", "--daemon", "detach", is_flag=True, help="Run in the background.")
@click.option("-u", "--user", metavar="NAME", help="Become this user, if started as root.")
@click.option("-P", "--pidfile", type=click.Path(path_type=Path), help="Write the process id here.")
@click.pass_context
def cache(
    context: click.Context, /, detach: bool, user: str | None, pidfile: Path | None, **flags: Any
) -> None:
    """Run the deadline cache alone, in place of memcached.

    It also grants tickets to the loaders of clients that name a store.
    memcached's other flags are accepted too, or refused by name.
    """
    overrides, ignored = translate(context, flags)
    runner = Runner("cache", lambda: settings_from(context, overrides))
    if ignored:
        log.info("these have no meaning here, and are ignored: %s", " ".join(ignored))
    server = TicketingCache(CacheServer(runner.settings), runner.settings)
    if user is not None:
        daemon.become(user)
    announce_ready = daemon.detach() if detach else None

    with ExitStack() as cleanup:

        def started(server: TicketingCache) -> None:
            cleanup.enter_context(daemon.pid_file(pidfile))
            where, memory = (
                describe(server.front.addresses),
                format_size(runner.settings.cache.memory),
            )
            log.info("cache listening on %s, with %s of memory", where, memory)
            if announce_ready:
                announce_ready()

        runner.run(lambda _: server, started)
