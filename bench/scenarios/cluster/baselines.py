"""A node or a controller with only some of Pisces's mechanisms. Run it as a module."""

import argparse
from functools import partial
from pathlib import Path

from microfuge.admin.running import Runner
from microfuge.bench.scenarios.dataserver.baselines import BASELINES
from microfuge.bench.scenarios.dataserver.harness import OFF
from microfuge.bench.simulator.pisces import STEPS
from microfuge.core.settings.file import Override, load_settings
from microfuge.dataserver.cluster.controller.controller import Controller
from microfuge.dataserver.cluster.node.server import ClusterServer


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("step", choices=STEPS)
    parser.add_argument("role", choices=["controller", "dataserver"])
    parser.add_argument("--config", type=Path)
    parser.add_argument("--listen")
    parser.add_argument("--data-dir")
    given = parser.parse_args()
    step, flags = STEPS[given.step], {"listen": given.listen, "data_dir": given.data_dir}
    overrides = [Override(key, f"dataserver.{key}", text) for key, text in flags.items() if text]
    runner = Runner(given.role, partial(load_settings, given.config, overrides))
    if given.role == "controller":
        runner.run(partial(Controller, planner=step.planner()), lambda _: None)
    else:
        scheduling = None if step.fair_queuing else BASELINES[OFF]
        runner.run(partial(ClusterServer, scheduling=scheduling), lambda _: None)


if __name__ == "__main__":
    main()
