"""`fastest` among other devices and with deadlines, and its rivals."""

from collections import Counter

import numpy as np
import pytest

import toof
from rig.policies import chosen, told
from rig.simulations import STILL

HERD = {"extends": "herd", "warmup_s": 3}
PHONES = {"extends": "phones", "warmup_s": 3}
SLOWED = {f"helper-{n}": {"slowdown": {"choice": [1, 4], "period_s": 10}} for n in (2, 4, 6, 8, 10)}
FAR_CLOUD = {"cloud": {"cores": 16, "cpu_ghz": 4, "delay_s": 0.15}}

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")


def latency_s(world, policy, tasks=3000):
    return toof.simulate(world, policy=policy, tasks=tasks)["mean_latency_s"]


# An independent model's mean latencies.
@pytest.mark.slow
@pytest.mark.parametrize(("refresh_s", "expected_s"), [(0, 0.043), (0.05, 0.077), (0.2, 0.105), (1, 0.140)])
def test_scd_breaks_up_the_herd_and_fastest_keeps_up_with_it(refresh_s, expected_s):
    world = HERD | {"defaults": {"refresh_s": refresh_s}}
    coordinated_s = latency_s(world, "scd", tasks=6000)
    assert coordinated_s == pytest.approx(expected_s, rel=0.1)
    assert latency_s(world, "fastest", tasks=6000) <= 1.05 * coordinated_s


def test_scd_draws_by_the_depth_of_the_water():
    # Ten devices make a task each in a refresh of 1 s. At 100 and 300 a second, L = 0.035 gives 3 + 6 = 10 − 1.
    picks = Counter()
    for seed in range(900):
        crowd = {"devices": 10, "refresh_s": np.ones(2)}
        picks[chosen(toof.make_policy("scd", seed=seed), 1, crowd, cpu_ghz=[1, 3], queue_length=[0, 4])] += 1
    assert picks["a"] == pytest.approx(300, abs=42)  # Three standard deviations.
    # With fresh queues it is the least (q + ½)/μ: 0.5/1 against 1.5/2.9 or 1.5/3.1.
    assert [chosen(toof.make_policy("scd"), cpu_ghz=[1, ghz], queue_length=[0, 1]) for ghz in (2.9, 3.1)] == ["a", "b"]


@pytest.mark.parametrize(("home_ghz", "node"), [(1.1, "local"), (0.9, "edge")])
def test_scd_stays_at_home_if_that_is_quicker(home_ghz, node):
    # 80 ms at 1 GHz, or 40 ms to send and 40 to run.
    nodes = {"edge": STILL | {"cpu_ghz": 2, "link_mbps": 2}, "local": STILL | {"cpu_ghz": home_ghz}}
    world = {"nodes": nodes, "rate": 1, "workload": {"size_kb": 10, "complexity": 1000}}
    assert toof.simulate(world, policy="scd", tasks=10)["share"] == {node: 1}


def test_expected_delay_adds_each_nodes_last_round_trip():
    def after(*round_trips_s):
        policy = toof.make_policy("expected-delay")
        for seconds in round_trips_s:
            times = {"wait_s": 0.1, "service_s": 0.2, "transfer_s": 0.3, "radio_wait_s": 0.4}
            policy.observe(toof.Outcome(0, 1, "a", "done", 1 + seconds, 1e7, 1, **times))
        return chosen(policy, cpu_ghz=[2, 1])  # 5 ms against 10.

    assert [after(), after(0.004), after(0.006), after(0.006, 0.004)] == ["a", "a", "b", "a"]


def test_c3_counts_the_queue_and_takes_each_device_to_have_as_much_in_flight():
    def ranked(b_s, crowd=None, **columns):
        return chosen(told("c3", [("a", 0.01, 0.01), ("b", b_s, b_s)]), 0, crowd, **columns)

    # (1 + 0.9 × 2)³ × 0.01 = 0.2195, and (1 + 1 × 3)³ × 0.01 = 0.64.
    assert [ranked(b_s, queue_length=[2, 0]) for b_s in (0.21, 0.23)] == ["b", "a"]
    assert [ranked(b_s, {"devices": 3}, in_flight=[1, 0]) for b_s in (0.63, 0.65)] == ["b", "a"]


