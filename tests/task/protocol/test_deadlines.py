"""What is on time, and tasks that are dropped at their deadline."""

from dataclasses import replace

import numpy as np
import pytest
import simpy

import fault_sim
import toof
from rig import exported
from rig import toof as cli
from rig.calm_world import CalmWorld
from rig.policies import Notes
from rig.simulations import arrivals_at, column, edge, one_server
from toof_shared.protocol.messages import Offer, Result

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")


def at_home(service_s, **keys):
    scenario = one_server(service_s, **keys)
    return scenario | {"helpers": 0, "nodes": {"local": scenario["nodes"]["server"]}}


@pytest.mark.parametrize("late", ["finish", "drop"])
@pytest.mark.parametrize("rate", [5, 0.001])
@pytest.mark.parametrize(("deadline_s", "share"), [(0.1, 1), (0.1 - 1e-6, 0)])
def test_an_exact_hit_is_on_time_wherever_it_is_told(late, rate, deadline_s, share):
    notes, scenario = Notes(), at_home(0.1, rate=rate, workload={"deadline_s": deadline_s, "late": late})
    assert toof.simulate(scenario, policy=notes, tasks=500, out="run")["on_time_rate"] == share
    assert set(column("run", "on_time")) == {outcome.on_time for outcome in notes.outcomes} == {share}


def dropping(deadline_s, node=None, link_mbps=8, **keys):
    workload = {"deadline_s": deadline_s, "late": "drop"} | keys.pop("workload", {})
    return edge(link_mbps, node, workload=workload, **keys)


def test_an_exact_hit_over_a_radio_and_a_delayed_link_is_not_dropped():
    scenario = dropping(1.16, {"delay_s": 0.03}, rate=0.3, warmup_s=1)
    assert toof.simulate(scenario, tasks=300)["on_time_rate"] == 1


def by_simpy(tasks, cores):
    """Each task's latency or None, and its time on the radio and on a core."""
    env = simpy.Environment()
    stages, found = [simpy.Resource(env), simpy.Resource(env, cores)], np.zeros((len(tasks), 3))

    def live(row, arrival_s, deadline_s, *needs_s):
        yield env.timeout(arrival_s)
        deadline, row[0] = env.timeout(deadline_s), np.nan
        for at, (stage, need_s) in enumerate(zip(stages, needs_s, strict=True), 1):
            with stage.request() as turn:
                if turn not in (yield turn | deadline):
                    return
                began_s, work = env.now, env.timeout(need_s)
                is_done = work in (yield work | deadline)
                row[at] = env.now - began_s
                if not is_done:
                    return
        row[0] = env.now - arrival_s

    for row, task in zip(found, tasks, strict=True):
        env.process(live(row, *task))
    env.run()
    return found.T


@pytest.mark.parametrize(("cores", "rate", "scale"), [(1, 0.8, 1), (3, 2, 1), (1, 0.8, 1e-3), (2, 1.2, 50)])
def test_each_task_ends_as_in_simpy(cores, rate, scale):
    workload = {"arrivals": "poisson", "size_kb": {"exponential": 400 * scale}, "complexity": {"uniform": [500, 6000]}}
    node = {"cores": cores, "kappa": 1e-30}
    scenario = dropping(
        {"uniform": [0.5 * scale, 5 * scale]}, node, rate=rate / scale, workload=workload, timeout_s=1e6
    )
    summary = toof.simulate(scenario, tasks=1500, out="run")
    rows = {key: np.array(values) for key, values in toof.read_tasks("run").items()}
    needs_s = rows["size_kb"] / 1000, rows["size_kb"] * rows["complexity"] / 1e6
    latency_s, sending_s, running_s = by_simpy(np.c_[rows["time_s"], rows["deadline_s"], *needs_s], cores)
    is_lost = np.isnan(latency_s)
    for place in (sending_s < needs_s[0] - 1e-7, (running_s > 0) & is_lost):
        assert place.mean() > 0.02
    assert rows["latency_s"].astype(float) == pytest.approx(latency_s, abs=1e-7, nan_ok=True)
    assert rows["energy_j"].astype(float) == pytest.approx(sending_s + 1e-30 * 8e9**3 * running_s, abs=1e-7)
    assert summary["lost_by_cause"] == {"past its deadline": is_lost.sum()}
    assert summary["on_time_rate"] == pytest.approx(1 - is_lost.mean())
    cli("check", "run")


def test_a_drop_frees_the_backlog_the_radio_a_place_in_the_queue_and_a_core():
    # Each takes 1 s to send and 10 s to run, at 51.2 W. The node holds two.
    np.savetxt("deadlines.txt", [6, 3, 0.5, 3.5, 99])
    workload = arrivals_at([0, 0, 0, 0, 0, 999]) | {"complexity": 10_000}
    scenario, notes = dropping({"trace": "deadlines.txt"}, {"capacity": 2}, workload=workload), Notes()
    summary = toof.simulate(scenario, policy=notes, tasks=5, out="run")
    assert [(each.task, each.outcome, round(each.now_s, 6), each.on_time) for each in notes.outcomes] == [
        (2, "failed", 3, False),  # In the queue. Task 3 never left the backlog, so it had no offer.
        (4, "failed", 3.5, False),  # On the radio, since it got the place of task 2.
        (1, "failed", 6, False),  # On the core.
        (5, "done", 16, True),
    ]
    assert [each.cause for each in notes.outcomes] == ["past its deadline"] * 3 + [None]
    assert column("run", "energy_j") == pytest.approx([1 + 5 * 51.2, 1, 0, 0.5, 1 + 10 * 51.2])
    assert [row["reason"] for row in exported("run")] == ["past its deadline"] * 4 + [""]
    assert (summary["lost_rate"], summary["on_time_rate"], summary["metered"]) == (0.8, 0.2, 5)


