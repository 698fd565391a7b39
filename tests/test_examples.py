"""Every example runs, and the protocol is as documented."""

import json
import lzma
import os
import random
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import toof
from rig import ROOT, Up, exported, running, write_scenario
from rig import toof as cli
from toof_shared.protocol import wire

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("name", ["traces", "deadlines", "real_work", "many", "town"])
def test_scenarios_simulate(name):
    assert toof.simulate(EXAMPLES / f"{name}.yaml", tasks=200)["outcomes"] == {"done": 200}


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
        f"toof/v1/{t}" for t in re.findall(r"^\| `((?:nodes|run)/\S+)`", (ROOT / "docs/protocol.md").read_text(), re.M)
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
        with Up(folder, write_scenario(folder, helpers=1, rate=10, policy="round-robin"), "--clock", clock) as up:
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
                    ("tasks", {}),
                ):
                    up.http.post(f"/api/{path}", json=body)
                wanted = (
                    {"slot", "turn", "step"}
                    if clock == "lockstep"
                    else {"offer", "bit", "result", "submit", "cursor", "batch"}
                )
                for line in sub.stdout:
                    seen.add(re.sub(r"nodes/[^/]+", "nodes/{node}", line.strip()))
                    if not (wanted := wanted - {line.split()[0].rpartition("/")[2]}):
                        break
    # An eviction needs two helpers of one name, which test_faults.py has.
    assert seen == {f"{topic} 0 0" for topic in documented_topics() if not topic.endswith("evict")}