def test_a_peak_decays_with_time():
    def after(seconds):
        policy = told("peak-ewma", [("a", 1, 0)])
        policy.observe(toof.Outcome(seconds, 2, "b", "done", 0.1, 1e7, 1))
        return chosen(policy, seconds)

    assert [after(22), after(24)] == ["b", "a"]  # e^(−t/10) is 0.1 at 23 s.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("world", "rival", "most"),
    [
        (HERD | {"rate": 7.5, "nodes": SLOWED}, "scd", 0.85),
        (HERD | {"devices": 1000, "rate": 0.23}, "scd", 1.05),
        (HERD | {"devices": 3, "rate": 77}, "c3", 1.05),
        (HERD | {"rate": 6, "defaults": {"refresh_s": 1}, "nodes": FAR_CLOUD}, "c3", 1.05),
        (PHONES | {"uplink": "shared", "defaults": {"link_mbps": 100}}, "c3", 1.05),
        ({"rate": 100, "workload": {"arrivals": "poisson"}, "defaults": {"delay_s": 0.06}}, "c3", 1.05),
    ],
    ids=["slowed", "a thousand", "three", "a far cloud", "a shared cell", "long links"],
)
def test_fastest_holds_its_own_against_the_best_rival(world, rival, most):
    assert latency_s(world, "fastest") <= most * latency_s(world, rival)


@pytest.mark.slow
def test_on_phones_fastest_drops_no_more_than_scd():
    fastest, scd = (toof.simulate(PHONES, policy=name, tasks=8000) for name in ("fastest", "scd"))
    assert fastest["lost_rate"] <= scd["lost_rate"]
    assert fastest["mean_latency_s"] <= scd["mean_latency_s"] == pytest.approx(0.38, rel=0.05)


@pytest.mark.parametrize("devices", [None, 2])
@pytest.mark.parametrize(
    ("deadline_s", "late", "joule_s", "node"),
    [(1, "drop", 0, "local"), (1, "finish", 0, "edge"), (1.5, "drop", 0, "edge"), (1.5, "finish", 100, "edge")],
)
def test_fastest_minds_the_deadline(devices, deadline_s, late, joule_s, node):
    # 1 s and 0.5 J to send, and 0.1 s to run. At home it takes 1.6 s and 0.02 J.
    nodes = {"edge": STILL | {"cpu_ghz": 8, "link_mbps": 8}, "local": STILL | {"cpu_ghz": 0.5}}
    workload = {"size_kb": 1000, "complexity": 100, "deadline_s": deadline_s, "late": late}
    world = {"nodes": nodes, "devices": devices, "uplink": "queued", "rate": 0.1, "workload": workload}
    policy = {"name": "fastest", "joule_s": joule_s}
    assert toof.simulate(world, policy=policy, tasks=20)["share"] == {node: 1}


def test_a_policy_is_told_how_long_its_task_has_waited_and_how_old_each_queue_is():
    seen = []

    def choose(nodes, features, context):
        seen.append((context.waited_s, *context.queue_age_s, context.late))
        return 0

    nodes = {"edge": STILL | {"cpu_ghz": 0.08, "capacity": 1, "refresh_s": 0.3}, "local": {"capacity": 0}}
    workload = {"size_kb": 10, "complexity": 1000, "deadline_s": 9, "late": "drop"}
    toof.simulate({"nodes": nodes, "rate": 4, "workload": workload}, policy=choose, tasks=3)  # Each takes 1 s.
    assert seen == [pytest.approx(each) for each in [(0, 0, "drop"), (0.75, 0.1, "drop"), (1.5, 0.2, "drop")]]
