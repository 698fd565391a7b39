"""What a policy is told beyond features and bits, and the policies that learn from it."""

import numpy as np
import pytest

import toof
from rig import exported
from rig.policies import Notes, chosen, told
from rig.simulations import STILL, one_server

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")


def test_context_and_outcome_at_a_worked_example():
    server = {"cpu_ghz": 2, "slowdown": 2, "link_mbps": 0.8, "extras": {"battery": 250}}
    notes = Notes()
    toof.simulate(one_server(0.25, server, rate=10, workload={"deadline_s": 0.3}), policy=notes, tasks=2)
    context, first, second = notes.contexts[1], *notes.outcomes
    assert (context.now_s, context.task, context.size_kb, context.complexity, context.deadline_s) == (
        0.1,
        2,
        1,
        31250,
        0.3,
    )
    columns = context.queue_length, context.cpu_ghz, context.cores, context.in_flight, context.extras["battery"]
    assert np.concatenate(columns).tolist() == [1, 2, 1, 1, 250]
    assert (first.on_time, second.on_time, second.node, second.outcome) == (True, False, "server", "done")
    times = second.now_s, second.wait_s, second.service_s, second.transfer_s, second.latency_s
    assert times == pytest.approx((0.5, 0.15, 0.25, 0.01, 0.41))
    assert (second.energy_j, second.device_energy_j) == pytest.approx((0.03, 0.005))


def test_withdrawn_and_failed_offers_are_observed_too():
    events, notes = [{"at": 1, "node": "server", "offline": True, "for": 1}], Notes()
    toof.simulate(one_server(50, events=events, timeout_s=5), policy=notes, tasks=1)
    seen = [(each.outcome, each.now_s, each.response_s, each.latency_s) for each in notes.outcomes]
    assert seen == [("withdrawn", 1, 1, None), ("failed", 5, pytest.approx(3), None)]


def test_a_released_policy_that_uses_our_names_in_its_own_way_runs_unchanged():
    class Older:
        def choose(self, nodes, context):
            return context[:, 2].argmin()

        def observe(self, state, action, reward):
            raise AssertionError

    assert toof.simulate(policy=Older, tasks=3)["outcomes"] == {"done": 3}


def test_the_baselines_follow_their_rules():
    assert {chosen(toof.make_policy("two-choices", seed=seed), in_flight=[3, 1]) for seed in range(9)} == {"b"}
    # 0.1 × 3 against 0.25 × 1; a's cost has jumped to its peak.
    peaks = [("a", 0.01, 0), ("a", 0.1, 0), ("a", 0.01, 0), ("b", 0.25, 0)]
    assert [chosen(told("peak-ewma", peaks), in_flight=[n, 0]) for n in (1, 2)] == ["a", "b"]
    # 0.01 + 2³ × 0.01 = 0.09, against 0.085 or 0.095.
    ranked = [chosen(told("c3", [("a", 0.02, 0.01), ("b", b, 0.05)]), in_flight=[1, 0]) for b in (0.085, 0.095)]
    assert ranked == ["b", "a"]
    # A task is 10 ms at 1 GHz: 3 × 5 ms against 10 ms and the sending.
    delays = [
        chosen(toof.make_policy("expected-delay"), cpu_ghz=[2, 1], queue_length=[2, 0], transfer_s=[0, s])
        for s in (0.004, 0.006)
    ]
    assert delays == ["b", "a"]
    # b is twice as slow, and is tried again once its count has faded.
    assert [chosen(told("discounted-ucb", [("b", 0.2, 0)] * 9 + [("a", 0.1, 0)] * n)) for n in (9, 200)] == ["a", "b"]
    with pytest.raises(toof.InputError, match="context"):
        toof.make_policy("c3").choose(["a"], np.zeros((1, 5)))


def share(rows, start_s, end_s):
    return np.mean([row["node"] == "a" for row in rows if start_s <= float(row["time_s"]) < end_s])


@pytest.mark.parametrize("trouble", [{"slowdown": 8}, {"delay_s": 0.05}, {"link_mbps": 0.5}])
def test_fastest_leaves_a_node_that_hides_trouble_and_notices_its_recovery(trouble):
    nodes = {"a": STILL | {"cpu_ghz": 8}, "b": STILL | {"cpu_ghz": 3}, "local": {"capacity": 0}}
    events = [{"at": 10, "node": "a", "for": 20, **trouble}]
    toof.simulate({"nodes": nodes, "events": events, "rate": 10, "policy": "fastest"}, tasks=700, out="run")
    rows = exported("run")
    assert min(share(rows, 0, 10), share(rows, 55, 70)) > 0.9
    assert share(rows, 12, 30) < 0.15


def test_fastest_counts_the_work_that_it_has_sent():
    # After a long task each queue may show 1, but only one is about to be free.
    workload = {"arrivals": "poisson", "size_kb": {"lognormal": [4, 1.1]}}
    world = {"helpers": 3, "workload": workload, "defaults": {"load": 0}, "rate": 60, "tasks": 1500}
    believing, counting = (
        toof.simulate(world, policy=name)["mean_latency_s"] for name in ("expected-delay", "fastest")
    )
    assert counting < believing


@pytest.mark.parametrize(("joule_s", "winner"), [(2.0, "local"), (2.3, "edge")])
def test_fastest_trades_time_for_energy_at_its_price(joule_s, winner):
    # 40 ms and 32 mJ here, or 104 ms and 2 mJ there: they cost the same at 2.13 s a joule.
    nodes = {"local": STILL | {"cpu_ghz": 2}, "edge": STILL | {"cpu_ghz": 0.8, "link_mbps": 20}}
    world = {"nodes": nodes, "rate": 1, "workload": {"size_kb": 10, "complexity": 1000}, "tasks": 100}
    assert toof.simulate(world, policy={"name": "fastest", "joule_s": joule_s})["share"][winner] > 0.95


@pytest.mark.parametrize("policy", ["fastest", "expected-delay"])
def test_a_link_faster_than_any_cqi_is_seen_and_used(policy):
    # 16 ms to send and 16 to run, or 160 at home. At CQI 15 the sending alone would take 288.
    nodes = {"edge": STILL | {"cpu_ghz": 10, "link_mbps": 1000}, "local": STILL}
    world = {"nodes": nodes, "rate": 1, "workload": {"size_kb": 2000, "complexity": 10}, "tasks": 50}
    assert toof.simulate(world, policy=policy)["mean_latency_s"] == pytest.approx(0.032)
    toof.simulate(world, policy=(notes := Notes()), tasks=1)
    assert notes.contexts[0].link_mbps.tolist() == [1000, np.inf]
    assert notes.contexts[0].transfer_s.tolist() == [0.016, 0]
