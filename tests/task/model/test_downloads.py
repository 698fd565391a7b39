"""Results that take time, against queueing theory, SimPy and worked examples."""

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
from rig.simulations import STILL, arrivals_at, column, edge, expect_mean
from toof_shared.model.latency import PARTS
from toof_shared.protocol.entries import TaskEnd
from toof_shared.protocol.messages import Submit

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")

ONLY_RESULTS = {"size_kb": 1e-3, "complexity": 1e-3, "arrivals": "poisson"}


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "link_mbps"), [(0.7, 8), (2800, 32_000)])
def test_waits_for_the_receiver_are_pollaczek_khinchines(rate, link_mbps):
    workload = ONLY_RESULTS | {"result_kb": {"uniform": [200, 1800]}}
    toof.simulate(edge(link_mbps, rate=rate, workload=workload), tasks=12_000, out="run")
    mean_s = 8 / link_mbps
    square_s = mean_s**2 * (1 + 1.6**2 / 12)
    waits_s = column("run", "download_s") - column("run", "result_kb") / 1000 * mean_s
    expect_mean(waits_s, rate * square_s / (2 * (1 - rate * mean_s)), within=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("result_kb", [1000, {"exponential": 1000}])
def test_shared_downloads_are_processor_sharing(result_kb):
    # The mean time is E[S] / (1 - load), whatever the sizes' distribution. FIFO would give 1.75 s for equal sizes.
    scenario = edge(8, rate=0.6 / 200, devices=200, uplink="shared", workload=ONLY_RESULTS | {"result_kb": result_kb})
    toof.simulate(scenario, tasks=8000, out="run")
    expect_mean(column("run", "download_s"), 1 / (1 - 0.6), within=0.06)


def by_simpy(tasks, cores):
    """Each task's latency or NaN, and its time at the receiver. The stages are the radio, a core and the receiver."""
    env = simpy.Environment()
    stages, found = [simpy.Resource(env), simpy.Resource(env, cores), simpy.Resource(env)], np.zeros((len(tasks), 2))

    def live(row, arrival_s, deadline_s, *needs_s):
        yield env.timeout(arrival_s)
        deadline, is_done = env.timeout(deadline_s), True
        for stage, need_s in zip(stages, needs_s, strict=True):
            came_s = env.now
            with stage.request() as turn:
                is_done = turn in (yield turn | deadline)
                if is_done:
                    work = env.timeout(need_s)
                    is_done = work in (yield work | deadline)
            if stage is stages[-1]:
                row[1] = env.now - came_s
            if not is_done:
                break
        row[0] = env.now - arrival_s if is_done else np.nan

    for row, task in zip(found, tasks, strict=True):
        env.process(live(row, *task))
    env.run()
    return found.T


@pytest.mark.parametrize(("cores", "rate", "scale"), [(1, 0.8, 1), (3, 1.2, 1), (2, 1, 1e-3), (2, 1, 50)])
def test_each_task_ends_as_in_simpy(cores, rate, scale):
    results_kb = np.random.default_rng(0).exponential(700 * scale, 1000)
    np.savetxt("results.txt", results_kb, "%.12f")
    workload = {"arrivals": "poisson", "size_kb": {"exponential": 300 * scale}, "complexity": {"uniform": [500, 4000]}}
    workload |= {"result_kb": {"trace": "results.txt"}, "deadline_s": {"uniform": [scale, 8 * scale]}, "late": "drop"}
    scenario = edge(8, {"cores": cores}, rate=rate / scale, workload=workload, timeout_s=1e6)
    summary = toof.simulate(scenario, tasks=1000, out="run")
    rows = {key: np.array(values) for key, values in toof.read_tasks("run").items()}
    needs_s = rows["size_kb"] / 1000, rows["size_kb"] * rows["complexity"] / 1e6, results_kb / 1000
    latency_s, download_s = by_simpy(np.c_[rows["time_s"], rows["deadline_s"], *needs_s], cores)
    assert (np.isnan(latency_s) & (download_s > 0)).mean() > 0.02
    assert rows["latency_s"].astype(float) == pytest.approx(latency_s, abs=1e-7, nan_ok=True)
    assert rows["download_s"] == pytest.approx(download_s, abs=1e-7)
    assert summary["metered"] == 1000
    assert sum(summary[f"mean_{part}"] for part in PARTS) == pytest.approx(np.nanmean(latency_s))
    cli("check", "run")


def test_the_helpers_place_and_the_radio_are_free_during_a_download():
    # 1 s to send, 0.1 s to run and 3 s to receive, at a node that holds one task.
    notes = Notes()
    workload = arrivals_at([0, 0, 2.5, 99]) | {"result_kb": 3000}
    toof.simulate(edge(8, {"capacity": 1}, workload=workload), policy=notes, tasks=3, out="run")
    assert column("run", "backlog_s") == pytest.approx([0, 1.1, 0])
    assert column("run", "download_s") == pytest.approx([3, 4.9, 6.5])
    assert column("run", "latency_s") == pytest.approx([4.1, 7.1, 7.6])
    seen = notes.contexts[-1]
    assert (seen.result_kb, *seen.download_s, seen.receiver_wait_s, *seen.downloads) == pytest.approx((3000, 3, 4.6, 2))
    last = notes.outcomes[-1]
    assert (last.transfer_s, last.download_s, last.response_s, last.result_kb) == pytest.approx((1, 6.5, 7.6, 3000))


def test_a_download_follows_a_changing_rate():
    # 24 Mbit from 1.1 s on: 7.2 by 2 s, 2 by 3 s, none until 10 s, and the last 14.8 in a quarter of a second.
    events = [{"at": at, "node": "edge", "link_mbps": mbps} for at, mbps in [(2, 2), (3, 0), (10, 59.2)]]
    summary = toof.simulate(edge(8, workload={"result_kb": 3000}, events=events), tasks=1)
    assert summary["mean_latency_s"] == pytest.approx(10.25)


def test_a_download_follows_a_signal_while_later_tasks_are_still_to_come():
    np.savetxt("link.txt", [(0, 8), (2, 2), (3, 0), (10, 59.2), (99, 8)])
    link = {"trace": "link.txt", "time_column": 1, "column": 2}
    toof.simulate(edge(link, rate=0.05, workload={"result_kb": 3000}), tasks=2, out="run")
    assert column("run", "latency_s")[0] == pytest.approx(10.25, abs=1e-4)


def test_a_free_uplink_adds_the_time_afterwards_and_warns_of_the_wait_that_it_leaves_out():
    notes, scenario = Notes(), edge(8, rate=0.5, workload={"result_kb": 3000}, uplink=None)
    summary = toof.simulate(scenario, policy=notes, tasks=21)
    assert (summary["mean_download_s"], summary["mean_latency_s"], summary["mean_spared_s"]) == pytest.approx(
        (3, 4.1, 10)
    )
    assert (notes.outcomes[0].now_s, notes.outcomes[0].response_s) == pytest.approx((0.1, 4.1))
    assert "uplink" in summary["warnings"]


@pytest.mark.parametrize("uplink", ["free", "queued"])
def test_the_devices_own_queue_has_no_download(uplink):
    scenario = edge(8, rate=1, nodes={"local": STILL}, workload={"result_kb": 3000}, uplink=uplink)
    summary = toof.simulate(scenario, policy="all-local", tasks=3)
    assert (summary["mean_download_s"], summary["mean_latency_s"]) == pytest.approx((0, 0.8))


@pytest.mark.parametrize("devices", [None, 1])
def test_a_download_ends_when_its_node_goes_out_of_range_and_the_task_is_done_again(devices):
    np.savetxt("way.txt", [(0, 0, 0), (2, 900, 0), (5, 0, 0), (99, 0, 0)])
    node = {"position": {"trace": "way.txt", "time_column": 1, "x": 2, "y": 3}}
    scenario = edge(8, node, workload={"result_kb": 3000}, range_m=100, devices=devices)
    summary = toof.simulate(scenario, tasks=1)
    assert summary["withdrawn"] == {"out of range": 1}
    assert (summary["mean_download_s"], summary["mean_latency_s"]) == pytest.approx((0.9 + 3, 5 + 4.1), abs=1e-4)


def test_an_overloaded_receiver_and_an_overloaded_downlink_are_warned_of():
    workload = ONLY_RESULTS | {"result_kb": 1000}
    assert "still growing" in toof.simulate(edge(8, rate=1.5, workload=workload), tasks=300)["warnings"]["rate"]
    crowd = edge(8, rate=0.3, devices=10, uplink=None, workload=workload)
    assert "link of edge carried" in toof.simulate(crowd, tasks=300)["warnings"]["uplink: shared"]


@pytest.mark.parametrize("policy", ["fastest", "expected-delay"])
@pytest.mark.parametrize("uplink", ["free", "queued"])
def test_a_policy_sends_large_results_over_the_fast_link(policy, uplink):
    # At the edge a task runs for 0.01 s, and a large result takes 1 s. At the other node those are 0.08 s and 0.1 s.
    workload = {"size_kb": 1, "complexity": 10_000, "result_kb": {"choice": [1, 1000]}}
    scenario = edge(8, rate=0.5, workload=workload, uplink=uplink, nodes={"other": STILL | {"link_mbps": 80}})
    toof.simulate(scenario, policy=policy, tasks=40, out="run")
    assert {(row["result_kb"], row["node"]) for row in exported("run")} == {("1.0", "edge"), ("1000.0", "other")}


@pytest.mark.parametrize("policy", ["fastest", "expected-delay"])
def test_a_policy_stays_at_home_while_the_receiver_is_busy(policy):
    # 1.1 s away with a free receiver, and 1.6 s at home. The second task of a pair would wait 0.8 s for the receiver.
    workload = arrivals_at((np.arange(0, 100, 10)[:, None] + [0, 0.2]).ravel()) | {"size_kb": 1, "complexity": 1e5}
    scenario = edge(8, nodes={"local": STILL | {"cpu_ghz": 0.5}}, workload=workload | {"result_kb": 1000})
    toof.simulate(scenario, policy=policy, tasks=20, out="run")
    assert [row["node"] for row in exported("run")] == ["edge", "local"] * 10


BUSY = edge(8, {"cores": 2}, rate=0.7, tasks=20, workload={"arrivals": "poisson", "result_kb": {"uniform": [0, 2500]}})


@pytest.mark.parametrize(("clock", "network_s"), [("real", 0.04), ("lockstep", 0)])
def test_a_live_run_receives_as_the_simulator_does(clock, network_s):
    live = CalmWorld(**BUSY, helpers=0, clock=clock, defaults={}).summary()
    simulated = toof.simulate(BUSY)
    assert live["mean_download_s"] == pytest.approx(simulated["mean_download_s"])
    assert live["mean_latency_s"] == pytest.approx(simulated["mean_latency_s"] + network_s)


def ends_of(world):
    world.run_until(lambda: any(isinstance(entry, TaskEnd) for entry in world.journal.everything), "end")
    return [entry for entry in world.journal.everything if isinstance(entry, TaskEnd)]


def test_after_a_restart_a_download_begins_again_and_the_task_has_run_once():
    world = CalmWorld(**edge(8, workload={"result_kb": 5000}), tasks=1, helpers=0, clock="real", defaults={})
    world.at(4, world.crash, fault_sim.TASK)
    world.at(4.5, world.start, fault_sim.TASK)
    (end,) = ends_of(world)
    assert world.seen["crash in a download"]
    assert (end.outcome, end.attempt, end.modelled_download_s) == ("done", 1, pytest.approx(5))
    assert end.finished_s < 1.2 and end.latency_s > 7


@pytest.mark.parametrize(("timeout_s", "outcome", "download_s"), [(30, "done", 24), (20, "failed", 19)])
def test_a_real_result_takes_the_time_of_its_real_size(monkeypatch, timeout_s, outcome, download_s):
    monkeypatch.setattr(fault_sim, "answer_to", lambda _: bytes(300_000))
    world = CalmWorld(**edge(0.1, rate=0, timeout_s=timeout_s), helpers=0, clock="real", defaults={})
    world.at(3, world.send, fault_sim.USER, [replace(Submit.of("big", b"big", device=None), size_kb=1)])
    (end,) = ends_of(world)
    assert (end.outcome, end.result_kb) == (outcome, 300)
    assert end.modelled_download_s == pytest.approx(download_s, abs=1e-6 if outcome == "done" else 1)
    assert len(end.payload) == (300_000 if outcome == "done" else 0)
