import asyncio
import selectors
import subprocess

from microfuge.bench.load.timers import Clock
from tests.support.processes import MICROFUGE


def command(*arguments, program=MICROFUGE, **options):
    return subprocess.run(
        [*program, *map(str, arguments)], capture_output=True, text=True, timeout=90, **options
    )


class _Jump(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """Jumps to its next timer, where a real loop would wait for it."""

    def __init__(self):
        self._jump = _Jump()
        super().__init__(self._jump)

    def time(self):
        return self._jump.now

    def block(self, seconds):
        self._jump.now += seconds


class LoopClock(Clock):
    def now(self):
        return asyncio.get_running_loop().time()

    async def sleep_until(self, at):
        await asyncio.sleep(at - self.now())


def in_virtual_time(coroutine):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(coroutine)
