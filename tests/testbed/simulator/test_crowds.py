"""Many devices, against values that do not come from our code."""

import math
from collections import defaultdict
from pathlib import Path
from statistics import fmean

import pytest

import toof
from rig import ROOT

IDLE = {"load": 0, "capacity": 100_000, "cpu_ghz": 1}
NO_QUEUE = {"local": {"capacity": 0}}

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")


# Tang and Wong's own environment, run with slots of 10 ms: the share dropped, and the mean latency of the rest.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "dropped", "latency_s"),
    [("all-local", 0.490, 0.681), ("random", 0.047, 0.465), ("all-remote", 0.111, 0.520)],
)
def test_phones_agrees_with_the_papers_environment(policy, dropped, latency_s):
    summary = toof.simulate({"extends": "phones", "warmup_s": 5}, policy=policy, tasks=20_000)
    assert summary["lost_rate"] == pytest.approx(dropped, abs=0.02)
    assert summary["mean_latency_s"] == pytest.approx(latency_s, rel=0.05)
    assert summary["warnings"] == {}


# The share that QECO's own environment drops, when it is run with slots of 10 ms.
@pytest.mark.slow
@pytest.mark.parametrize(("policy", "dropped"), [("all-local", 0.504), ("random", 0.101), ("all-remote", 0.214)])
def test_the_qeco_example_agrees_with_that_environment(policy, dropped):
    summary = toof.simulate(ROOT / "examples/qeco.yaml", policy=policy)
    assert summary["lost_rate"] == pytest.approx(dropped, abs=0.02)
    assert summary["warnings"] == {}


def test_each_task_of_phones_ends_as_lindleys_recursion_says():
    toof.simulate("phones", policy="random", tasks=3000, out="run")
    rows = toof.read_tasks("run")
    tasks = [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]
    free_s = defaultdict(float)

    def serve(server, task, from_s, takes_s):
        """A task that meets its deadline in line costs nothing, and one that meets it in service stops there."""
        end_s = max(free_s[server], from_s) + takes_s
        free_s[server] = max(free_s[server], min(end_s, task["time_s"] + 1))
        return end_s if end_s <= task["time_s"] + 1 else math.inf

    for task in tasks:
        bits = 8000 * task["size_kb"]
        if task["node"] == "local":
            task["end_s"] = serve(("cpu", task["device"]), task, task["time_s"], 297 * bits / 2.5e9)
        else:
            task["end_s"] = serve(("radio", task["device"]), task, task["time_s"], bits / 14e6)
    sent = [task for task in tasks if task["node"] != "local" and task["end_s"] < math.inf]
    for task in sorted(sent, key=lambda task: task["end_s"]):
        task["end_s"] = serve(task["node"], task, task["end_s"], 297 * 8000 * task["size_kb"] / 41.8e9)
    assert [task["latency_s"] or math.inf for task in tasks] == pytest.approx(
        [task["end_s"] - task["time_s"] for task in tasks], abs=1e-7
    )
    assert 0 < rows["outcome"].count("failed") < 300


@pytest.mark.slow
def test_two_choices_give_the_supermarket_models_time():
    # Mitzenmacher's limit for many servers: Σ λ^(2^i − 2) service times. Here one takes 8 ms.
    world = {"devices": 35, "rate": 125, "helpers": 50, "defaults": IDLE | {"link_mbps": 1e6}, "nodes": NO_QUEUE}
    world["workload"] = {"arrivals": "poisson", "size_kb": {"exponential": 1}, "complexity": 1000}
    summary = toof.simulate(world | {"warmup_s": 0.2}, policy="two-shortest", tasks=25_000)
    service_times = sum(0.7 ** (2**i - 2) for i in range(1, 9))
    assert summary["mean_latency_s"] == pytest.approx(0.008 * service_times, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "size_kb"), [(0.3, 125), (0.6, 125), (0.6, {"exponential": 125})])
def test_a_shared_link_is_processor_sharing_whatever_the_sizes(load, size_kb):
    # Alone, an upload takes 0.1 s. With so many devices, two seldom meet at one radio.
    world = {
        "devices": 200,
        "rate": load / 20,
        "uplink": "shared",
        "workload": {"arrivals": "poisson", "size_kb": size_kb},
    }
    world["nodes"] = NO_QUEUE | {"cell": IDLE | {"link_mbps": 10, "cpu_ghz": 1000}}
    summary = toof.simulate(world | {"defaults": {"load": 0}}, policy="random", tasks=15_000)
    assert summary["mean_radio_wait_s"] + summary["mean_transfer_s"] == pytest.approx(0.1 / (1 - load), rel=0.06)


def test_uploads_share_only_the_node_that_they_go_to_and_each_keeps_its_own_rate():
    def device(node, metres):
        return {"policy": lambda nodes, features: nodes.index(node), "local": {"position": [metres, 0]}}

    # 8 Mbit each, all at once. At 10 m the CQI is 15, and at 400 m it is 4.
    near, far = 8 / 55.547, 8 / 6.016
    Path("all.csv").write_text("t,who\n0,a\n0,b\n0,c\n100,a\n")
    world = {"devices": {"a": device("one", 10), "b": device("one", 400), "c": device("two", 10)}, "uplink": "shared"}
    world |= {"nodes": {"one": {"position": [0, 0]}, "two": {"position": [0, 0]}}, "defaults": IDLE}
    world["workload"] = {
        "size_kb": 1000,
        "arrivals": {"trace": "all.csv", "time_column": "t", "where": {"who": "{node}"}},
    }
    with pytest.warns(toof.ToofWarning, match="3 devices shared 3 tasks"):
        toof.simulate(world, tasks=3, out="run")
    rows = toof.read_tasks("run")
    assert rows["cqi"] == [15, 4, 15]
    assert rows["transfer_s"] == pytest.approx([2 * near, far + near, near])


# An independent model's mean latencies for the rule of least expected delay.
@pytest.mark.parametrize(("refresh_s", "latency_s"), [(0, 0.045), (0.05, 0.168), (0.2, 0.636), (1, 3.109)])
def test_devices_herd_on_stale_queues(refresh_s, latency_s):
    class LeastDelay:
        def choose(self, nodes, features, context):
            return int(((context.queue_length * 64e6 + context.cycles) / context.cpu_ghz).argmin())

    world = {"extends": "herd", "defaults": {"refresh_s": refresh_s}, "warmup_s": 8}
    assert toof.simulate(world, policy=LeastDelay, tasks=10_000)["mean_latency_s"] == pytest.approx(latency_s, rel=0.1)


def test_in_a_herd_all_go_to_one_helper_at_a_time_and_two_choices_break_it_up():
    herding, spread = (toof.simulate("herd", policy=name, out=name) for name in ("shortest-queue", "two-shortest"))
    rows, chosen = toof.read_tasks("shortest-queue"), defaultdict(set)
    for time_s, node in zip(rows["time_s"], rows["node"], strict=True):
        chosen[int(time_s / 0.2)].add(node)
    assert fmean(map(len, chosen.values())) == 1
    assert herding["mean_latency_s"] > 4 * spread["mean_latency_s"]
