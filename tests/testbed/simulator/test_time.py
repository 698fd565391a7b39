"""Simulated time follows events: latency against queueing theory, and the protocol's timers, far from the defaults."""

import json
import math
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import toof
from rig import ROOT, exported
from rig.simulations import STILL, arrivals_at, column, one_server
from toof import progress, scenarios
from toof.simulator import Simulation
from toof_helper.protocol.lockstep import Stepper
from toof_task.model.endings import EndRules

RELEASED = json.loads((ROOT / "tests/data/release-decisions.json").read_text())


@pytest.mark.parametrize(("scenario", "policy"), [(s, p) for s in ("paper", "demo") for p in RELEASED[s]])
def test_decisions_and_bits_are_the_releases(scenario, policy):
    summary, released = toof.simulate(scenario, policy=policy, out="run"), RELEASED[scenario][policy]
    letters = dict(zip(scenarios.load(scenario).node_names(), "abcdefghij", strict=True))
    rows = [(letters[row["node"]], row["happy"]) for row in exported("run")]
    assert "".join(letter.upper() if happy == "1" else letter for letter, happy in rows) == released["tasks"]
    for key in ("mean_regret", "mean_latency_s"):
        assert summary[key] == pytest.approx(released[key], rel=1e-9)


@pytest.mark.parametrize("capacity", [1, 3, 10_000])
@pytest.mark.parametrize("rate", [0.01, 1, 1000])
def test_each_latency_is_lindleys_wherever_the_task_waits(rate, capacity):
    times_s = np.cumsum([0, *np.random.default_rng(0).exponential(1 / rate, 299)])
    scenario = one_server([0.1 / rate, 1.6 / rate], {"capacity": capacity}, workload=arrivals_at(times_s))
    toof.simulate(scenario | {"timeout_s": 1e6}, tasks=300, out="run")
    free_s, expected = 0, []
    for arrival_s, service_s in zip(times_s, column("run", "complexity") / 125_000, strict=True):
        free_s = max(free_s, arrival_s) + service_s
        expected.append(free_s - arrival_s)
    assert max(expected) > 4 / rate
    assert column("run", "latency_s") == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("rate", "capacity"), [(1000, 1), (1, 10_000), pytest.param(0.01, 1, marks=pytest.mark.long)])
def test_mean_latency_is_pollaczek_khinchine(rate, capacity):
    count, low, high = 8000, 0.1 / rate, 0.9 / rate
    workload = arrivals_at(np.cumsum([0, *np.random.default_rng(1).exponential(1 / rate, count - 1)]))
    scenario = one_server([low, high], {"capacity": capacity}, workload=workload, timeout_s=1e6)
    toof.simulate(scenario, tasks=count, out="run")
    mean, square, latencies = (low + high) / 2, (low**2 + low * high + high**2) / 3, column("run", "latency_s")
    expected = mean + rate * square / (2 * (1 - rate * mean))
    error = latencies.reshape(20, -1).mean(axis=1).std(ddof=1) / math.sqrt(20)
    assert error < 0.03 * expected
    assert latencies.mean() == pytest.approx(expected, abs=4 * error)


def test_a_waiting_task_crosses_a_delayed_link_once_the_place_is_known_free():
    events = [{"at": 0.5, "node": "server", "delay_s": 0.03}]
    toof.simulate(one_server(0.1, {"capacity": 1}, workload=arrivals_at([0, 7, 7, 7]), events=events), tasks=4, out="r")
    assert column("r", "latency_s") == pytest.approx([0.1, 0.16, 0.32, 0.48], abs=1e-6)


def test_a_refusal_or_a_node_going_offline_is_acted_on_when_it_arrives():
    nodes = {"a": STILL | {"capacity": 1}, "b": STILL, "local": STILL | {"capacity": 0}}
    base = one_server(0.1, rate=0.01, tasks=3, nodes=nodes)
    refusing = [{"at": 1, "node": "a", "delay_s": 0.03}, {"at": 200.01, "node": "a", "burst": 1}]
    leaving = [{"at": 200.04, "node": "a", "offline": True}]
    for name, events, lost_s in (
        ("refused", refusing, 0.06),
        ("off", leaving, 0.04),
    ):
        assert sum(toof.simulate(base | {"events": events}, out=name)["withdrawn"].values()) == 1
        assert column(name, "latency_s")[2] == pytest.approx(lost_s + 0.1, abs=1e-6)


@pytest.mark.parametrize("rate", [0.01, 0.1, 20])
def test_a_lost_message_costs_what_the_protocol_says_at_any_rate(rate):
    events = [{"at": 0, "node": "server", "loss": 0.1}]
    toof.simulate(one_server(0.001, {"capacity": 100}, rate=rate, events=events), tasks=400, out="run")
    latencies = column("run", "latency_s")
    # A lost offer is repeated after 0.5 s, as is one whose bit and result are both lost. Otherwise a result takes 2 s.
    for delay_s, chance in ((0, 0.9 * 0.9), (0.5, 0.1 * 0.81 + 0.9 * 0.01 * 0.81), (2, 0.81 * 0.1 * 0.81)):
        share = np.mean(np.abs(latencies - delay_s) < 0.01)
        assert share == pytest.approx(chance, abs=0.02 + 4 * math.sqrt(chance * (1 - chance) / 400))
    assert np.quantile(latencies, 0.95) < 2.6


