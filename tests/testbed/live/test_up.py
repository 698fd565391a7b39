"""`toof up`, on real processes and brokers."""

import json
import os
import socket
import sqlite3
import subprocess
from contextlib import closing

import pytest

import release
from rig import BROKERS, TOOF, Up, broker, exported, is_gone, running, toof, wait_for, write_scenario
from rig.fault_worlds import fleet_of
from toof import read_tasks, simulate
from toof_monitor.record.reading import opened
from toof_monitor.record.tables import read_meta
from toof_shared.runtime.ports import free_port, listen

WORLDS = {
    "fleets": {
        "helpers": 0,
        "rate": 30,
        "nodes": {"van": {"position": fleet_of("van")}},
        "devices": {"bus": {"local": {"position": fleet_of("bus")}}},
    },
    "eventful": {
        "helpers": 3,
        "events": [
            {"at": 1, "node": "helper-1", "load": 2, "for": 2},
            {"at": 2, "node": "helper-2", "loss": 0.3, "delay_s": 0.05, "jitter_s": 0.04, "for": 2},
            {"at": 3, "node": "helper-3", "offline": True, "for": 1},
            {"at": 4, "node": "*", "preferences": "new", "burst": 3},
        ],
    },
    "sending": {
        "helpers": 3,
        "uplink": "queued",
        "policy": "fastest",
        "warmup_s": 0.5,
        "workload": {"arrivals": "poisson", "deadline_s": {"uniform": [0.02, 0.3]}, "late": "drop"},
        "defaults": {"link_mbps": {"choice": [0, 2, 10, 100], "period_s": 0.03}},
        "nodes": {"helper-1": {"delay_s": 0.02}},
        "events": [
            {"at": 1, "node": "helper-2", "loss": 0.2, "jitter_s": 0.02, "for": 2},
            {"at": 3, "node": "helper-3", "offline": True, "for": 1},
        ],
    },
    "waiting": {
        "helpers": 3,
        "defaults": {"capacity": 1, "cqi": {"walk": [1, 15], "period_s": 1}},
        "events": [
            {"at": 0, "node": "helper-1", "delay_s": 0.03},
            {"at": 1, "node": "helper-2", "delay_s": 0.02, "jitter_s": 0.02, "loss": 0.1},
        ],
    },
    "town": {
        "helpers": 3,
        "uplink": "shared",
        "range_m": 300,
        "rate": 4,
        "workload": {"arrivals": "poisson", "size_kb": {"uniform": [1, 60]}, "deadline_s": 0.6, "late": "drop"},
        "defaults": {"capacity": 2, "refresh_s": 0.1, "position": {"waypoint": {"area_m": 400, "speed_mps": 30}}},
        "devices": {
            "car": {"count": 5, "local": {"position": {"waypoint": {"area_m": 900, "speed_mps": 100}}}},
            "camera": {"rate": 10, "policy": "fastest", "local": {"capacity": 0}},
        },
        "events": [
            {"at": 1, "node": "car-2", "offline": True, "for": 2},
            {"at": 2, "node": "helper-1", "delay_s": 0.02, "loss": 0.1, "for": 2},
            {"at": 3, "node": "car", "rate": 8, "for": 2},
        ],
    },
}


@pytest.mark.parametrize(
    ("kind", "scenario", "tasks"),
    [
        *((kind, "paper", 2000) for kind in BROKERS),
        *(("embedded", name, 300) for name in (*WORLDS, "cloud", "vehicles", "phones", "herd")),
    ],
)
def test_lockstep_decides_as_the_simulator_does(tmp_path, kind, scenario, tasks):
    if scenario in WORLDS:
        scenario = write_scenario(tmp_path, **WORLDS[scenario])
    expected = simulate(scenario, tasks=tasks, seed=5, out="simulated")
    command = ["up", scenario, "--clock", "lockstep", "--tasks", tasks, "--seed", 5, "--out", "live", "--json"]
    command += ["--port", 0, "--processes", 1]
    if kind == "embedded":
        done = toof(*command)
    else:
        with broker(kind, tmp_path / "keys") as port:
            done = toof(*command, "--broker", f"mqtt://127.0.0.1:{port}", "--credentials", "keys")
    assert exported("live") == exported("simulated")
    assert json.loads(done.stdout) == expected


RETRAINS = """
import time
class Retrains:
    bits = 0
    def choose(self, nodes, features):
        return features[:, 2].argmin()
    def learn(self, node, features, happy):
        self.bits += 1
        if self.bits == 20:
            time.sleep(6)  # Longer than a silence, and than the broker's keepalive.
"""


