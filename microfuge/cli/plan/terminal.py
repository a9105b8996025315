"""A plan in words and tables."""

from collections.abc import Iterator

from microfuge.core.units import format_duration
from microfuge.report.model import Table
from microfuge.report.terminal import open_console, rich_table
from microfuge.scheduler.planning.model import WORST_CASE, Arrangement, TenantDemand, TenantPlan
from microfuge.scheduler.planning.saved import Plan
from microfuge.scheduler.planning.work import Stage

_AUTHORS = {
    "worst-case": "PriorityMeister",
    "stochastic": "SNC-Meister",
    "compact": "WorkloadCompactor",
}


def summary(plan: Plan) -> str:
    total, used = len(plan.demands), len(list(plan.named_servers()))
    fit = total - len(plan.rejected)
    text = f"{fit:,} of {total:,} tenant{'s' * (total != 1)} fit{'s' * (fit == 1)}"
    text += f" on {used:,} server{'s' * (used != 1)}" if used else ""
    return f"{text}, by the {plan.method} method ({_AUTHORS[plan.method]})."


def notes(plan: Plan) -> Iterator[str]:
    for name, was_on in plan.moved.items():
        yield f"{name} no longer fits on {was_on}, and must move."
    if plan.server.link:
        yield (
            "The servers enforce the storage stage. The network's priorities and limits, which"
            " --json lists, are for your switches."
        )


def server_table(name: str, server: Arrangement) -> Table:
    members = by_priority(server)
    return Table(
        f"{name}: {server.fullness:.0%} full",
        ["tenant", "goal", "bound", "holds for", "priority", "mean load", "storage limit"],
        [_row(tenant, terms) for tenant, terms in members],
    )


def by_priority(server: Arrangement) -> list[tuple[TenantDemand, TenantPlan]]:
    return sorted(server.members(), key=lambda each: each[1].priorities[Stage.STORAGE])


def _row(tenant: TenantDemand, terms: TenantPlan) -> list[str]:
    priorities, buckets = list(map(str, terms.priorities.values())), terms.limits[Stage.STORAGE]
    only = f"{buckets[0].rate:.1%} + {format_duration(buckets[0].burst)}"
    return [
        tenant.name,
        format_duration(tenant.goal),
        format_duration(terms.bound),
        "all" if terms.percentile == WORST_CASE else f"{terms.percentile:.12g}%",
        "/".join(priorities) if len(set(priorities)) > 1 else priorities[0],
        f"{tenant.load.curves[Stage.STORAGE].mean_rate:.1%}",
        only if len(buckets) == 1 else f"{len(buckets)} buckets",
    ]


def print_plan(plan: Plan) -> None:
    console = open_console()
    for name, server in plan.named_servers():
        table = server_table(name, server)
        console.print(table.title, style="bold")
        console.print(rich_table(table), "")
    if plan.rejected:
        console.print("Refused", style="bold")
        width = max(map(len, plan.rejected))
        for name, reason in plan.rejected.items():
            console.print(f" {name:{width}}  {reason}", soft_wrap=True)
        console.print()
    console.print(summary(plan), style="bold")
    for note in notes(plan):
        console.print(note, soft_wrap=True)
