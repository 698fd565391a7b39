"""Arrivals, cores, deadlines, energy and positions, against theory and worked examples."""

import math
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats

import toof
from rig import exported
from rig import toof as cli
from rig.cores import helper, inject, offer, only
from rig.simulations import STILL, column, expect_mean, one_server
from toof import scenarios
from toof_helper.protocol.core import HelperCore
from toof_shared.model.mobility import make_track
from toof_shared.model.signals import Series
from toof_shared.protocol import wire
from toof_shared.protocol.entries import Arrival
from toof_shared.protocol.messages import Inject, Result
from toof_shared.scenario.injection import Injection
from toof_task.journal.open_task import OpenTask
from toof_task.model.endings import EndRules
from toof_task.protocol.offers import download_of, outcome_of

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")


def waits(server, complexity, rate):
    workload = {"arrivals": "poisson", "complexity": complexity}
    toof.simulate(one_server(1, server, rate=rate, workload=workload), tasks=20_000, out="run")
    return column("run", "latency_s") - column("run", "complexity") / 125_000


@pytest.mark.slow
@pytest.mark.parametrize(("cores", "capacity", "busy"), [(2, 2, 0.6), (8, 1000, 0.75)])
def test_waits_are_erlang_cs(cores, capacity, busy):
    service_s, asked = 0.01, cores * busy
    last = asked**cores / math.factorial(cores) / (1 - busy)
    chance = last / (last + sum(asked**k / math.factorial(k) for k in range(cores)))
    found = waits({"cores": cores, "capacity": capacity}, {"exponential": 125_000 * service_s}, asked / service_s)
    expect_mean(found, chance * service_s / (cores - asked), within=0.1)
    expect_mean(found > 1e-7, chance, within=0.05)
    cli("check", "run")


@pytest.mark.slow
def test_waits_with_lognormal_work_are_pollaczek_khinchines():
    work = stats.lognorm(s=0.8, scale=0.01)
    rate = 0.5 / work.mean()
    expect_mean(waits({"capacity": 1000}, {"lognormal": [1250, 0.8]}, rate), rate * work.moment(2), within=0.06)


@pytest.mark.parametrize(
    ("spec", "law"),
    [({"exponential": 3}, stats.expon(scale=3)), ({"lognormal": [4, 1.1]}, stats.lognorm(1.1, scale=4))],
)
def test_draws_follow_their_laws(spec, law):
    series = Series(scenarios.load({"workload": {"size_kb": spec}}).workload.size_kb, 0, "n", "size_kb")
    assert stats.kstest([series.at(n) for n in range(5000)], law.cdf).pvalue > 0.001


def test_own_load_is_a_share_of_all_cores():
    core = helper(cores=4, load=0.5, capacity=1000)
    busy = [core.advance(now) or len(core.server.queue.running) for now in np.arange(0, 400, 0.2)]
    expect_mean(np.array(busy), 2, within=0.03)


def test_events_change_the_rate_for_a_time():
    events = [{"at": "1s", "rate": 100}, {"at": 2, "rate": 20, "for": 1}]
    toof.simulate({"rate": 10, "helpers": 0, "events": events}, tasks=230, out="run")
    assert np.histogram(column("run", "time_s") + 1e-6, range(5))[0].tolist() == [10, 100, 20, 100]


def test_a_late_task_finishes_and_a_lost_one_is_late():
    # Of each three tasks the first takes 0.25 s, and the other two find no room.
    workload = {"deadline_s": {"choice": ["200ms", "300ms"]}}
    summary = toof.simulate(
        one_server(0.25, {"capacity": 1}, rate=10, backlog=0, workload=workload), tasks=90, out="run"
    )
    rows = exported("run")
    assert summary["outcomes"] == {"done": 30, "rejected": 60}
    assert [row["on_time"] == "1" for row in rows] == [
        n % 3 == 0 and r["deadline_s"] == "0.3" for n, r in enumerate(rows)
    ]
    assert 0.1 < summary["on_time_rate"] == column("run", "on_time").mean() < 0.25
    assert toof.simulate(tasks=5)["on_time_rate"] is None


