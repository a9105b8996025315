"""Run as a module with `BUG …`, this is `microfuge …` with one safeguard removed, or `none`.

Either way it scrubs without rest, and its disk has the size that the fault run gives it.
"""

import asyncio
import logging
import sys

from microfuge.cli.main import main
from microfuge.dataserver.cluster import recovery, retention
from microfuge.dataserver.cluster.node import enrolment, health, purging, requests
from microfuge.dataserver.cluster.replication import copying, primary, scrub
from microfuge.dataserver.server.disks import Disks
from tests.support.disks import emulate_disk_sizes


def blind_trust():
    """A node serves reads without knowing that it is still a member."""
    requests.Requests._trusts_map = lambda self: True


def early_ack():
    """A write is acknowledged before the followers have it."""

    async def hurry(self, *request):
        for node in self.epoch.followers:
            self.epoch.ask(node, *request)
        return True

    primary.Primary._reach_all = hurry


def no_catch_up():
    """A returning replica is called in sync without the writes that it missed."""

    async def skip(self, tenant, keys):
        return len(keys)

    copying.Copy._send = skip


def dirty_reads():
    """A primary gives out a value that the followers may not have."""

    async def vouch(self, item, trusted):
        if not (trusted or await self._reach_all("check")):
            raise requests.TryAgain("moved")

    primary.Primary.vouch_for = vouch


def stay_primary():
    """A node whose disk is full or fails writes keeps its partitions."""
    Disks.faults = lambda self, tier: set()
    primary.Primary._can_step_down = lambda self: False
    health.Health.space = lambda self: asyncio.sleep(0)


def keep_garbage():
    """Deletes give no room back."""
    Disks.make_room = lambda self: asyncio.sleep(0)
    purging.Purger.run = lambda self: asyncio.sleep(0)


def no_repair():
    """A corrupt file stays."""
    retention.may_repair = lambda node, current: False


def trust_wiped():
    """A node that has lost a LevelDB starts with an empty one."""
    enrolment._check_complete = lambda path, tenants: None


def any_survivor():
    """After `drain --lost`, a partition goes on from whichever node is to have it."""

    def first(number, current, live, lost):
        heirs = [node for node in current.partitions[number].target if node in live]
        return retention.Survivor(heirs[0]) if heirs else None

    retention.survivor = first


def purge_when_short():
    """A node deletes a partition that the map has elsewhere, on however few nodes."""

    def has_moved(self, number):
        partition = self._replicas.partitions[number]
        return partition.at_rest and not partition.involves(self._replicas.me)

    purging.Purger._has_moved = has_moved
    retention.is_whole_without = lambda *_: True


def follow_old_map():
    """A node that starts follows whatever map etcd has."""
    recovery.descends_from = lambda new, old: True


BUGS = {
    each.__name__.replace("_", "-"): each
    for each in (
        *(blind_trust, early_ack, no_catch_up, dirty_reads, stay_primary, keep_garbage, no_repair),
        *(trust_wiped, any_survivor, purge_when_short, follow_old_map),
    )
}

if __name__ == "__main__":
    if (bug := sys.argv.pop(1)) != "none":
        BUGS[bug]()
    scrub.LEAST_REST_SECONDS, scrub.REST_FACTOR, scrub.SHARE_OF_COPY_RATE = 1.0, 0, 1
    logging.raiseExceptions = False  # A limit on the size of files fails the log's writes too.
    emulate_disk_sizes()
    main()
