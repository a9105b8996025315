"""Weighted shares of a node's time (Singh, 4.3, which gives the goal and no rule).

The tenant served next is the one that has used the least store time for its weight, as in
start-time fair queuing. That divides time, but a tenant with short deadlines could still find every
slot taken by another's long calls. So while it stays within its share, slots are kept free for it.
"""

import heapq
import itertools
import math
from collections.abc import Sequence

from microfuge.scheduler.policy.node_state import NodeState
from microfuge.scheduler.policy.tenant_queue import TenantQueue
from microfuge.scheduler.policy.ticket import Ticket

FRAGILE_ROUNDS = 2  # a budget of fewer of the others' calls cannot wait for one to end
STUCK_BUDGETS = 4  # the others' calls must be this long to be blamed for a slow answer
CEILING_SECONDS = 10.0
LEAST_LEFT = 0.02  # calls at priority can take the whole node, but not for ever


class FairOrder:
    """The queues that have tickets waiting."""

    def __init__(self, slots: NodeState) -> None:
        self._slots = slots
        self._heaps: dict[bool, list[tuple[float, int, TenantQueue]]] = {False: [], True: []}
        self._members: dict[TenantQueue, None] = {}
        self._order = itertools.count()

    def add(self, queue: TenantQueue) -> None:
        if queue.line and queue not in self._members:
            self._members[queue] = None
            entry = queue.virtual_time, next(self._order), queue
            heapq.heappush(self._heaps[queue.protected], entry)

    def pop(self) -> TenantQueue | None:
        """Take the queue whose turn it is, of those that there is room for."""
        while heaps := [
            heap
            for protected, heap in self._heaps.items()
            if heap and self._slots.has_room(protected=protected)
        ]:
            *_, queue = heapq.heappop(min(heaps))
            del self._members[queue]
            if queue.line:
                self._slots.virtual_time = max(self._slots.virtual_time, queue.virtual_time)
                return queue
        return None

    def rebuild(self) -> None:
        queues, self._members, self._heaps = self._members, {}, {False: [], True: []}
        for queue in queues:
            self.add(queue)


def divide(queues: Sequence[TenantQueue], slots: NodeState, now: float) -> None:
    """Tell the active queues what share they can count on, and choose which to protect."""
    limit = slots.concurrency.limit
    taken = {queue: queue.priority_load(now) for queue in queues}
    slots.left = max(1 - sum(taken.values()), LEAST_LEFT)
    demands = {
        queue: math.inf if len(queue.line) > limit else queue.admission.load_at(now)
        for queue in queues
    }
    # Max-min fairness: the modest get what they ask, and the rest is split by weight.
    total_weight = sum(queue.weight for queue in queues)
    left, weight_left, level = 1.0, total_weight, 0.0
    for queue in sorted(queues, key=lambda queue: demands[queue] / queue.weight):
        level = max(level, min(demands[queue] / queue.weight, left / weight_left))
        left -= min(demands[queue], level * queue.weight)
        weight_left = max(weight_left - queue.weight, queue.weight * 1e-9)

    # A tenant whose calls have not ended yet is at least as slow as the node has been silent.
    means = {
        queue: queue.mean or bool(queue.in_flight) * (now - slots.progress_at) for queue in queues
    }
    slowest = heapq.nlargest(
        2, (queue for queue in queues if queue.in_flight), key=means.__getitem__
    )
    for queue in queues:
        queue.share_by_weight = queue.weight / total_weight
        could_have = max(level * queue.weight, min(demands[queue], 1) + left if left > 1e-9 else 0)
        queue.share = min(max(could_have, queue.share_by_weight), 1.0)
        queue.others_mean = next((means[other] for other in slowest if other is not queue), 0.0)
        modest = demands[queue] < queue.share_by_weight
        queue.protected = modest and queue.tightest < FRAGILE_ROUNDS * queue.others_mean

    protected = [queue for queue in queues if queue.protected]
    wanted = limit * sum(
        min(
            2 * (demands[queue] * slots.left + taken[queue]),
            max(queue.share_by_weight, taken[queue]),
        )
        for queue in protected
    )
    # The limit stands above the store's own slots, and those are the ones to keep free.
    slots.reserved = max(round(wanted), 1) + slots.concurrency.headroom if protected else 0
    slots.protected_in_flight = sum(queue.in_flight for queue in protected)
    if not protected:
        slots.ceiling = math.inf
    elif now - slots.ceiling_at > CEILING_SECONDS:
        slots.ceiling, slots.ceiling_at = max(slots.ceiling + 1, slots.ceiling * 1.05), now


def blame_others(queue: TenantQueue, ticket: Ticket, slots: NodeState, now: float) -> bool:
    """A free slot here may still be a wait inside the store. If it was, let fewer others in."""
    budget, latency = queue.tightest, now - ticket.granted_at
    suspect = queue.protected and latency > budget and queue.others_mean > STUCK_BUDGETS * budget
    queue.suspect_calls = queue.suspect_calls + 1 if suspect else 0
    if queue.suspect_calls < 2:  # one slow call is chance
        return False
    least = max(math.floor((1 - queue.share_by_weight) * slots.concurrency.limit), 1)
    fewer = ticket.depth - 2 - ticket.depth // 10  # a wide store's limit overshoots by more
    slots.ceiling, slots.ceiling_at = min(slots.ceiling, max(fewer, least)), now
    return ticket.depth - 2 >= least
