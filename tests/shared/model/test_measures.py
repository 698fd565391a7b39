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
    last_s = tasks.time_s.max()
    done_meanwhile = tasks[(tasks.time_s + tasks.latency_s).between(2, last_s)]
    tasks = tasks[tasks.time_s >= 2]
    assert set(tasks.cause.dropna()) >= {"past its deadline", "timed out", "backlog full"}
    tasks = tasks.assign(with_lost_s=tasks.latency_s.fillna(tasks.deadline_s).fillna(0.9))
    groups = [(own, tasks[tasks.device.str.startswith(name)]) for name, own in summary["devices"].items()]
    for figures, rows in [(summary, tasks), *groups]:
        expected = {
            "mean_latency_with_lost_s": rows.with_lost_s.mean(),
            "throughput": done_meanwhile.device.isin(rows.device).sum() / (last_s - 2),
            "offloaded_rate": (rows.node.dropna() != "local").mean(),
            "fairness": jain(rows.groupby("device").with_lost_s.mean()),
        }
        assert {key: figures[key] for key in expected} == pytest.approx(expected, rel=1e-9)
        p99_s = np.quantile(rows.latency_s.dropna(), 0.99, method="inverted_cdf")
        assert figures["latency_p99_s"] == pytest.approx(p99_s, rel=0.02)


@pytest.mark.parametrize("warmup_s", [0, 10])
@pytest.mark.parametrize(("rate", "throughput"), [(2, 2), (4.5, 4.5), (7, 5), (20, 5)])
def test_throughput_follows_the_rate_up_to_what_the_node_can_do(rate, throughput, warmup_s):
    # A task takes 0.2 s. None is lost, so those of an overload are done long after the last arrival.
    world = {"helpers": 0, "workload": {"size_kb": 12.5, "complexity": 2000}, "defaults": {"cpu_ghz": 1, "load": 0}}
    summary = toof.simulate(world | {"rate": rate, "warmup_s": warmup_s}, duration_s=30)
    assert summary["lost_rate"] == 0
    assert summary["throughput"] == pytest.approx(throughput, abs=0.06)  # One task in 20 s.


def test_one_device_has_no_fairness_and_one_task_no_throughput():
    summary = toof.simulate(tasks=1)
    assert (summary["fairness"], summary["throughput"]) == (None, None)


def test_no_quantile_lies_outside_the_latencies():
    world = {
        "rate": 1,
        "helpers": 0,
        "workload": {"size_kb": 10, "complexity": 6062.5},
        "defaults": {"cpu_ghz": 1, "load": 0},
    }
    summary = toof.simulate(world, tasks=20)
    assert [summary[f"latency_p{share}_s"] for share in (50, 95, 99)] == pytest.approx([0.485] * 3)


def test_a_slow_last_task_of_another_group_does_not_lower_the_radios_share():
    # A phone sends 2 Mbit at 12 Mbit/s, three times a second. The batch's one task runs for a minute.
    world = {"helpers": 3, "workload": {"size_kb": 250, "complexity": 100}, "policy": "all-remote"}
    world["defaults"] = {"cpu_ghz": 40, "link_mbps": 12, "load": 0}
    batch = {
        "rate": 0.2,
        "policy": "all-local",
        "workload": {"size_kb": 2000, "complexity": 4000},
        "local": {"cpu_ghz": 1},
    }
    summary = toof.simulate(world | {"devices": {"phone": {"count": 10, "rate": 3}, "batch": batch}}, tasks=200)
    assert summary["span_s"] > 60
    assert summary["devices"]["phone"]["radio_busy"] == pytest.approx(0.5, abs=0.01)
