"""Nodes whose tasks do not take cycles ÷ speed, and the bits that they give."""

import numpy as np
import pytest

import toof
from rig.cores import helper, offer, only
from rig.policies import Notes
from rig.simulations import STILL, column, expect_mean, one_server
from toof import scenarios
from toof_shared.protocol.messages import Bit

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")


def timed(running_time, server=None, **keys):
    return one_server(99, {"running_time": running_time, "capacity": 1000} | (server or {}), **keys)


def test_the_time_follows_the_size_and_the_slowdown_but_not_the_stated_speed():
    events = [{"at": 0.1, "node": "server", "cpu_ghz": 9}, {"at": 0.2, "node": "server", "slowdown": 3}]
    scenario = timed({"base_s": "100ms", "per_kb_s": "2ms"}, rate=0.1, workload={"size_kb": 100}, events=events)
    notes = Notes()
    toof.simulate(scenario, policy=notes, tasks=2, out="run")
    assert column("run", "service_s") == pytest.approx([0.2 + 3 * 0.1, 3 * 0.3])
    first = notes.contexts[0]
    assert (first.real_work, first.result_kb, *first.cpu_ghz) == (True, None, 1)


@pytest.mark.slow
def test_waits_with_measured_percentiles_are_pollaczek_khinchines():
    # Uniform from 0 to 1 for three quarters of the tasks, and from 1 to 5 for the rest.
    running_time = {"base_s": 0.1, "spread": {"percentiles": {0: 0, 75: 1, 100: 5}}}
    mean_s, square_s, rate = 0.1 * (0.75 / 2 + 0.25 * 3), 0.01 * (0.75 / 3 + 0.25 * 31 / 3), 5
    toof.simulate(timed(running_time, rate=rate, workload={"arrivals": "poisson"}), tasks=12_000, out="run")
    expect_mean(column("run", "service_s"), mean_s, within=0.02)
    expect_mean(column("run", "wait_s"), rate * square_s / (2 * (1 - rate * mean_s)), within=0.08)


def test_a_task_takes_the_same_time_at_a_node_under_any_policy():
    scenario = timed({"base_s": 0.1, "spread": {"exponential": 1}}, rate=1)
    toof.simulate(scenario, tasks=40, out="all")
    scenario["nodes"]["local"] = STILL | {"running_time": {"base_s": 0.1}}
    toof.simulate(scenario, tasks=40, out="half")
    assert column("half", "service_s")[::2] == pytest.approx(column("all", "service_s")[::2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"spread": {"walk": [1, 2]}}, "each task draws anew"),
        ({"spread": {"uniform": [1, 2], "once": True}}, "each task draws anew"),
        ({"spread": {"percentiles": {0: 2, 100: 1}}}, "values that never fall"),
        ({"spread": {"percentiles": {50: 1, 100: 2}}}, "from percentile 0 to 100"),
        ({"base": 1}, "did you mean 'base_s'"),
    ],
)
def test_a_bad_running_time_is_refused(keys, message):
    with pytest.raises(toof.InputError, match=message):
        scenarios.load(timed(keys))


def test_percentiles_serve_as_any_signal_and_read_back():
    scenario = one_server(0.001, workload={"deadline_s": {"percentiles": {0: "1s", 90: "2s", 100: "1m"}}})
    toof.simulate(scenario, tasks=1000, out="run")
    assert np.percentile(column("run", "deadline_s"), [1, 45, 85]) == pytest.approx([1, 1.5, 1.94], abs=0.05)
    assert scenarios.load("run/resolved.yaml").workload == scenarios.load(scenario).workload


def bits_with_a_handler(deadline_s, takes_s):
    """The bits of a first task, and then of three that come at once. Their cycles would take 80 ms each."""
    core = helper(feedback="deadline", deadline_s=deadline_s, handler="mine.py:run", link_mbps=1e6)
    bits = only(Bit, core.take(offer(1), 0))
    core.finish(core.server.queue.running[0], takes_s)
    return [bit.happy for bit in bits + [only(Bit, core.take(offer(n), 10))[0] for n in (2, 3, 4)]]


def test_on_real_work_a_deadline_is_judged_by_measured_times():
    assert bits_with_a_handler("50ms", takes_s=0.02) == [True, True, True, False]
    assert bits_with_a_handler("500ms", takes_s=0.6) == [True, False, False, False]


def test_a_node_whose_tasks_are_all_dropped_still_learns_that_it_is_slow():
    workload = {"deadline_s": 0.5, "late": "drop"}
    scenario = timed({"base_s": 9}, rate=1, workload=workload, feedback="deadline", deadline_s=0.3)
    toof.simulate(scenario, tasks=4, out="run")
    assert column("run", "happy").tolist() == [1, 0, 0, 0]
