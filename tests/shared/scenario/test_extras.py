"""Features of the user's own."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import toof
from rig import ROOT, Up, exported, running, wait_for, write_scenario
from rig import toof as cli
from rig.simulations import column
from toof import scenarios

FEATURES = {"use": ["battery", "size_kb"], "battery": [0, 100]}


def test_bits_and_regret_follow_the_chosen_features():
    Path("battery.txt").write_text("90\n10\n")
    nodes = {"a": {"extras": {"battery": {"trace": "battery.txt"}}}, "local": {"extras": {"battery": 50}}}
    defaults = {"weights": [3, -1], "load": 0, "cpu_ghz": 100}
    world = {"features": FEATURES, "nodes": nodes, "defaults": defaults, "workload": {"size_kb": 15}}

    class First:
        def choose(self, nodes, features, context):
            assert context.feature_names == ("battery", "size_kb")
            assert features[0] == pytest.approx(np.array([context.extras["battery"][0] / 50 - 1, 1]) / math.sqrt(2))
            return 0

    toof.simulate(world, policy=First, tasks=2000, out="run")
    battery, happy, regret = (column("run", name) for name in ("battery", "happy", "regret"))
    assert battery[:3].tolist() == [90, 10, 90]
    for level, x in ((90, 0.8), (10, -0.8)):
        assert happy[battery == level].mean() == pytest.approx(1 / (1 + math.exp((1 - 3 * x) / math.sqrt(2))), abs=0.05)
        assert regret[battery == level] == pytest.approx(max(0, -3 * x / math.sqrt(2)))


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"features": FEATURES}, "helper-1 has no 'battery'"),
        ({"features": {"use": ["queue_lenght"]}}, "did you mean 'queue_length'"),
        ({"features": {"cqi_": [0, 1]}}, "features.cqi_: unknown key; did you mean 'cqi'"),
        ({"features": {"use": ["cqi"]}, "defaults": {"weights": [1, 2]}}, "at most 1 items, one for each of cqi"),
        ({"defaults": {"extras": {"cqi": 1}}}, "not that of a built-in feature"),
    ],
)
def test_a_mistake_is_named(scenario, message):
    with pytest.raises(toof.InputError, match=message):
        scenarios.load(scenario)


@pytest.mark.slow
def test_extras_run_live_as_simulated_and_a_helper_that_lacks_one_is_named(tmp_path):
    defaults = {"extras": {"battery": {"walk": [0, 100], "step": 5}}}
    scenario = write_scenario(tmp_path, helpers=2, rate=10, features=FEATURES, defaults=defaults, policy="adaptive")
    cli("up", scenario, "--clock", "lockstep", "--tasks", 50, "--port", 0, "--processes", 1, "--out", "live")
    toof.simulate(scenario, tasks=50, out="simulated")
    assert exported("live") == exported("simulated")
    with (
        Up(tmp_path, scenario, "--processes", 1) as up,
        running(sys.executable, ROOT / "examples/paho_helper.py", env=up.login("theirs"), stdout=subprocess.DEVNULL),
    ):
        wait_for(lambda: "theirs gets no work: its status has no 'battery'" in up.log)
        assert up.shares(10)["theirs"] == 0
        weights = up.http.get("/api/nodes/local/weights").json()
        assert (weights["features"], len(weights["learned"]), len(weights["true"])) == (FEATURES["use"], 2, 2)
        why = up.http.get(f"/api/decisions/{up.http.get('/api/decisions').json()[0]['seq']}").json()
        assert list(why["candidates"][0]["values"]) == FEATURES["use"]
        assert up.http.post("/api/nodes/local/inject", json={"preferences": [1, 2, 3]}).status_code == 422
        assert "battery" in json.dumps(up.state()["nodes"]["local"])