@pytest.mark.parametrize("uplink", ["queued", "free"])
@pytest.mark.parametrize(("deadline_s", "running_s"), [(0.3, 0), (0.42, 0.02), (0.6, 0.1)])
def test_over_a_long_link_a_task_fails_on_time_and_its_energy_follows(uplink, deadline_s, running_s):
    # It is on its way, running, or done with its result on the way back. Sending takes 8 µs.
    scenario = dropping(deadline_s, {"delay_s": 0.4}, 1e6, uplink=uplink, warmup_s=1, workload=arrivals_at([0, 5]))
    notes = Notes()
    summary = toof.simulate(scenario, policy=notes, tasks=2, out="run")
    assert [each.now_s for each in notes.outcomes if each.task == 2] == [pytest.approx(5 + deadline_s)]
    assert (summary["metered"], summary["mean_device_energy_j"]) == (1, pytest.approx(8e-6))
    assert summary["mean_energy_j"] == pytest.approx(8e-6 + 51.2 * running_s, abs=1e-3)
    assert column("run", "energy_j")[1] == summary["mean_energy_j"]
    cli("check", "run")


def test_on_a_free_uplink_the_sending_that_is_added_can_lose_a_task():
    summary = toof.simulate(dropping(1.05, uplink="free", rate=0.5), tasks=3)
    assert (summary["lost_by_cause"], summary["mean_energy_j"]) == ({"past its deadline": 3}, pytest.approx(6.12))


def test_a_nodes_own_tasks_are_never_dropped_and_speed_may_change_before_a_drop():
    events = [{"at": 0, "node": "local", "burst": 1}, {"at": 1.5, "node": "local", "cpu_ghz": 2}]
    scenario = at_home(1, events=events, workload={"deadline_s": 1.6, "late": "drop"})
    # From 1 s on it runs for 0.5 s at 0.1 W, and then for 0.1 s at 0.8 W.
    assert toof.simulate(scenario, tasks=1)["mean_device_energy_j"] == pytest.approx(0.13)


def test_summaries_tell_the_causes_of_loss_apart():
    scenario = one_server(50, {"capacity": 1}, rate=1, backlog=1, timeout_s=5.5, max_offers=1, tasks=8)
    scenario["events"] = [{"at": 5.2, "node": "server", "offline": True}]
    assert toof.simulate(scenario)["lost_by_cause"] == {"backlog full": 5, "timed out": 2, "too many offers": 1}


def on_time_under(policy, scenario, **keys):
    return toof.simulate(scenario, policy=policy, tasks=600, **keys)["on_time_rate"]


def test_fastest_does_not_blame_a_node_for_a_drop_that_it_foresaw():
    # Both places are overloaded now and then, and every status tells the truth.
    scenario = dropping(2.5, rate=1.5, workload={"arrivals": "poisson"})
    scenario["nodes"]["local"] |= {"cpu_ghz": 0.5, "capacity": 8}
    assert on_time_under("fastest", scenario) > on_time_under("expected-delay", scenario) - 0.02


def test_fastest_leaves_a_node_where_every_task_is_dropped_unforeseen():
    scenario = dropping(0.5, {"slowdown": 50}, link_mbps=800, rate=1)
    scenario["nodes"]["honest"] = scenario["nodes"]["edge"] | {"cpu_ghz": 4, "slowdown": 1}
    assert on_time_under("expected-delay", scenario) == 0
    assert on_time_under("fastest", scenario) > 0.95


def test_dropping_with_no_deadlines_is_named():
    with pytest.warns(toof.ToofWarning, match="set workload.deadline_s"):
        toof.simulate({"workload": {"late": "drop"}, "deadline_s": 0.1}, tasks=5)


class Listening(CalmWorld):
    """On the real clock, with tasks that run for 1 s and are dropped after half of that."""

    def __init__(self, change):
        self.change, self.warnings = change, set()
        scenario = dropping(0.6, link_mbps=80, rate=0.2, tasks=2, workload={"complexity": 1000})
        super().__init__(**scenario, helpers=0, clock="real", defaults={})

    def send(self, sender, messages):
        if host := self.nodes.get(fault_sim.TASK):
            self.warnings |= host.task.core.warnings.keys()
        super().send(sender, list(filter(None, map(self.change, messages))))


@pytest.mark.parametrize(
    ("change", "energy_j", "warnings"),
    [
        (lambda message: message, 0.1 + 25.6, set()),
        (
            lambda message: replace(message, left_s=None) if isinstance(message, Offer) else message,
            51.3,
            {"keeps edge"},
        ),
        (lambda message: None if isinstance(message, Result) else message, None, set()),
    ],
    ids=["drops", "of an earlier release", "its word is lost"],
)
def test_on_the_real_clock_a_task_is_dropped_whatever_its_helper_does(change, energy_j, warnings):
    world = Listening(change)
    summary = world.summary()
    assert (summary["lost_by_cause"], world.warnings) == ({"past its deadline": 2}, warnings)
    assert (summary["mean_energy_j"], summary["mean_device_energy_j"]) == pytest.approx((energy_j, 0.1), abs=1e-4)
    assert [entry.time_s for entry in world.journal.everything if entry.kind == "outcome"] == pytest.approx([0.6, 5.6])
