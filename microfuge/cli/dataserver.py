"""`microfuge dataserver`: the bundled store, as a server."""

import logging
import os
from typing import TYPE_CHECKING

import click

from microfuge.admin.running import Runner, describe
from microfuge.cli.options import etcd_option, server_options, setting, settings_from
from microfuge.core.settings import Settings
from microfuge.core.settings.file import Override
from microfuge.dataserver import require_plyvel

if TYPE_CHECKING:
    from microfuge.dataserver.server.server import DataServer

log = logging.getLogger(__name__)


@click.command()
@server_options
@setting(
    "--listen",
    "dataserver.listen",
    "HOST:PORT",
    "Where to listen; may be repeated.  [default: 127.0.0.1:11300]",
    multiple=True,
)
@setting("--data-dir", "dataserver.data_dir", "DIR", "The data folder.  [default: microfuge-data]")
@setting(
    "--device",
    "dataserver.device",
    "DEVICE",
    "The disk's profile; or model:ssd, model:4x4ms or model:PROFILE, to emulate a device."
    "  [default: the folder's profile.json]",
)
@setting("--slow-dir", "dataserver.slow_dir", "DIR", "A second folder, for keys in slow_prefixes.")
@setting("--slow-device", "dataserver.slow_device", "DEVICE", "As --device, for --slow-dir.")
@etcd_option
@setting(
    "--advertise",
    "cluster.advertise",
    "HOST:PORT",
    "Where a cluster's nodes and clients reach it.  [default: where it listens]",
)
@click.pass_context
def dataserver(context: click.Context, /, **_: object) -> None:
    """Run the store that shares a disk fairly among tenants, alone or in a cluster."""
    require_plyvel()
    variable = "MICROFUGE_CLUSTER_TOKEN"
    token = [Override(variable, "cluster.token", text) for text in [os.getenv(variable)] if text]
    Runner("dataserver", lambda: settings_from(context, token)).run(_server, _started)


def _server(settings: Settings) -> "DataServer":
    if settings.cluster.etcd is None:
        from microfuge.dataserver.server.server import DataServer

        return DataServer(settings)
    from microfuge.dataserver.cluster.node.server import ClusterServer

    return ClusterServer(settings)


def _started(server: "DataServer") -> None:
    for device in server.node.devices:
        log.info("%s is on %s", device.folder, device.description)
    log.info("dataserver listening on %s", describe({None: server.addresses}))
