"""`workload.arrivals: {slot_s: …}`, against the Bernoulli process and queueing theory."""

import json
import math
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import toof
from rig import toof as cli
from toof import scenarios
from toof_shared.model.devices import plan_devices
from toof_task.model.arrivals import MergedArrivals

pytestmark = pytest.mark.filterwarnings("ignore::toof.ToofWarning")


def slotted(slot_s, **keys):
    return keys | {"workload": {"arrivals": {"slot_s": slot_s}} | keys.get("workload", {})}


def arrivals_of(world):
    scenario = scenarios.load(world)
    return MergedArrivals(scenario, plan_devices(scenario))


def take(arrivals, until_s):
    taken = []
    while arrivals.next_s < until_s:
        taken.append((arrivals.next_s, arrivals.pop()[0]))
    return taken


@pytest.mark.parametrize(("rate", "slot_s"), [(3, 0.1), (90, 0.01), (0.002, 0.001), (0.001, 700)])
def test_the_waits_are_geometric(rate, slot_s):
    slots = np.array([at / slot_s for at, _ in take(arrivals_of(slotted(slot_s, rate=rate)), 5000 / rate)])
    assert np.abs(slots - slots.round()).max() < 1e-5
    gaps, law = np.diff(slots.round()), stats.geom(rate * slot_s)
    assert gaps.min() >= 1
    for gap in law.ppf([0.1, 0.5, 0.9, 0.99]):
        assert stats.binomtest(int((gaps <= gap).sum()), len(gaps), law.cdf(gap)).pvalue > 1e-3


def test_devices_draw_independently():
    counts = Counter(at for at, _ in take(arrivals_of(slotted(0.1, rate=3, devices=20)), 300))
    counts = [*counts.values(), *[0] * (3000 - len(counts))]
    assert (np.mean(counts), np.var(counts)) == pytest.approx((20 * 0.3, 20 * 0.3 * 0.7), rel=0.08)


@pytest.mark.parametrize("slot_s", [0.1, 1 / 3, "70ms"])
def test_a_chance_of_one_fills_every_slot(slot_s):
    seconds = 0.07 if slot_s == "70ms" else slot_s
    times_s = [at for at, _ in take(arrivals_of(slotted(slot_s, rate=1 / seconds)), 99.5 * seconds)]
    assert times_s == pytest.approx([slot * seconds for slot in range(100)])


def test_a_new_rate_holds_from_its_own_slot_on():
    world = slotted(0.1, rate=1, devices=400, duration_s=1.2, events=[{"at": 0.3, "for": 0.5, "rate": 9}])
    counts = Counter()
    toof.simulate(
        world, policy="all-local", measures={"count": lambda row: counts.update([round(row["time_s"] / 0.1)])}
    )
    chances = [0.1] * 3 + [0.9] * 5 + [0.1] * 4
    assert [counts[slot] for slot in range(13)] == pytest.approx(
        [400 * p for p in [*chances, 0]], abs=4 * math.sqrt(36)
    )


def test_after_a_restart_a_pause_or_a_stall_tasks_still_come_in_slots():
    arrivals = arrivals_of(slotted(0.1, rate=10))
    arrivals.resume("device-1", generated=4, last_s=0.302, rate=10)
    assert arrivals.next_s == 0.4
    arrivals.set_rate("device-1", 9.9999, now=0.401)
    assert arrivals.next_s == 0.4
    arrivals.skip_overdue(2.01)
    assert arrivals.next_s == 2.1
    arrivals.postpone(5.05)
    assert [at for at, _ in take(arrivals, 5.25)] == [5.0, 5.1, 5.2]


def test_only_arrivals_are_slotted():
    """A batch of Binomial(n, p) tasks in each slot, and work of d each that always ends before the next slot."""
    n, p, d = 8, 0.5, 0.01
    world = slotted(0.1, rate=10 * p, devices=n, helpers=1, uplink="free", workload={"size_kb": 10, "complexity": 125})
    world |= {"defaults": {"load": 0, "cpu_ghz": 1}, "nodes": {"local": {"capacity": 0}}}
    for capacity in (8, 1):  # With one place, the others are refused, and wait in their backlogs.
        world["defaults"]["capacity"] = capacity
        summary = toof.simulate(world, policy="random", tasks=8000)
        assert summary["mean_wait_s"] + summary["mean_backlog_s"] == pytest.approx(d * (n - 1) * p / 2, rel=0.03)


@pytest.mark.parametrize(
    ("world", "words"),
    [
        (slotted(0.1, rate=5, devices={"a": {"rate": 11}}), "devices.a.rate: .* give a rate of at most 10,"),
        (slotted(0.1, rate=5, events=[{"at": 1, "rate": 20}]), "events.0.rate: .* a `slot_s` of at most 0.05"),
        ({"workload": {"arrivals": {"slot_s": 0.01, "trace": "at.csv"}}}, "leave out `slot_s` or `trace`"),
        (slotted(0), "workload.arrivals.slot_s"),
        ({"workload": {"arrivals": {"slot": 0.01}}}, "slot_s"),
    ],
)
def test_what_does_not_fit_is_refused(world, words):
    with pytest.raises(toof.InputError, match=words):
        toof.simulate(world)


def test_the_slot_can_be_swept_and_a_rate_that_is_given_later_is_checked():
    assert scenarios.load("phones", {"workload.arrivals.slot_s": "50ms"}).workload.slots.slot_s == 0.05
    with pytest.raises(toof.InputError, match="give a rate of at most 10,"):
        scenarios.load(slotted(0.1, rate=5), {"rate": 20})


@pytest.mark.slow
def test_on_the_real_clock_no_device_sees_anothers_choice():
    """There are more devices than the task node takes in one turn of its loop, and it keeps each helper's status."""
    Path("witness.py").write_text(
        "def choose(nodes, features, context):\n"
        "    print(context.now_s, context.between_slots, context.queue_length[0], file=open('seen.txt', 'a'))\n"
        "    return 0\n"
    )
    world = slotted(1, rate=1, devices=100, helpers=1, uplink="free", defaults={"capacity": 1000, "load": 0})
    Path("world.yaml").write_text(json.dumps(world))
    flags = ["--policy", "witness.py:choose", "--tasks", 200, "--processes", 1, "--port", 0, "--json"]
    assert json.loads(cli("up", "world.yaml", *flags).stdout)["outcomes"] == {"done": 200}
    seen = [line for line in Path("seen.txt").read_text().splitlines() if "False" in line]
    assert all(count % 100 == 0 for count in Counter(seen).values()) and seen
