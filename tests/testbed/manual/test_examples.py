"""Every example runs, and the protocol is as documented."""

import gzip
import json
import lzma
import os
import random
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import toof
from rig import ROOT, Up, exported, running, write_scenario
from rig import toof as cli
from toof import scenarios
from toof_shared.protocol import wire

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("name", ["traces", "deadlines", "real_work", "many", "town"])
def test_scenarios_simulate(name):
    assert toof.simulate(EXAMPLES / f"{name}.yaml", tasks=200)["outcomes"] == {"done": 200}


def test_the_road_runs_until_its_last_car_has_left():
    summary = toof.simulate(EXAMPLES / "road.yaml")
    assert (summary["span_s"], summary["devices"]["car"]["count"], summary["warnings"]) == (245.3, 60, {})
    assert min(summary["share"][f"unit-{number}"] for number in (1, 2, 3)) > 0.2


NS2 = """# made by setdest
$node_(0) set X_ 10.0
$node_(0) set Y_ 20.0
$node_(0) set Z_ 0.0
$node_(1) set X_ 7.0
$node_(1) set Y_ 8.0
$god_ set-dist 0 1 1
$ns_ at 6.0 "$node_(0) setdest 30.0 50.0 10.0"
$ns_ at 2.0 "$node_(0) setdest 110.0 20.0 5.0"
$ns_ at 4.0 "$node_(1) set X_ 70.0"
$ns_ at 4.0 "$node_(1) set Y_ 80.0"
"""


@pytest.mark.parametrize(
    ("name", "text", "ways"),
    [
        # Node 0 is turned aside after 20 m of its 100, and node 1 jumps.
        ("s.tcl", NS2, ["0 10 20, 2 10 20, 6 30 20, 9 30 50", "0 7 8, 4 7 8, 4 70 80, 9 70 80"]),
        ("a.movements", "0.0 1 2 5.0 3 2\n0.0 5 6 8.0 7 6\n", ["0 1 2, 5 3 2, 8 3 2", "0 5 6, 8 7 6"]),
        ("b.movements.gz", "#3D\n0.0 1 2 9 5.0 3 2 9\n", ["0 1 2, 5 3 2"]),
    ],
)
def test_movements_are_named_and_then_converted(name, text, ways):
    Path(name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    assert "examples/movements_to_csv.py" in cli("trace", name, code=2).stderr
    Path("m.csv").write_bytes(subprocess.check_output([sys.executable, EXAMPLES / "movements_to_csv.py", name]))
    position = {"trace": "m.csv", "each": "id", "time_column": "time", "x": "x", "y": "y"}
    members = scenarios.load({"nodes": {"car": {"position": position}}}).fleets()["car"].reading.members
    rows = [zip(member.times_s, member.east, member.north, strict=True) for member in members]
    assert [", ".join(f"{t:g} {x:g} {y:g}" for t, x, y in way) for way in rows] == ways


def test_traces_run_live_as_simulated():
    scenario = EXAMPLES / "traces.yaml"
    toof.simulate(scenario, tasks=100, out="simulated")
    for clock in ("lockstep", "real"):
        cli("up", scenario, "--tasks", 100, "--clock", clock, "--port", 0, "--processes", 1, "--out", clock)
    assert exported("lockstep") == exported("simulated")
    for live, simulated in zip(exported("real"), exported("simulated"), strict=True):
        assert live["size_kb"] == simulated["size_kb"]
        assert float(live["time_s"]) >= float(simulated["time_s"]) - 1e-6


def test_compress(tmp_path):
    data = random.Random(0).randbytes(1000) * 2500
    Path("data.bin").write_bytes(data)
    with Up(tmp_path, EXAMPLES / "compress.yaml") as up:
        subprocess.run(
            [sys.executable, EXAMPLES / "compress.py", "data.bin"], env=os.environ | {"TOOF_URL": up.url}, check=True
        )
        assert up.stop()["outcomes"] == {"done": 3}
    assert lzma.decompress(Path("data.bin.xz").read_bytes()) == data


def test_following_the_decisions_with_aiomqtt(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=10)) as up:
        up.until(lambda s: s["tasks"])
        with running(
            sys.executable, EXAMPLES / "follow.py", env=up.login("operator"), stdout=subprocess.PIPE
        ) as follow:
            lines = [follow.stdout.readline().decode().strip() for _ in range(40)]
        up.stop()
    rows = exported(up.out)
    decisions = {f"task {row['task']} goes to {row['node']}" for row in rows if row["offers"] == "1"}
    bits = {f"task {row['task']}: {'happy' if row['happy'] == '1' else 'unhappy'}" for row in rows}
    assert min(len(decisions.intersection(lines)), len(bits.intersection(lines))) >= 10


