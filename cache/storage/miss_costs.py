"""Eviction weights that follow what a miss costs in each deadline range.

A miss costs the chance that it ends late or rejected, which we measure. When favouring short
deadlines overloads the store, patient reads are rejected too, and the weights even out again.
"""

from microfuge.cache.storage.eviction import DOUBLING_WEIGHTS, RANGE_COUNT, Queues, deadline_range

UPDATE_EVERY = 100
MEMORY = 20_000  # misses, over which old evidence fades
MIN_EVIDENCE = 50  # a range with few misses keeps what little is known of it
BASE_COST = 0.012  # even a miss that is on time takes store time from others
# An item's chance of being used again falls roughly as the square root of its age, so a cost
# twice as high is worth keeping it four times as long.
COST_POWER = 2


class MissCosts:
    def __init__(self, queues: Queues) -> None:
        self._queues = queues
        # One imagined miss in each range gives the thesis's order until there is evidence.
        self._misses = [1.0] * RANGE_COUNT
        self._missed = [1 / weight for weight in DOUBLING_WEIGHTS]
        self._since_update = 0

    def record(self, deadline: float, *, on_time: bool) -> None:
        """Note how a cache miss with that deadline ended."""
        number = deadline_range(deadline)
        self._misses[number] += 1
        self._missed[number] += not on_time
        self._since_update += 1
        if self._since_update == UPDATE_EVERY:
            self._since_update = 0
            self._update()

    def _update(self) -> None:
        weights = [0.0] * RANGE_COUNT
        least = 0.0
        for number in reversed(range(RANGE_COUNT)):
            # A shorter deadline is never the safer one, whatever a small sample says.
            chance = max(least, self._missed[number] / self._misses[number])
            weights[number] = (chance + BASE_COST) ** -COST_POWER
            if self._misses[number] > MIN_EVIDENCE / 2:
                least = chance
            if self._misses[number] > MIN_EVIDENCE:
                self._misses[number] *= 1 - UPDATE_EVERY / MEMORY
                self._missed[number] *= 1 - UPDATE_EVERY / MEMORY
        self._queues.set_weights(weights)