def test_a_time_out_and_a_silence_come_on_time_between_sparse_arrivals():
    toof.simulate(one_server(50, rate=0.001, timeout_s=7), tasks=2, out="slow")
    cut = [{"at": 1000.2, "node": "server", "loss": 1}]
    toof.simulate(one_server(50, rate=0.001, events=cut), tasks=2, out="cut")
    for folder, table, expected in (("slow", "outcomes", [7, 1007]), ("cut", "withdrawals", [1002.5])):
        with closing(sqlite3.connect(f"{folder}/run.sqlite")) as db:
            assert [at for (at,) in db.execute(f"SELECT time_s FROM {table}")] == pytest.approx(expected)


def test_a_link_that_is_delayed_after_a_long_idle_time_is_not_taken_for_silence():
    events = [{"at": 999.9, "node": "server", "delay_s": 0.5}]
    toof.simulate(one_server(0.1, rate=0.001, events=events), tasks=2, out="run")
    assert column("run", "latency_s") == pytest.approx([0.1, 1.1], abs=1e-6)


def test_idle_time_costs_no_rounds_and_idle_nodes_no_visits(monkeypatch):
    visits, play = [], Stepper.play
    monkeypatch.setattr(Stepper, "play", lambda self, *arguments: visits.append(1) or play(self, *arguments))
    summary = toof.simulate({"defaults": STILL, "workload": arrivals_at([0, 86_400])}, tasks=11)
    assert 864_000 < summary["span_s"] < 864_001
    assert len(visits) < 11 * 25
    visits.clear()
    toof.simulate({"helpers": 200, "defaults": STILL, "policy": "round-robin"}, tasks=500)
    assert len(visits) < 500 * 7  # Each of 201 nodes has a heartbeat in 50 tasks.


def test_the_caller_can_answer_in_the_policys_place():
    simulation, policy = Simulation(scenarios.load("demo", {"tasks": 200})), toof.make_policy("round-robin")
    while question := simulation.engine.question():
        simulation.engine.answer(question, policy.choose(question.candidates.names, question.features()))
    theirs = toof.simulate(tasks=200, policy="round-robin")
    assert simulation.run() == theirs | {"policy": "toof"}


def test_a_long_simulation_shows_its_progress_and_its_span(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "monotonic", iter([0, 4, 12]).__next__)
    shown = progress.Progress(8)
    for time_s in (3600, 9000):
        shown.task_ended(time_s)
    monkeypatch.undo()
    assert capsys.readouterr().err == "2 of 8 tasks, 2.5 h simulated, 36 s to go\n"


def test_a_long_comparison_shows_the_time_left_ever_less_often(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "monotonic", iter([0, 12, 24, 36]).__next__)
    shown = progress.RunsProgress(30)
    for _ in range(3):
        shown.run_ended()
    monkeypatch.undo()
    assert capsys.readouterr().err == "1 of 30 runs, 5.8 min to go\n3 of 30 runs, 5.4 min to go\n"


def test_a_node_never_keeps_a_task_past_the_time_when_its_device_gives_up():
    rules, draw = EndRules(scenarios.load("demo")), np.random.default_rng(0).random
    for arrived_s, waited_s in draw((2000, 2)).tolist():
        now = arrived_s + waited_s
        assert 0 <= (arrived_s + 120) - (now + rules.left_s(arrived_s, None, now)) < 1e-13


def test_a_node_drops_a_task_that_times_out_as_it_drops_a_late_one():
    busy = {"server": {"capacity": 1000}, "rate": 13, "tasks": 1500}
    arrivals = {"arrivals": "poisson"}
    timed = toof.simulate(one_server(0.1, **busy, timeout_s=5, workload=arrivals))
    late = toof.simulate(one_server(0.1, **busy, workload=arrivals | {"deadline_s": 5, "late": "drop"}))
    assert timed["lost_by_cause"] == {"timed out": late["lost_by_cause"]["past its deadline"]}
    assert 0.3 < timed["lost_rate"] < 0.45
    for key in ("mean_latency_s", "mean_energy_j"):
        assert timed[key] == pytest.approx(late[key])


def test_long_tasks_take_no_more_rounds_than_short_ones(monkeypatch):
    played, play = [], Stepper.play
    monkeypatch.setattr(Stepper, "play", lambda *arguments: played.append(None) or play(*arguments))

    def rounds(service_s):
        played.clear()
        toof.simulate(one_server(service_s, rate=0.9 / service_s, timeout_s=1e5), tasks=50, engine="protocol")
        return len(played)

    assert 50 <= rounds(600) == rounds(2)
