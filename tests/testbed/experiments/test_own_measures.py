"""Measures of the user's own, in `simulate`, `compare` and `report`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import toof
from rig import toof as cli
from toof.experiments.report import report

pytestmark = pytest.mark.filterwarnings("ignore::toof.ToofWarning")

# Over a delayed link, a dropped task's energy is reported only after its end.
WORLD = {
    "helpers": 2,
    "rate": 10,
    "warmup_s": 1,
    "uplink": "free",
    "defaults": {"delay_s": 0.02, "extras": {"price": {"uniform": [1, 2]}, "cause": 7}},
    "workload": {"arrivals": "poisson", "deadline_s": 0.1, "late": "drop"},
    "devices": {"phone": {"count": 3}, "camera": {"workload": {"size_kb": 15}}},
}
MINE = """
def cost(task):
    return 0.7 * (task["latency_s"] or 1.0) + 0.3 * (task["device_energy_j"] or 0.0)
def raises(task):
    return 1 / (task["task"] - 3)
def text(task):
    return "much"
def infinite(task):
    return float("inf")
"""


def cost(task):
    return 0.7 * (task["latency_s"] or 1.0) + 0.3 * (task["device_energy_j"] or 0.0)


def test_a_measure_gets_the_exports_rows_and_its_mean_leaves_out_none():
    seen = []
    measures = {"cost": cost, "seen": seen.append, "late": lambda task: None if task["on_time"] else np.float32(2)}
    summary = toof.simulate(WORLD, policy="random", tasks=400, out="run", measures=measures)
    columns = toof.read_tasks("run")
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    rows = [row for row in rows if row["time_s"] >= 1]
    assert sorted(seen, key=lambda row: row["task"]) == rows
    assert any(row["cause"] and row["node"] != "local" and row["energy_j"] for row in rows)
    assert (summary["mean_seen"], summary["mean_late"]) == (None, 2)
    assert summary["mean_cost"] == pytest.approx(np.mean([cost(row) for row in rows]))
    of_camera = [cost(row) for row in rows if row["device"] == "camera"]
    assert summary["devices"]["camera"]["mean_cost"] == pytest.approx(np.mean(of_camera))
    report(Path("run"), {"cost": cost}, ["cost"])
    assert f"${summary['mean_cost']:.3f}$" in Path("run/table.tex").read_text()


def test_in_a_comparison_it_is_a_measure_like_any_other(capsys):
    def compared(measure, **more):
        work = {"policies": ["random", "c3"], "seeds": 2, "tasks": 100, "out": "c", "show": ["cost"]}
        result = toof.compare(WORLD, measures={"cost": measure}, **work, **more)
        return result["policies"]["c3"], capsys.readouterr().err

    case, _ = compared(cost)
    ours, theirs = (
        np.array(
            [toof.simulate(WORLD, policy=name, tasks=100, seed=n, measures={"cost": cost})["mean_cost"] for n in (0, 1)]
        )
        for name in ("c3", "random")
    )
    assert (case["mean_cost"], case["ci95"]["mean_cost"]) == pytest.approx((ours.mean(), 12.706 * np.ptp(ours) / 2))
    assert case["difference"]["mean_cost"]["mean"] == pytest.approx((ours - theirs).mean())
    assert pd.read_csv("c/runs.csv").mean_cost_difference.tolist()[2:] == pytest.approx(ours - theirs)
    assert Path("c/groups-mean_cost.pdf").exists() and "mean_cost" in pd.read_csv("c/devices.csv")
    assert "Reused 4 of 4" in compared(cost, resume=True)[1]
    changed, printed = compared(lambda task: 5, resume=True)
    assert changed["mean_cost"] == 5 and "Reused 0 of 4" in printed
    with pytest.raises(toof.InputError, match="keeps no row"):
        report(Path("c"), {"other": cost})


@pytest.mark.parametrize(
    ("command", "name", "message"),
    [
        ("compare --seeds 1 --policies random", "raises", "'raises' failed on task 3 (done): ZeroDivisionError"),
        ("simulate", "raises", "division by zero (mine.py, line 5)"),
        ("simulate", "text", "'text' (mine.py, line 6) returned 'much' for task"),
        ("simulate", "infinite", "returned inf for task"),
    ],
)
def test_a_measure_that_gives_no_number_stops_the_work(command, name, message):
    Path("mine.py").write_text(MINE)
    assert message in cli(*command.split(), "--tasks", 5, "--measure", f"mine.py:{name}", code=1).stderr


@pytest.mark.parametrize(
    ("measures", "message"),
    [({"latency_s": cost}, "built-in"), ({"a b": cost}, "letters"), ({"cost": 3}, "a function"), ([cost], "a dict")],
)
def test_a_bad_measure_is_refused_before_the_run(measures, message):
    with pytest.raises(toof.InputError, match=message):
        toof.simulate(measures=measures, out="run")
    assert not Path("run").exists()
