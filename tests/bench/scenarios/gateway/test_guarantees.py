"""End to end, too briefly for its figures to mean anything."""

import json

from microfuge.bench.scenarios.gateway import guarantees
from microfuge.bench.scenarios.gateway.guarantees import Habit


async def test_the_planned_run_and_its_baseline_meet_the_same_reads(monkeypatch):
    # Light, and with goals that the planner accepts even if the machine stalls.
    habits = {name: Habit(600.0 + n, 5, 3, 0.4) for n, name in enumerate(guarantees.HABITS)}
    monkeypatch.setattr(guarantees, "HABITS", habits)
    monkeypatch.setattr(guarantees, "FLOOD_LOAD", 0.2)
    scenario = guarantees.Guarantees(["planned", "deadlines"], "best-effort", 1, repeats=1, seed=1)
    data = json.loads((await scenario.run()).as_json())
    assert all(0 < data["plan"][name]["bound"] <= habit.goal for name, habit in habits.items())
    [planned], [baseline] = data["runs"].values()
    for name in guarantees.BYSTANDERS:
        assert planned["tails"][name]["reads"] == baseline["tails"][name]["reads"] > 3
        assert planned["tails"][name]["within_goal"] > 0
    assert planned["store_busy"] > 0
