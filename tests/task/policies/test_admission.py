"""Policies that turn tasks down, and the facts about a device that such a policy may need."""

from pathlib import Path

import pytest

import toof
from rig import exported
from rig import toof as cli
from rig.simulations import one_server, witnessed


class Limit:
    def __init__(self, places):
        self.places = places

    def choose(self, nodes, features, context):
        return toof.REJECT if context.queue_length[0] >= self.places else 0


def mm1(load, **keys):
    """Tasks run for 10 ms on average."""
    workload = {"arrivals": "poisson", "size_kb": {"exponential": 1}}
    features = {"size_kb": [0, 20], "queue_length": [0, 20]}
    return one_server(0.01, {"capacity": 1000}, rate=100 * load, workload=workload, features=features, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "places"), [(0.8, 1), (0.9, 5), (3, 12)])
def test_rejecting_at_a_length_of_k_gives_the_m_m_1_k_queue(load, places):
    weights = [load**length for length in range(places + 1)]
    chances = [weight / sum(weights) for weight in weights]
    throughput = 100 * load * (1 - chances[-1])
    latency_s = sum(length * chance for length, chance in enumerate(chances)) / throughput  # Little's law.

    summary = toof.simulate(mm1(load), policy=Limit(places), tasks=40_000)
    assert summary["lost_rate"] == pytest.approx(chances[-1], abs=0.01)
    assert summary["throughput"] == pytest.approx(throughput, rel=0.025)
    assert summary["mean_latency_s"] == pytest.approx(latency_s, rel=0.03)
    assert summary["lost_by_cause"] == {"rejected by its policy": summary["outcomes"]["rejected"]}


def test_a_run_ends_whole_when_its_last_task_is_rejected():
    summary = toof.simulate(mm1(0.5), policy=Limit(0), tasks=3, out="run")
    assert (summary["ended"], summary["outcomes"], summary["offloaded_rate"]) == ("complete", {"rejected": 3}, None)
    assert {(row["node"], row["cause"]) for row in exported("run")} == {("", "rejected by its policy")}
    cli("check", "run")


@pytest.mark.slow
def test_a_rejection_survives_the_copy_that_a_comparison_makes():
    Path("mine.py").write_text("from toof import REJECT\ndef no(nodes, features):\n    return REJECT\n")
    held = type("Holder", (), {"answer": toof.REJECT, "choose": lambda self, nodes, features: self.answer})
    result = toof.compare("demo", policies=["mine.py:no", held()], seeds=1, tasks=5)
    assert [case["lost_rate"] for case in result["policies"].values()] == [1, 1]


def test_the_context_has_the_devices_own_group_power_and_kappa():
    devices = {"phone": {"count": 2}, "camera": {"local": {"kappa": 3e-27}}}
    world = {"devices": devices, "send_w": 1.3, "defaults": {"kappa": 2e-28, "link_mbps": 9}}
    seen = {(each.device, each.group, each.send_w, each.kappa) for each, _ in witnessed(world, tasks=9)}
    assert seen == {
        ("phone-1", "phone", 1.3, 2e-28),
        ("phone-2", "phone", 1.3, 2e-28),
        ("camera", "camera", 1.3, 3e-27),
    }
    ((alone, _),) = witnessed({}, tasks=1)
    assert (alone.group, alone.send_w, alone.kappa) == ("device", 0.5, 1e-28)