def test_a_helper_with_none_of_our_code_gets_work(tmp_path):
    source = (EXAMPLES / "paho_helper.py").read_text()
    assert len(source.splitlines()) < 100
    assert not re.search(r"^(from|import) toof", source, re.MULTILINE)
    with Up(tmp_path, write_scenario(tmp_path, helpers=0, rate=10, nodes={"local": {"capacity": 0}})) as up:
        with running(sys.executable, EXAMPLES / "paho_helper.py", env=up.login("theirs")):
            state = up.until(lambda s: s["tasks"] > 20)
            assert (state["share"], state["mean_regret"]) == ({"theirs": 1}, None)
            assert toof.Client(up.url).submit("quiet").result == b"QUIET"
        up.until(lambda s: s["nodes"]["theirs"]["state"] == "lost")
        up.stop()
    cli("check", up.out)


def documented_topics():
    return {
        f"toof/v1/{t}"
        for t in re.findall(r"^\| `((?:nodes|run)/\S+)`", (ROOT / "docs/reference/protocol.md").read_text(), re.M)
    }


def test_the_published_schemas_and_topics_are_the_models():
    schemas = json.loads((ROOT / "docs/schemas.json").read_text())
    assert schemas == wire.schemas(), "run: toof schemas > docs/schemas.json"
    assert documented_topics() == schemas["topics"].keys()


def test_mosquitto_sub_sees_the_documented_topics(tmp_path):
    if not shutil.which("mosquitto_sub"):
        pytest.skip("mosquitto_sub is not installed")
    seen = set()
    for clock in ("real", "lockstep"):
        (folder := tmp_path / clock).mkdir()
        (folder / "echo.py").write_text("def run(payload):\n    return payload\n")
        nodes = {"helper-1": {"handler": "echo.py:run"}}
        with Up(
            folder, write_scenario(folder, helpers=1, rate=10, policy="round-robin", nodes=nodes), "--clock", clock
        ) as up:
            up.until(lambda s: s["tasks"])
            (folder / "mosquitto_sub").write_text(
                cli("credentials", "--mosquitto", "--broker", f"127.0.0.1:{up.broker_port}").stdout
            )
            command = ["mosquitto_sub", "-t", "toof/v1/#", "-F", "%t %q %r"]
            with running(
                *command, env=os.environ | {"XDG_CONFIG_HOME": str(folder)}, stdout=subprocess.PIPE, text=True
            ) as sub:
                assert sub.stdout.readline()
                for path, body in (
                    ("nodes/helper-1/inject", {"cqi": 2}),
                    ("reset", {}),
                    ("control", {}),
                    ("tasks", "large" * 1000),
                ):
                    up.http.post(f"/api/{path}", json=body)
                wanted = (
                    {"slot", "turn", "step"}
                    if clock == "lockstep"
                    else {"offer", "bit", "result", "submit", "cursor", "batch", "upload-ack", "download-ack"}
                )
                for line in sub.stdout:
                    seen.add(re.sub(r"nodes/[^/]+", "nodes/{node}", line.strip()))
                    if not (wanted := wanted - {line.split()[0].rpartition("/")[2]}):
                        break
    # An eviction needs two helpers of one name, which test_faults.py has.
    assert seen == {f"{topic} 0 0" for topic in documented_topics() if not topic.endswith("evict")}


def test_the_script_of_the_papers_claims_measures_what_the_simulator_does():
    policy = {"name": "toof", "gamma": "theory"}
    table, used_of_gamma, bound = runpy.run_path(ROOT / "benchmarks/paper_claims.py")["play"](policy, 0, 200)
    summary = toof.simulate("paper", policy=policy, tasks=200)
    assert table.mean(axis=0) == pytest.approx([summary["mean_regret"], summary["happy_rate"]])
    assert 0 < used_of_gamma < 1 < bound
