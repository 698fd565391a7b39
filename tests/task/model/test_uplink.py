"""Whole runs on a queued uplink, against queueing theory and worked examples; and the warm-up."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import toof
from rig import exported
from rig import toof as cli
from rig.calm_world import CalmWorld
from rig.cores import helper
from rig.files import alter
from rig.policies import Notes
from rig.simulations import STILL, arrivals_at, column, edge, expect_mean
from toof import scenarios
from toof_monitor.record.audit import audit
from toof_monitor.record.reading import opened
from toof_shared.model.latency import PARTS
from toof_shared.protocol.messages import Inject
from toof_shared.scenario.injection import Injection
from toof_shared.warnings.scenario import live_scenario_warnings

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")


THIN = edge(8, rate=2, tasks=100, workload={"deadline_s": 1.5})
FADING = edge({"choice": [1, 99], "period_s": "10ms"}, rate=0.5, tasks=300, workload={"complexity": 1})
LEAVING = edge(1, rate=0.5, tasks=2, timeout_s=10, workload={"size_kb": 5000})
LEAVING["events"] = [{"at": 1, "node": "edge", "offline": True}]


def unset(scenario):
    return {key: value for key, value in scenario.items() if key != "uplink"}


@pytest.mark.parametrize("capacity", [1000, 3])
def test_twice_what_a_link_carries_piles_up(capacity):
    summary = toof.simulate(edge(8, {"capacity": capacity}, rate=2, workload={"deadline_s": 1.5}), tasks=100, out="run")
    assert column("run", "latency_s") == pytest.approx(1.1 + 0.5 * np.arange(100))
    assert (summary["mean_latency_s"], summary["on_time_rate"]) == pytest.approx((25.85, 0.01))
    assert summary["mean_backlog_s"] + summary["mean_radio_wait_s"] == pytest.approx(24.75)
    assert (summary["mean_backlog_s"] > 0) == (capacity == 3)
    assert (summary["radio_busy"], summary["mean_device_energy_j"]) == pytest.approx((1, 1))


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "link_mbps"), [(0.75, 8), (3000, 48_000)])
def test_waits_for_the_radio_are_pollaczek_khinchines(rate, link_mbps):
    workload = {"arrivals": "poisson", "size_kb": {"uniform": [200, 1800]}, "complexity": 1e-3}
    toof.simulate(edge(link_mbps, rate=rate, workload=workload), tasks=20_000, out="run")
    mean_s = 8 / link_mbps
    square_s = mean_s**2 * (1 + 1.6**2 / 12)
    expect_mean(column("run", "radio_wait_s"), rate * square_s / (2 * (1 - rate * mean_s)), within=0.06)


@pytest.mark.slow
def test_radio_and_queue_in_series_are_jacksons():
    # His result needs independent exponential times, so each task's complexity undoes its size.
    count, rate, sends, runs = 20_000, 6, 10, 12
    sending_s, running_s = np.random.default_rng(0).exponential([[1 / sends], [1 / runs]], (2, count))
    np.savetxt("tasks.csv", np.c_[1000 * sending_s, 1000 * running_s / sending_s], "%.12f", delimiter=",")
    workload = {key: {"trace": "tasks.csv", "column": at} for at, key in enumerate(["size_kb", "complexity"], 1)}
    toof.simulate(edge(8, rate=rate, workload=workload | {"arrivals": "poisson"}), tasks=count, out="run")
    expect_mean(column("run", "latency_s"), 1 / (sends - rate) + 1 / (runs - rate), within=0.04)
    expect_mean(column("run", "wait_s") + column("run", "service_s"), 1 / (runs - rate), within=0.04)


@pytest.mark.parametrize("given", ["trace", "events"])
def test_an_upload_through_a_changing_rate_by_hand(given):
    # 24 Mbit: 8 in the first second, 4 in the next two, none for seven, and the last 12 in half a second.
    steps = [(0, 8), (1, 2), (3, 0), (10, 24), (100, 24)]
    Path("link.txt").write_text("".join(f"{at} {mbps}\n" for at, mbps in steps))
    scenario = edge({"trace": "link.txt", "time_column": 1, "column": 2}, rate=0.2, workload={"size_kb": 3000})
    if given == "events":
        events = [{"at": at, "node": "edge", "link_mbps": mbps} for at, mbps in steps]
        scenario = edge(1, rate=0.2, workload={"size_kb": 3000}, events=events)
    toof.simulate(scenario, tasks=2, out="run")
    found = [column("run", name) for name in ("radio_wait_s", "transfer_s", "latency_s")]
    assert np.array(found) == pytest.approx(np.array([[0, 5.5], [10.5, 1], [10.8, 6.8]]), abs=1e-5)


def test_a_rate_that_flips_quickly_counts_by_its_mean():
    # 8 Mbit at 50 Mbit/s, and a little more, as the last step is cut short only when it is a fast one.
    assert 0.16 < toof.simulate(FADING)["mean_transfer_s"] < 0.172


def test_an_upload_ends_when_its_node_goes_and_is_sent_again_in_full():
    summary = toof.simulate(LEAVING, out="alone")
    assert (summary["lost_by_cause"], summary["withdrawn"]) == ({"timed out": 2}, {"offline": 1})
    assert [row["device_energy_j"] for row in exported("alone")] == ["1.0", "0.0"]
    other = {"other": STILL | {"cpu_ghz": 8, "link_mbps": 20}}
    toof.simulate(LEAVING | {"nodes": LEAVING["nodes"] | other}, tasks=1, out="run")
    (row,) = exported("run")
    assert [float(row[key]) for key in ("transfer_s", "device_energy_j", "latency_s")] == pytest.approx([3, 3, 3.5])


def test_a_task_that_times_out_frees_the_radio():
    summary = toof.simulate(edge(1, rate=0.25, timeout_s=5), tasks=2, out="run")
    assert [column("run", name).tolist() for name in ("radio_wait_s", "transfer_s")] == [[0, 1], [5, 4]]
    assert (summary["radio_busy"], summary["mean_energy_j"]) == (1, 4.5)


def test_a_policy_sees_the_radio_and_is_told_what_it_took():
    notes = Notes()
    toof.simulate(edge(8, {"delay_s": 0.25}, workload=arrivals_at([0, 1, 1.25, 1.5, 99])), policy=notes, tasks=4)
    assert [each.radio_wait_s for each in notes.contexts] == pytest.approx([0, 0.25, 1, 1.75])
    last = notes.outcomes[-1]
    found = last.radio_wait_s, last.transfer_s, last.response_s, last.latency_s, last.device_energy_j
    assert found == pytest.approx((1.75, 1, 3.35, 3.35, 1))


@pytest.mark.parametrize("policy", ["fastest", "expected-delay"])
def test_a_policy_that_counts_the_radio_stays_at_home_while_it_is_busy(policy):
    # 1.1 s away with a free radio, 1.6 s at home, and tasks come in pairs.
    home = {"local": STILL | {"cpu_ghz": 0.5}}
    scenario = edge(8, nodes=home, workload=arrivals_at(np.repeat(np.arange(0, 200, 10), 2)))
    toof.simulate(scenario, policy=policy, tasks=40, out="run")
    assert [row["node"] for row in exported("run")] == ["edge", "local"] * 20


@pytest.mark.parametrize("policy", ["fastest", "expected-delay"])
def test_a_policy_avoids_a_dead_link_and_comes_back(policy):
    events = [{"at": 10, "node": "edge", "link_mbps": 0, "for": 10}]
    scenario = edge(80, rate=1, nodes={"local": STILL}, events=events)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        toof.simulate(scenario, policy=policy, tasks=30, out="run")
    assert [row["node"] for row in exported("run")] == ["edge"] * 10 + ["local"] * 10 + ["edge"] * 10


@pytest.mark.parametrize("name", ["cloud", "vehicles"])
@pytest.mark.parametrize("uplink", ["free", "queued"])
def test_the_parts_add_up_and_behind_a_radio_no_outcome_comes_early(name, uplink):
    notes = Notes()
    events = [{"at": 2, "node": "*", "loss": 0.1, "for": 2}]
    summary = toof.simulate({"extends": name, "uplink": uplink, "events": events}, policy=notes, tasks=400, out="run")
    assert sum(column("run", part) for part in PARTS) == pytest.approx(column("run", "latency_s"))
    assert [summary[f"mean_{part}"] for part in PARTS] == pytest.approx([column("run", part).mean() for part in PARTS])
    due_s = column("run", "time_s") + column("run", "latency_s")
    early = [each for each in notes.outcomes if each.outcome == "done" and each.now_s < due_s[each.task - 1] - 1e-9]
    assert bool(early) == (uplink == "free")
    cli("check", "run")


@pytest.mark.parametrize(("scenario", "within"), [(THIN | {"tasks": 20}, 1e-6), (FADING | {"tasks": 25}, 0.08)])
def test_the_real_clock_sends_as_the_simulator_does(scenario, within):
    live = CalmWorld(**scenario, helpers=0, clock="real", status_hz=100, defaults={}).summary()
    simulated = toof.simulate(scenario)
    for key in ("mean_radio_wait_s", "mean_transfer_s", "mean_device_energy_j"):
        assert live[key] == pytest.approx(simulated[key], rel=within, abs=1e-6)
    assert live["mean_other_s"] == pytest.approx(0.04, abs=1e-5)  # That network's 20 ms each way.


def test_rates_that_change_faster_than_statuses_are_named_before_a_live_run():
    assert "changes 100 times a second" in live_scenario_warnings(scenarios.load(FADING))["status_hz"]
    for sound in (FADING | {"status_hz": 100}, FADING | {"clock": "lockstep"}, unset(FADING), THIN, "cloud"):
        assert live_scenario_warnings(scenarios.load(sound)) == {}


@pytest.mark.parametrize(
    ("scenario", "latency_s", "added"), [(THIN, 1.1, "2,250%"), (FADING, 4.226185, "%"), (LEAVING, 40.5, None)]
)
def test_with_no_uplink_set_the_numbers_stay_and_a_warning_names_the_key(scenario, latency_s, added):
    summary = toof.simulate(unset(scenario))
    assert (summary["mean_latency_s"], summary["radio_busy"]) == (pytest.approx(latency_s), None)
    warning = summary["warnings"].get("uplink")
    assert f"{added} to the mean latency; set `uplink: queued`" in warning if added else warning is None
    assert "uplink" not in toof.simulate(scenario | {"uplink": "free"})["warnings"]


@pytest.mark.parametrize(("gap_s", "warns"), [(0.46, False), (0.44, True)])
def test_the_warning_begins_at_a_quarter(gap_s, warns):
    # Of two tasks of 1.1 s, the second would wait for what is left of the first one's second.
    scenario = unset(edge(8, rate=1 / gap_s, tasks=2))
    assert ("uplink" in toof.simulate(scenario)["warnings"]) == warns
    assert ("uplink" in toof.compare(scenario, policies="random", seeds=2, jobs=1)["warnings"]) == warns


def test_a_comparison_judges_the_uplink_by_its_mean_over_seeds():
    scenario = {"extends": "demo", "timeout_s": 100}  # `demo` itself never gets this warning.
    assert "uplink" in toof.simulate(scenario, tasks=300, seed=1)["warnings"]
    assert toof.compare(scenario, policies="toof", tasks=300, seeds=6, jobs=1)["warnings"] == {}


@pytest.mark.parametrize(
    "keys",
    [
        {"nodes": {"a": {"link_mbps": {"uniform": [0, 9]}}}},
        {"defaults": {"link_mbps": {"trace": "link.txt"}}},
        {"events": [{"at": 1, "node": "helper-1", "link_mbps": 0}]},
    ],
)
def test_a_dead_link_needs_a_radio(keys):
    Path("link.txt").write_text("20\n0\n")
    with pytest.raises(toof.InputError, match=r"link_mbps: a rate under 0\.001 needs `uplink: queued`"):
        scenarios.load(keys)
    assert scenarios.load(keys | {"uplink": "queued"}).has_radio
    assert "needs `uplink: queued`" in helper().apply(Inject("h", "i", Injection(link_mbps=0)), 0)


def test_a_clipped_outage_on_a_free_uplink_keeps_its_number():
    Path("link.txt").write_text("0\n0\n")
    scenario = unset(edge({"trace": "link.txt", "clip": True}, workload={"size_kb": 10}, tasks=1))
    assert toof.simulate(scenario)["mean_transfer_s"] == pytest.approx(80)


@pytest.fixture(scope="module")
def thin(tmp_path_factory):
    toof.simulate(THIN, tasks=10, out=(folder := tmp_path_factory.mktemp("thin")))
    return folder


@pytest.mark.parametrize(
    ("promise", "damage"),
    [
        ("one upload at a time, within the run", "UPDATE uploads SET started_s = started_s - 0.25 WHERE task = 7"),
        ("one upload at a time, within the run", "UPDATE uploads SET ended_s = 99 WHERE task = 10"),
        ("one upload at a time, within the run", "UPDATE uploads SET started_s = -1 WHERE task = 1"),
        ("no answer before its task was sent", "UPDATE uploads SET sent = 0 WHERE task = 7"),
        ("no answer before its task was sent", "DELETE FROM uploads WHERE task = 7"),
    ],
)
def test_the_audit_finds_a_radio_that_does_too_much(thin, promise, damage):
    shutil.copytree(thin, "run")
    with opened(Path("run")) as db:
        assert audit(db).ok
    alter("run/run.sqlite", damage)
    with opened(Path("run")) as db:
        assert audit(db).breaches[promise]


@pytest.mark.slow
def test_the_summary_the_report_and_a_comparison_say_where_latency_went(thin):
    text = " ".join(cli("simulate", thin / "resolved.yaml", "--out", "run").stdout.split())
    assert "2,250 ms waiting to be sent, 1,000 ms sending, 100 ms running" in text
    assert "busy 100.0% of the time" in text
    cli("report", "run")
    assert "<td>2250.0</td><td>1000.0</td><td>100.0</td>" in Path("run/report.html").read_text()
    case = toof.compare(THIN, policies="random", tasks=10, seeds=2, jobs=1, out="both")["policies"]["random"]
    assert case["mean_radio_wait_s"] == pytest.approx(2.25)
    for name in ("summary.csv", "runs.csv"):
        assert ",name,mean_backlog_s," in Path("both", name).read_text()  # After all that 0.2.0 wrote.


def test_a_warm_up_is_run_and_recorded_but_not_counted():
    # The first three come before the cloud's first status, and take 8 s at home.
    cloud = STILL | {"cpu_ghz": 40, "cores": 16, "capacity": 200, "link_mbps": 40, "delay_s": "150ms"}
    scenario = {"rate": 20, "tasks": 500, "policy": "expected-delay", "workload": {"size_kb": 100, "complexity": 5000}}
    scenario["nodes"] = {"cloud": cloud, "local": STILL | {"cpu_ghz": 0.5}}
    summary = toof.simulate(scenario | {"warmup_s": "1s"}, out="run")
    assert (summary["tasks"], summary["warmup_tasks"], summary["share"]) == (480, 20, {"cloud": 1})
    assert summary["mean_latency_s"] == pytest.approx(0.42)
    assert column("run", "latency_s").mean() == pytest.approx(0.51318)
    assert toof.simulate("run/resolved.yaml") == summary


def test_the_radios_share_is_of_the_time_after_the_warm_up():
    # It sends from 0 to 1 s and from 4 to 5 s, and the last task arrives at 8 s.
    assert toof.simulate(edge(8, rate=0.25, warmup_s=0.5), tasks=3)["radio_busy"] == pytest.approx(1.5 / 7.5)


@pytest.mark.slow
def test_a_warm_up_that_takes_every_task_leaves_the_figures_unknown():
    Path("s.yaml").write_text("warmup_s: 1h\ntasks: 20\nuplink: queued\n")
    for command in (["simulate"], ["compare", "--policies", "toof,random", "--seeds", 2, "--jobs", 1]):
        done = cli(*command, "s.yaml")
        assert "lower `warmup_s`" in done.stderr and "unknown" in done.stdout
