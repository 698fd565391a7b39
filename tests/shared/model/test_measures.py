"""The measures, against sums made by hand from a run's export."""

import numpy as np
import pandas as pd
import pytest

import toof
from toof_shared.model.task_row import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::toof.ToofWarning")

# One group drops at a deadline, one times out, and a full backlog rejects some tasks before they have a node.
WORLD = {
    "helpers": 2,
    "rate": 12,
    "warmup_s": 2,
    "timeout_s": 0.9,
    "backlog": 1,
    "defaults": {"capacity": 3},
    "workload": {"arrivals": "poisson"},
    "devices": {
        "phone": {"count": 4, "workload": {"deadline_s": {"uniform": [0.1, 0.4]}, "late": "drop"}},
        "camera": {"count": 2, "workload": {"size_kb": 30}},
    },
}


def jain(values):
    return values.sum() ** 2 / (len(values) * (values**2).sum())


def test_the_run_and_each_group_agree_with_the_export():
    summary = toof.simulate(WORLD, policy="random", tasks=1500, out="run")
    tasks = pd.DataFrame(toof.read_tasks("run"))
    assert tuple(tasks.columns) == COLUMNS
    tasks, arrivals_s = tasks[tasks.time_s >= 2], tasks.time_s.max() - 2
    assert set(tasks.cause.dropna()) >= {"past its deadline", "timed out", "backlog full"}
    tasks = tasks.assign(with_lost_s=tasks.latency_s.fillna(tasks.deadline_s).fillna(0.9))
    groups = [(own, tasks[tasks.device.str.startswith(name)]) for name, own in summary["devices"].items()]
    for figures, rows in [(summary, tasks), *groups]:
        expected = {
            "mean_latency_with_lost_s": rows.with_lost_s.mean(),
            "throughput": (rows.outcome == "done").sum() / arrivals_s,
            "offloaded_rate": (rows.node.dropna() != "local").mean(),
            "fairness": jain(rows.groupby("device").with_lost_s.mean()),
        }
        assert {key: figures[key] for key in expected} == pytest.approx(expected, rel=1e-9)
        p99_s = np.quantile(rows.latency_s.dropna(), 0.99, method="inverted_cdf")
        assert figures["latency_p99_s"] == pytest.approx(p99_s, rel=0.02)


def test_one_device_has_no_fairness_and_one_task_no_throughput():
    summary = toof.simulate(tasks=1)
    assert (summary["fairness"], summary["throughput"]) == (None, None)