def test_a_pause_in_the_policy_is_no_helpers_silence(tmp_path):
    (tmp_path / "retrain.py").write_text(RETRAINS)
    scenario = write_scenario(tmp_path, helpers=2, tasks=40, rate=20, policy="retrain.py:Retrains")
    live = toof("up", scenario, "--clock", "lockstep", "--port", 0, "--processes", 1, "--json").stdout
    assert json.loads(live) == simulate(scenario) | {"engine": "protocol"}


@pytest.mark.long
@pytest.mark.parametrize("clock", ["real", "lockstep"])
def test_the_releases_helpers_still_work(tmp_path, clock):
    scenario, port = write_scenario(tmp_path, helpers=2, tasks=300, rate=30, clock=clock), free_port()
    address, old = ["--broker", f"127.0.0.1:{port}"], os.environ | release.unpack("release")
    with (
        running(*TOOF, "broker", scenario, "--port", port),
        running(*TOOF, "helper", scenario, "--name", "helper-1", *address, env=old),
        running(*TOOF, "helper", scenario, "--name", "helper-2", *address),
        running(*TOOF, "monitor", "--port", free_port(), "--out", "live", *address),
    ):
        toof("task-node", scenario, "--wait", 60, *address)
    toof("check", "live")
    simulate(scenario, out="simulated")
    live, simulated = (
        [(row["node"], row["happy"], row["outcome"]) for row in exported(f)] for f in ("live", "simulated")
    )
    assert {(node, outcome) for node, _, outcome in live} == {(n, "done") for n in ("helper-1", "helper-2", "local")}
    assert clock == "real" or live == simulated


@pytest.mark.long
@pytest.mark.parametrize("clock", ["real", "lockstep"])
@pytest.mark.parametrize("version", release.COMMITS)
def test_the_releases_helpers_work_behind_a_radio(tmp_path, version, clock):
    # 1 Mbit takes 0.5 s at CQI 8 over 1.045 MHz. The helper's own scenario has none of the keys that it would refuse.
    world = {"helpers": 1, "tasks": 12, "rate": 4, "clock": clock, "bandwidth_mhz": 2 / 1.9141, "policy": "round-robin"}
    world |= {"workload": {"size_kb": 125, "complexity": 50}, "defaults": {"cqi": 8, "cpu_ghz": 1, "load": 0}}
    world["nodes"] = {"local": {"capacity": 0}}
    theirs = write_scenario(tmp_path, **world).rename("theirs.yaml")
    world["workload"] |= {"deadline_s": 2.2, "late": "drop"}
    scenario, port = write_scenario(tmp_path, **world, uplink="queued"), free_port()
    address, old = ["--broker", f"127.0.0.1:{port}"], os.environ | release.unpack("release", version)
    with (
        running(*TOOF, "broker", scenario, "--port", port),
        running(*TOOF, "helper", theirs, "--name", "helper-1", *address, env=old),
        running(*TOOF, "monitor", "--port", free_port(), "--out", "live", *address),
    ):
        toof("task-node", scenario, "--wait", 60, *address)
    toof("check", "live")
    live = read_tasks("live")
    assert live["outcome"] == ["done"] * 7 + ["failed"] * 5
    assert live["transfer_s"][:7] == pytest.approx([0.5] * 7)
    assert live["latency_s"][:7] == pytest.approx([0.55 + 0.25 * n for n in range(7)], abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("clock", ["real", "lockstep"])
@pytest.mark.parametrize("version", release.COMMITS)
def test_the_releases_helpers_serve_many_devices(tmp_path, version, clock):
    world = {"helpers": 2, "tasks": 300, "rate": 3, "clock": clock, "policy": "all-remote"}
    world |= {"defaults": {"cqi": 8, "cpu_ghz": 2, "load": 0, "capacity": 2}, "nodes": {"local": {"capacity": 0}}}
    theirs = write_scenario(tmp_path, **world | {"policy": "toof"}).rename("theirs.yaml")
    scenario, port = write_scenario(tmp_path, **world, devices=10, workload={"arrivals": "poisson"}), free_port()
    address, old = ["--broker", f"127.0.0.1:{port}"], os.environ | release.unpack("release", version)
    with (
        running(*TOOF, "broker", scenario, "--port", port),
        running(*TOOF, "helper", theirs, "--name", "helper-1", *address, env=old),
        running(*TOOF, "helper", theirs, "--name", "helper-2", *address, env=old),
        running(*TOOF, "monitor", "--port", free_port(), "--out", "live", *address),
    ):
        toof("task-node", scenario, "--wait", 60, *address)
    toof("check", "live")
    live = read_tasks("live")
    assert live["outcome"] == ["done"] * 300
    assert len(set(zip(live["device"], live["node"], strict=True))) == 20
    for size_kb, complexity, service_s in zip(live["size_kb"], live["complexity"], live["service_s"], strict=True):
        assert service_s == pytest.approx(8000 * size_kb * complexity / 2e9, abs=1e-6)


def test_a_run_from_start_to_ctrl_c(tmp_path):
    with Up(tmp_path) as up:
        state = up.until(lambda s: len(s["share"]) == 10 and s["tasks"] > 100)
        assert f"Monitor: {up.url}" in up.log
        assert all(node["online"] for node in state["nodes"].values())
        assert sum(node["offloaded"] for node in state["nodes"].values()) == state["tasks"]
        assert state["scored"] == state["tasks"]

        answer = toof("inject", "helper-3", "--load", 1.5, "--for", "10m", "--url", up.url).stdout
        assert answer == "helper-3 confirmed: load 1.5 for 600 s\n"
        assert up.state()["nodes"]["helper-3"]["load"] == 1.5
        assert "load 1.5" in toof("status", "--url", up.url).stdout
        with running(*TOOF, "watch", "--url", up.url, stdout=subprocess.PIPE, text=True) as watch:
            assert any("+ happy" in line for line in watch.stdout)

        children = up.children()
        summary = up.stop()
        assert len(children) == 13
        assert all(map(is_gone, children))
    assert summary["outcomes"] == {"done": len(exported(up.out))}
    assert sorted(path.name for path in up.out.iterdir()) == ["resolved.yaml", "run.sqlite"]


def test_helpers_join_and_leave_and_none_outlives_a_killed_launcher(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=20)) as up:
        up.until(lambda s: s["tasks"])
        with running(*TOOF, "helper", "--name", "guest", env=up.login("guest")):
            up.until(lambda s: "guest" in s["share"])
        wait_for(lambda: up.node_state("guest") == "left")
        up.shares(20)  # Its last tasks are still being counted.
        assert up.shares(20)["guest"] == 0

        children = up.children()
        up.process.kill()
        assert wait_for(lambda: all(map(is_gone, children)))


