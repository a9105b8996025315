"""`microfuge controller`."""

import logging

import click

from microfuge.admin.running import Runner
from microfuge.cli.options import etcd_option, server_options, setting, settings_from
from microfuge.dataserver.cluster.controller.controller import Controller

log = logging.getLogger(__name__)


@click.command()
@server_options
@etcd_option
@setting("--partitions", "cluster.partitions", "N", "Fixed for the cluster's life.  [default: 64]")
@setting("--replicas", "cluster.replicas", "N", "Of each partition.  [default: as before, or 3]")
@click.pass_context
def controller(context: click.Context, /, **_: object) -> None:
    """Lay out a cluster's partitions and shares. Run two, and one stands by."""
    runner = Runner("controller", lambda: settings_from(context))
    runner.run(Controller, lambda _: log.info("controller running"))
