"""Run as a module with `BUG …`, this is `microfuge …` with one safeguard removed."""

import sys

from microfuge.cli.main import main
from microfuge.dataserver.cluster.node import requests
from microfuge.dataserver.cluster.replication import copying, primary


def blind_trust():
    """A node serves reads without knowing that it is still a member."""
    requests.Requests._trusts_map = lambda self: True


def early_ack():
    """A write is acknowledged before the followers have it."""

    async def hurry(self, *request):
        for node in self._primary_epoch.followers:
            self._primary_epoch.ask(node, *request)
        return True

    primary.Primary._reach_all = hurry


def no_catch_up():
    """A returning replica is called in sync without the writes that it missed."""

    async def skip(self, keys):
        return len(keys)

    copying._Copy._send = skip


def dirty_reads():
    """A primary gives out a value that the followers may not have."""

    async def vouch(self, item, trusted):
        if not (trusted or await self._reach_all("check")):
            raise requests.TryAgain("moved")

    primary.Primary.vouch_for = vouch


BUGS = {
    each.__name__.replace("_", "-"): each
    for each in (blind_trust, early_ack, no_catch_up, dirty_reads)
}

if __name__ == "__main__":
    BUGS[sys.argv.pop(1)]()
    main()