def test_the_record_is_whole_though_the_monitor_was_behind_at_the_end(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=20)) as up:
        run = up.until(lambda s: s["tasks"])["run"]
        up.service("monitor").suspend()
        with closing(sqlite3.connect(up.out / "journal" / f"{run}.journal")) as journal:
            newest = "SELECT max(json_extract(CAST(json AS TEXT), '$.task')) FROM entries"
            missed = journal.execute(newest).fetchone()[0] + 20
            wait_for(lambda: journal.execute(newest).fetchone()[0] >= missed)
        summary = up.stop()
    assert "it will be recorded from the journal" in up.log
    assert summary["ended"]
    assert summary["tasks"] == len(exported(up.out)) >= missed
    assert not (up.out / "journal").exists()
    toof("check", up.out)


def test_a_users_module_is_not_carried_into_the_services(tmp_path):
    """The launcher runs it to check it. Forks would all share its state, such as a generator's."""
    source = "import os\nRUN_BY = os.getpid()\ndef judge(facts):\n    return RUN_BY == os.getpid()\n"
    (tmp_path / "own.py").write_text(source)
    scenario = write_scenario(tmp_path, helpers=1, tasks=10, policy="round-robin", feedback="own.py:judge")
    assert json.loads(toof("up", scenario, "--port", 0, "--json").stdout)["happy_rate"] == 1


def test_a_run_is_named_as_its_folder_is(tmp_path):
    toof("up", write_scenario(tmp_path, helpers=0), "--tasks", 3, "--port", 0)
    (folder,) = (tmp_path / "runs").iterdir()
    with opened(folder) as db:
        assert read_meta(db, "run") == folder.name


def test_a_free_port_is_not_handed_out_again_before_it_is_used():
    ports = [free_port() for _ in range(500)]
    assert len(set(ports)) == 500
    listen("127.0.0.1", ports[0], "the test").close()


def test_a_taken_port_gets_a_plain_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is already in use" in toof("up", "--port", port, code=1).stderr
    assert "does not answer" in toof("up", "--port", 0, "--broker", f"127.0.0.1:{port}", code=1).stderr
    assert "no monitor answers" in toof("status", "--url", f"127.0.0.1:{port}", code=1).stderr
    assert not list(tmp_path.iterdir())