@pytest.mark.parametrize(
    ("node", "keys", "latency_s", "energy_j", "device_j"),
    [
        # 10 KB at 1,000 cycles a bit are 8e7 cycles; at 2 GHz each takes 4e-10 J. 20 Mbit/s send them in 4 ms.
        ("edge", {"link_mbps": 20}, 0.044, 0.032 + 0.002, 0.002),
        ("edge", {"link_mbps": 20, "delay_s": "30ms", "kappa": 1e-27}, 0.104, 0.32 + 0.002, 0.002),
        ("edge", {"link_mbps": 20, "slowdown": 2}, 0.084, 0.008 + 0.002, 0.002),
        ("local", {}, 0.04, 0.032, 0.032),
    ],
)
def test_latency_and_energy_at_worked_examples(node, keys, latency_s, energy_j, device_j):
    nodes = {"local": {"capacity": 0}, node: STILL | {"cpu_ghz": 2} | keys}
    workload = {"size_kb": 10, "complexity": 1000}
    toof.simulate({"helpers": 0, "rate": 1, "send_w": 0.5, "nodes": nodes, "workload": workload}, tasks=2, out="run")
    row = exported("run")[1]
    found = [float(row[key]) for key in ("latency_s", "energy_j", "device_energy_j", "cpu_ghz")]
    assert found == pytest.approx([latency_s, energy_j, device_j, 2])


def test_a_slowdown_applies_to_the_work_that_remains_and_is_not_reported():
    core = helper()
    core.take(offer(1), 0)
    inject(core, 0.04, slowdown=2, link_mbps=20)
    (result,) = only(Result, core.tick(1))
    assert (result.finished_s, result.energy_j) == pytest.approx((0.12, 0.004 + 0.001))
    assert (core.status().cpu_ghz, core.status().cqi) == (1, 8)


def test_a_foreign_helpers_energy_is_unknown_unless_it_tells():
    def energies(**told):
        result = Result("h", "r", 1, 1, 0, 0, 0, **told)
        task = OpenTask(Arrival(0, 1, 1, 1), seq=1)
        download = download_of(task.arrival, result, 1, by_handler=False)
        outcome = outcome_of(EndRules(scenarios.load({"send_w": 2})), task, download, 1)
        return outcome.energy_j, outcome.device_energy_j

    assert [energies(), energies(transfer_s=1), energies(transfer_s=1, energy_j=3)] == [(None, None), (None, 2), (5, 2)]


def test_a_released_helper_is_sent_no_key_that_it_would_refuse():
    assert b"slowdown" not in wire.encode(Inject("h", "i", Injection(load=1)))


# Path loss 128.1 + 37.6·log₁₀(km), less 118 dB, gives the SNR; 100 m is 27.5 dB and 6.68 bits a hertz.
@pytest.mark.parametrize(
    ("metres", "cqi"), [(0, 15), (100, 15), (200, 10), (300, 6), (400, 4), (500, 2), (610, 1), (616, 0)]
)
def test_distance_sets_the_cqi(metres, cqi):
    nodes = {"h": {"position": [30 + 0.6 * metres, 0.8 * metres]}, "local": {"position": [30, 0]}}
    status = HelperCore(scenarios.load({"nodes": nodes}), "h", run="r", boot="b", lockstep=False).status()
    assert (status.cqi, status.state) == ((cqi, "online") if cqi else (1, "offline"))


