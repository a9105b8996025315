"""What every command under `microfuge bench scenario` does with its scenario."""

from contextlib import nullcontext
from typing import Any, Protocol

from microfuge.bench.scenarios.harness.processes import cores_kept_awake
from microfuge.bench.scenarios.harness.runner import Progress
from microfuge.cli.bench.common import Outputs, run_to_end
from microfuge.cli.options import option
from microfuge.report.model import Report
from microfuge.report.terminal import progress_bar

keep_awake_option = option(
    "--keep-awake", is_flag=True, help="Spin on idle cores, which a VM wakes slowly."
)


class Scenario(Protocol):
    progress: Progress

    async def run(self) -> Report: ...


def carry_out(scenario: Scenario, options: dict[str, Any]) -> None:
    async def run() -> Report:
        async with progress_bar(scenario.progress.state):
            return await scenario.run()

    outputs = Outputs(options["json"], options["html"], options.get("svg"))
    with cores_kept_awake() if options.get("keep_awake") else nullcontext():
        report = run_to_end(run)
    if options.get("keep_awake"):
        report.setup += " Idle cores were kept awake."
    outputs.show(report)
