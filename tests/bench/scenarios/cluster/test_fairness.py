import json

from click.testing import CliRunner

from microfuge.bench.scenarios.cluster.fairness import Fairness
from microfuge.bench.simulator.cluster import Reader, SimulatedCluster
from microfuge.bench.simulator.pisces import STEPS, WHOLE
from microfuge.cli.bench.commands import bench
from microfuge.report.spread import min_max_ratio


def simulated(step):
    readers = [Reader(1, 64 * (1 + number % 2), 8) for number in range(8)]
    cluster = SimulatedCluster(STEPS[step], readers, nodes=4, capacity=250, partitions=64, seed=2)
    cluster.run(30)
    return cluster


def test_each_mechanism_makes_a_simulated_cluster_fairer():
    steps = ["queuing", "placement", "weights", WHOLE]
    ratios = [min_max_ratio(simulated(step).run(10)) for step in steps]
    assert ratios == sorted(ratios)
    assert ratios[0] < 0.6
    assert ratios[-1] > 0.97


def test_a_simulated_cluster_stays_fair_and_busy_when_demand_shifts():
    cluster = simulated(WHOLE)
    cluster.shift_demand()
    cluster.run(4)
    rates = cluster.run(6)
    assert min_max_ratio(rates) > 0.95
    assert sum(rates) > 0.95 * 1000


def figures(tmp_path, command):
    path = tmp_path / "figures.json"
    result = CliRunner().invoke(bench, ["simulate", *command.split(), "--json", str(path)])
    assert result.exit_code == 0, result.output
    return json.loads(path.read_text())


def test_the_studies_report_their_figures(tmp_path):
    found = figures(tmp_path, "cluster-round --size 20 5 16 --rounds 2")
    assert found["20 tenants, 5 nodes, 16 partitions"][1]["share_bytes"] > 0
    small = "--tenants 4 --nodes 3 --warm-up 2 --seconds 2"
    found = figures(tmp_path, f"cluster-fairness --steps selection {small}")
    assert found["16 partitions"]["selection"][0]["utilisation"] > 0.9


async def test_the_live_scenario_runs_a_baseline():
    report = await Fairness(["nothing"], 3, 0.1, 0.1, 1, 0.1, repeats=1).run()
    (run,) = report.data["nothing"]
    assert sum(run["rates"]) > 0
    assert run["copies"] == 0