def test_a_node_with_its_own_cqi_is_never_out_of_range():
    assert (helper(position=[5000, 0]).status().cqi, helper(position=[5000, 0]).status().state) == (8, "online")


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ("0,100,0\n5,0,700\n8,0,100\n", {"x": 2, "y": 3}),
        ("0,60,10.0018\n5,60.0063,10\n8,60.0009,10\n", {"lat": 2, "lon": 3}),
    ],
)
def test_a_node_drives_out_of_range_and_comes_back(rows, columns):
    Path("drive.csv").write_text("t,a,b\n" + rows)
    car = {"cpu_ghz": 1, "load": 0, "position": {"trace": "drive.csv", "time_column": "t", **columns}}
    local = STILL | {"position": {"lat": 60, "lon": 10} if "lat" in columns else [0, 0]}
    scenario = one_server(0.3, rate=2.5, nodes={"car": car, "local": local}, bandwidth_mhz=10)
    summary = toof.simulate(scenario, tasks=25, out="run")
    assert (summary["withdrawn"], summary["outcomes"]) == ({"out of range": 1}, {"done": 25})
    used = [(round(float(row["time_s"]), 1), row["cqi"]) for row in exported("run") if row["node"] == "car"]
    assert used == [(at, "15") for at in (0, 0.8, 1.6, 2.4, 3.2, 4, 8, 8.8, 9.6)]
    assert toof.simulate("run/resolved.yaml") == summary


def test_a_wanderer_keeps_its_speed_and_its_square():
    track = make_track(scenarios.load("vehicles"), "helper-1", 0)
    points = np.array([track(second) for second in range(5000)])
    assert np.median(np.hypot(*np.diff(points, axis=0).T)) == pytest.approx(15)
    assert 600 < np.abs(points).max() <= 750


def test_the_audit_finds_more_tasks_running_than_cores():
    toof.simulate(one_server(0.25, {"cores": 3}, rate=10), tasks=20, out="run")
    cli("check", "run")
    with closing(sqlite3.connect("run/run.sqlite")) as db, db:
        db.execute("UPDATE offers SET cores = 2")
    assert "with every core busy" in cli("check", "run", code=1).stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nodes: {a: {cores: 0}}", "nodes.a.cores: expected greater than or equal to 1"),
        ("nodes: {a: {slowdown: {choice: [0, 2]}}}", "nodes.a.slowdown: expected values from 1 to 1000"),
        ("nodes: {a: {delay_s: 1h}}", "nodes.a.delay_s: expected less than or equal to 10"),
        ("nodes: {a: {position: {waypoint: {area_m: 9}}}}", "nodes.a.position.waypoint.speed_mps: missing"),
        ("nodes: {a: {position: {lat: 91, lon: 0}}}", "nodes.a.position.lat: expected less than or equal to 90"),
        ("workload: {size_kb: {lognormal: [4, -1]}}", "workload.size_kb.lognormal.1: expected greater than or equal"),
        ("workload: {size_kb: {exponentail: 4}}", "did you mean 'exponential'"),
        ("workload: {deadline_s: -1}", "workload.deadline_s: expected values from 0"),
        ("rate: 0\nevents: [{at: 1, rate: 5}]", "events.0.rate: only `even`, `poisson` and slotted arrivals"),
    ],
)
def test_a_value_out_of_range_gets_the_file_and_the_key(text, message):
    Path("mine.yaml").write_text(text)
    with pytest.raises(toof.InputError, match=f"(?s)^mine.yaml: .*{message}"):
        scenarios.load("mine.yaml")


@pytest.mark.slow
def test_the_new_measures_reach_a_comparison():
    Path("mine.yaml").write_text(cli("scenarios", "cloud").stdout)
    assert yaml.safe_load(Path("mine.yaml").read_text())["nodes"]["cloud"]["cores"] == 16
    assert [line.split()[0] for line in cli("scenarios").stdout.splitlines()] == list(scenarios.BUILT_IN)
    table = cli("compare", "mine.yaml", "--policies", "random", "--seeds", 1, "--tasks", 50, "--out", "c").stdout
    assert "On time (%)" in table and "Device energy (mJ)" in table
    for name in ("summary.csv", "runs.csv"):
        assert "on_time_rate" in Path("c", name).read_text() and "mean_device_energy_j" in Path("c", name).read_text()
