"""Twins of runs whose truth is known: simulations that are relabelled as real work, and one live run."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import yaml

import toof
from rig import Up, write_scenario
from rig import toof as cli
from rig.policies import Notes
from rig.services import Reverser
from rig.simulations import column
from toof import scenarios
from toof.calibration import calibrate
from toof.calibration.fit import fit_line

pytestmark = pytest.mark.filterwarnings("ignore::toof_shared.errors.ToofWarning")

SPREAD = {"lognormal": [np.exp(-0.125), 0.5]}  # Its mean is 1.
TRUTH = {
    "quick": {"running_time": {"base_s": 0.01, "per_kb_s": 0.0005, "spread": SPREAD}},
    "slow": {"running_time": {"base_s": 0.005, "per_kb_s": 0.002, "spread": SPREAD}, "delay_s": 0.02},
}


def world(workload=None, nodes=None, **keys):
    workload = {"arrivals": "poisson", "size_kb": {"uniform": [2, 38]}, "result_kb": 5} | (workload or {})
    nodes = {name: keys | (nodes or {}).get(name, {}) for name, keys in TRUTH.items()} | {"local": {"capacity": 0}}
    usual = {"seed": 4, "rate": 12, "tasks": 600, "policy": "round-robin", "uplink": "queued", "feedback": "none"}
    return usual | {"defaults": {"load": 0, "link_mbps": 50}, "workload": workload, "nodes": nodes} | keys


def recorded(scenario, out="run", change=lambda data: None, sql=""):
    """Simulates it, and then makes the record say that handlers took those times."""
    toof.simulate(scenario, out=out)
    with closing(sqlite3.connect(Path(out, "run.sqlite"))) as db, db:
        meta = {key: json.loads(value) for key, value in db.execute("SELECT * FROM meta")}
        data = meta["scenario"]
        data["clock"] = meta["summary"]["clock"] = "real"
        groups = data["devices"].values() if isinstance(data.get("devices"), dict) else []
        for node in [*data["nodes"].values(), *(group.get("local", {}) for group in groups)]:
            if node.pop("running_time", None):
                node["handler"] = "/nowhere/mine.py:run"
        data["workload"].pop("result_kb", None)
        change(data)
        db.executemany("REPLACE INTO meta VALUES (?, ?)", [(key, json.dumps(value)) for key, value in meta.items()])
        db.executescript(f"UPDATE outcomes SET by_handler = 1; {sql}")
    return Path(out)


def twin_of(scenario, **options):
    found = calibrate(recorded(scenario, **options), Path("twin.yaml"))
    return found, scenarios.load("twin.yaml")


@pytest.mark.slow
def test_a_twin_finds_the_truth_and_predicts_other_policies_at_twice_the_rate():
    found, twin = twin_of(world(tasks=3000))
    assert found.warnings == {}
    for name, truth in TRUTH.items():
        time, true_time = twin.node(name).running_time, truth["running_time"]
        for size_kb in (5, 35):
            true_s = true_time["base_s"] + true_time["per_kb_s"] * size_kb
            assert time.base_s + time.per_kb_s * size_kb == pytest.approx(true_s, rel=0.06)
        assert (time.spread.mean(), time.spread.percentiles[95]) == pytest.approx((1, 2.009), rel=0.06)
        assert twin.node(name).delay_s == pytest.approx(truth.get("delay_s", 0), abs=1e-4)
    assert found.check.twin.mean_s == pytest.approx(found.check.live.mean_s, rel=0.1)
    for policy in ("shortest-queue", "fastest"):
        options = {"policy": policy, "seed": 9, "tasks": 2000}
        true = toof.simulate(world(rate=24, node_seed=4), **options)
        predicted = toof.simulate(yaml.safe_load(Path("twin.yaml").read_text()) | {"rate": 24}, **options)
        assert predicted["mean_latency_s"] == pytest.approx(true["mean_latency_s"], rel=0.05)
        assert predicted["latency_p95_s"] == pytest.approx(true["latency_p95_s"], rel=0.1)


def test_a_twin_keeps_the_run_and_a_policy_in_it_knows_what_it_knew():
    live, simulated = Notes(), Notes()
    scenario = world(tasks=90, feedback="logit", policy={"name": "toof", "c": 0.5})
    _, twin = twin_of(scenario)
    assert (twin.seed, twin.rate, twin.tasks, twin.policy.options) == (4, 12, 90, {"c": 0.5})
    assert twin.node_names() == ["quick", "slow", "local"] and not twin.runs_handlers
    assert len(Path("twin.yaml").read_text().splitlines()) < 50
    toof.simulate(scenario, policy=live)
    toof.simulate("twin.yaml", policy=simulated)
    for ours, theirs in zip(live.contexts[5:], simulated.contexts[5:], strict=True):
        assert (ours.cycles, ours.real_work, ours.result_kb) == (theirs.cycles, True, None)
    other_seed = Notes()
    toof.simulate("twin.yaml", policy=other_seed, seed=5)
    assert len({tuple(notes.contexts[-1].cpu_ghz) for notes in (live, simulated, other_seed)}) == 1


def test_the_line_is_never_negative_and_keeps_the_mean():
    sizes = np.linspace(1, 100, 50)
    assert fit_line(sizes, 3 + 0.5 * sizes) == pytest.approx((3, 0.5))
    assert fit_line(sizes, 200 - sizes) == pytest.approx((149.5, 0))
    assert fit_line(sizes, sizes**2) == pytest.approx((0, (sizes**2).mean() / sizes.mean()))


SLOWER_LATER = {"slow": {"slowdown": {"trace": "slowdown.txt", "time_column": 1, "column": 2}}}


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (world(tasks=50), r"too few tasks were measured at quick \(2.\), slow \(2.\)"),
        (world(tasks=20), "too few tasks to hold some back"),
        (world({"size_kb": {"uniform": [19, 21]}}, tasks=100), "sizes did not vary enough at quick, slow.*near 20"),
        (world(nodes=SLOWER_LATER), r"speed of slow drifted: from 2. to [45]. s its tasks took 1\.[4-7] times"),
        (world({"deadline_s": 0.1, "late": "drop"}, tasks=200), "of the tasks at slow failed or were dropped"),
        (world(policy="expected-delay", rate=1, tasks=50, nodes={"slow": {"cpu_ghz": 0.01}}), "no task was.* at slow"),
    ],
)
def test_what_a_fit_cannot_know_is_said_and_written_into_the_twin(scenario, message):
    Path("slowdown.txt").write_text("0 1\n25 1.6\n99 1.6\n")
    found, _ = twin_of(scenario)
    assert re.search(message, "; ".join(found.warnings.values()))
    assert Path("twin.yaml").read_text().count("# Warning: ") == len(found.warnings)
    toof.simulate("twin.yaml", tasks=20)


def test_a_slowdown_that_the_scenario_states_is_not_counted_twice():
    events = [{"at": 10, "node": "quick", "slowdown": 5, "for": 10}]
    found, twin = twin_of(world(events=events, nodes={"slow": {"slowdown": 1.5}}))
    assert found.warnings.keys() <= {"check"}
    toof.simulate("twin.yaml", out="again")
    assert column("again", "service_s").mean() == pytest.approx(column("run", "service_s").mean(), rel=0.08)
    assert twin.events == scenarios.load(world(events=events)).events


def test_a_real_link_that_takes_most_of_the_sending_time_gets_its_rate():
    size_kb = "(SELECT size_kb FROM arrivals WHERE arrivals.task = outcomes.task)"
    sql = f"UPDATE outcomes SET real_transfers_s = (5 + {size_kb}) / 250"
    found, twin = twin_of(world(tasks=90), sql=sql)
    assert "the real network took much of the latency at quick" in found.warnings["network"]
    assert twin.node("quick").link_mbps == pytest.approx(1 / (1 / 50 + 1 / 2), rel=0.01)


def test_background_tasks_keep_their_sizes_when_files_give_the_tasks_theirs():
    Path("photos").mkdir()
    Path("photos/large").write_bytes(bytes(900_000))
    scenario = world({"payloads": "photos"}, rate=0.1, tasks=12, defaults={"load": 0.5, "link_mbps": 50})
    _, twin = twin_of(scenario)
    Path("photos/large").unlink()
    assert (twin.workload.payloads, twin.workload.background_size_kb.uniform) == (None, (2, 38))
    again = toof.simulate("twin.yaml")
    assert again["mean_wait_s"] < 0.5  # Behind background tasks of 900 KB, it would be seconds.


def test_groups_of_devices_with_their_own_work_and_an_idle_one():
    own = {"capacity": 8, "running_time": {"base_s": 0.2}}
    devices = {"phone": {"count": 2, "local": own}, "idle": {"rate": 0.001, "count": 2}}
    found, twin = twin_of(world(devices=devices, rate=2, tasks=240))
    assert [fit.label for fit in found.fits if fit.evidence] == ["quick", "slow", "local of phone"]
    assert twin.by_group()["phone"].node("local").running_time.base_s == pytest.approx(0.2, abs=1e-3)
    assert found.check.twin.mean_s == pytest.approx(found.check.live.mean_s, rel=0.15)


def test_code_that_a_record_names_is_never_run():
    Path("mine.py").write_text("open('ran', 'w')\n")

    def name_code(data):
        data["policy"], data["defaults"]["feedback"] = {"name": "/work/mine.py:Mine"}, "/work/mine.py:judge"

    found, twin = twin_of(world(tasks=300), change=name_code)
    assert found.check.repeats_choices and not Path("ran").exists()
    assert found.check.twin.mean_s == pytest.approx(found.check.live.mean_s, rel=0.15)
    assert twin.policy.name == f"{Path.cwd()}/mine.py:Mine" and "name: 'mine.py:Mine'" in Path("twin.yaml").read_text()


def test_real_computation_gets_its_measured_speed():
    def computes(data):
        data["work"], data["nodes"]["helper-1"] = "cpu", {}

    scenario = {"helpers": 1, "rate": 5, "tasks": 100, "defaults": {"load": 0, "cpu_ghz": 2}, "uplink": "free"}
    scenario["nodes"] = {"helper-1": {"slowdown": 1.25}, "local": {"capacity": 0}}
    scenario["defaults"]["link_mbps"] = 20  # Now nothing is left to chance, as the check repeats the arrivals.
    found, twin = twin_of(scenario, change=computes, sql="UPDATE outcomes SET by_handler = 0")
    assert (twin.work, twin.node("helper-1").cpu_ghz, twin.node("helper-1").slowdown) == ("model", 2, 1.25)
    assert list(found.check.twin) == pytest.approx(list(found.check.live), rel=1e-3)


@pytest.mark.parametrize(
    ("sql", "change", "message"),
    [
        ("UPDATE outcomes SET by_handler = 0", lambda data: data["nodes"].clear(), "no node had a `service`"),
        ("UPDATE outcomes SET service_s = NULL", lambda _: None, "no task was done by real work"),
    ],
)
def test_a_live_run_with_nothing_to_fit_is_refused(sql, change, message):
    with pytest.raises(toof.InputError, match=message):
        twin_of(world(tasks=9), sql=sql, change=change)
    assert not Path("twin.yaml").exists()


def test_a_simulation_is_refused_and_no_other_file_is_replaced():
    toof.simulate(tasks=5, out="simulated")
    with pytest.raises(toof.InputError, match="it was simulated or in lockstep, so it has no real work"):
        calibrate(Path("simulated"), Path("twin.yaml"))
    run = recorded(world(tasks=9))
    for name, out in (("lab.yaml", "lab.yaml"), ("other.tasks.csv", "other.yaml")):
        Path(name).write_text("mine")
        with pytest.raises(toof.InputError, match=f"{name}: it exists"):
            calibrate(run, Path(out))
        assert Path(name).read_text() == "mine"
    for _ in range(2):
        calibrate(run, Path("twin.yaml"))


@pytest.mark.slow
def test_submitted_tasks_of_a_live_run_become_a_trace(tmp_path):
    with Reverser(lambda payload: 0.02 + len(payload) / 1e6) as service:
        nodes = {"box": {"service": {"url": service.url}}}
        with Up(tmp_path, write_scenario(tmp_path, helpers=0, rate=0, defaults={"load": 0}, nodes=nodes)) as up:
            for number in range(36):
                toof.Client(up.url).submit(bytes(1000 + 3000 * (number % 9)))
            up.stop()
    printed = cli("calibrate", up.out, "--out", "twin.yaml")
    assert "The error on the last 12 tasks" in printed.stdout and "Wrote twin.yaml" in printed.stderr
    found = json.loads(cli("calibrate", up.out, "--json").stdout)
    assert found["nodes"]["box"]["mean_s"] == pytest.approx(column(up.out, "service_s").mean())
    summary = toof.simulate("twin.yaml", out="again")
    assert summary["share"] == {"box": 1}  # `local` had no service, and so took no task.
    for name in ("size_kb", "complexity", "result_kb"):
        assert column("again", name) == pytest.approx(column(up.out, name))
    assert np.diff(column("again", "time_s")) == pytest.approx(np.diff(column(up.out, "time_s")), abs=1e-5)
