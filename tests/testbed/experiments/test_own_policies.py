"""Policies as researchers write them: classes, instances, global generators, scikit-learn and PyTorch."""

import json
import multiprocessing
import random
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import toof
from rig import ROOT, exported, write_scenario
from rig import toof as cli

COIN = """
import random
import numpy as np
OFFSET = np.random.randint(1000)
class Coin:
    def choose(self, nodes, features):
        return (OFFSET + np.random.randint(99) + random.randrange(99)) % len(nodes)
"""
BOOSTED = """
import numpy as np, toof
from sklearn.ensemble import HistGradientBoostingClassifier
class Boosted:
    def __init__(self):
        x = np.random.uniform(-0.4, 0.4, (200, 5))
        self.model = HistGradientBoostingClassifier(max_iter=3).fit(x, x[:, 2] < 0)
    def choose(self, nodes, features):
        return self.model.predict_proba(features)[:, 1].argmax()
print(*toof.compare(policies=[Boosted, Boosted()], seeds=2, tasks=20)["policies"], sep=",")
"""
NETWORK = """
class Network:
    def __init__(self):
        from torch import nn, tensor
        self.tensor, self.net = tensor, nn.Sequential(nn.Linear(5, 8), nn.Dropout(), nn.Linear(8, 1))
    def choose(self, nodes, features):
        return self.net(self.tensor(features).float()).argmax().item()
"""


class Counting:
    def __init__(self, row=0, table=None):
        self.row, self.bits = row if table is None else int(table.sum()), 0

    def choose(self, nodes, features):
        return self.row

    def learn(self, node, features, happy):
        self.bits += 1


def test_simulate_trains_the_instance_and_compare_copies_it():
    policy = Counting(1)
    assert toof.simulate(policy=policy, tasks=4)["share"] == {"helper-2": 1}
    toof.simulate(policy=policy, tasks=4, frozen=True)
    given = [Counting, policy, {"name": Counting, "row": np.int64(2)}, {"name": Counting, "table": np.ones(3)}]
    results = toof.compare(policies=given, seeds=np.int64(2), tasks=4, jobs=-1)["policies"]
    assert {label: list(each["share"]) for label, each in results.items()} == {
        "Counting": ["helper-1"],
        "Counting #2": ["helper-2"],
        "Counting(row=2)": ["helper-3"],
        "Counting(table=…)": ["helper-4"],
    }
    assert policy.bits == 4
    assert toof.make_policy(Counting, row=3).row == toof.make_policy({"name": Counting, "row": "3"}).row == 3
    assert toof.simulate({"policy": {"name": Counting, "row": 2}}, tasks=2)["share"] == {"helper-3": 1}


@pytest.mark.parametrize(
    ("policy", "message"),
    [(7, "expected a name, a class"), ({"name": Counting(), "row": 1}, "is an instance"), (dict, "choose|cannot be")],
)
def test_what_is_no_policy_is_refused(policy, message):
    with pytest.raises(toof.InputError, match=message):
        toof.simulate(policy=policy, tasks=2)


def share_of(jobs):
    return toof.compare(policies=["coin.py:Coin"], seeds=3, tasks=30, jobs=jobs)["policies"]["coin.py:Coin"]["share"]


def test_global_generators_give_one_result_anywhere_and_are_left_as_they_were(tmp_path):
    Path("coin.py").write_text(COIN)
    before = random.getstate(), np.random.get_state()[1].tolist()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert share_of(1) == share_of(2) == pool.apply(share_of, [2])
    scenario = write_scenario(tmp_path, helpers=2, tasks=50, policy="coin.py:Coin")
    first, again, other = (toof.simulate(scenario, seed=seed)["share"] for seed in (0, 0, 1))
    assert first == again != other
    assert (random.getstate(), np.random.get_state()[1].tolist()) == before
    assert json.loads(cli("up", scenario, "--clock", "lockstep", "--port", 0, "--json").stdout)["share"] == first


def test_a_script_with_scikit_learn_and_no_main_guard():
    Path("script.py").write_text(BOOSTED)
    assert subprocess.check_output([sys.executable, "script.py"], text=True, timeout=240) == "Boosted,Boosted #2\n"


@pytest.mark.long
def test_pytorch_gives_one_result_whatever_jobs_is():
    Path("net.py").write_text(NETWORK)
    one, two = (toof.compare(policies=["net.py:Network"], seeds=4, tasks=50, jobs=jobs) for jobs in (1, 2))
    alone = [toof.simulate(policy="net.py:Network", tasks=50, seed=seed)["mean_regret"] for seed in range(4)]
    assert one == two
    assert one["policies"]["net.py:Network"]["mean_regret"] == pytest.approx(np.mean(alone))


@pytest.mark.parametrize("name", ["toof", "adaptive", "linucb", f"{ROOT}/examples/policy.py:EpsilonGreedy"])
def test_a_saved_policy_goes_on_as_the_instance_would(name):
    policy = toof.make_policy(name, radius=4)
    toof.simulate(policy=policy, tasks=300, save_policy="state.json")
    loaded = toof.simulate(policy=name, start_from="state.json", tasks=100)
    assert loaded | {"policy": ""} == toof.simulate(policy=policy, tasks=100) | {"policy": ""}
    assert loaded["mean_regret"] != toof.simulate(policy=name, tasks=100)["mean_regret"]


def test_the_oracle_takes_no_weights_from_a_file():
    toof.simulate("paper", policy="optimal", tasks=100, save_policy="state.json")
    assert toof.simulate("paper", policy="optimal", tasks=100, seed=5, start_from="state.json")["mean_regret"] == 0


def test_a_policy_trained_live_runs_frozen_in_both_ways(tmp_path):
    scenario, live = write_scenario(tmp_path, helpers=2, tasks=60), ["--clock", "lockstep", "--port", 0]
    cli("up", scenario, *live, "--save-policy", "live.json")
    cli("simulate", scenario, "--save-policy", "simulated.json")
    assert Path("live.json").read_text() == Path("simulated.json").read_text()
    cli("up", scenario, *live, "--start-from", "live.json", "--frozen", "--out", "live", "--save-policy", "after.json")
    toof.simulate(scenario, start_from="live.json", frozen=True, out="simulated")
    assert exported("live") == exported("simulated")
    assert Path("after.json").read_text() == Path("live.json").read_text()


def test_a_state_that_does_not_fit_is_refused_and_nothing_else_is_overwritten():
    toof.simulate(tasks=5, save_policy="state.json")
    Path("notes.txt").write_text("mine")
    for options, message in (
        ({"policy": "adaptive", "start_from": "state.json"}, "the state of Toof, not of Adaptive"),
        ({"start_from": "notes.txt"}, "not a policy's state"),
        ({"start_from": "none.json"}, "cannot read it"),
        ({"save_policy": "notes.txt"}, "not overwritten"),
        ({"save_policy": "no/folder.json"}, "cannot save"),
    ):
        with pytest.raises(toof.InputError, match=message):
            toof.simulate(tasks=5, **options)
    assert Path("notes.txt").read_text() == "mine"
    with pytest.warns(toof.ToofWarning, match="trained with other `features`"):
        toof.simulate({"features": {"centred": False}}, tasks=5, start_from="state.json")


@pytest.mark.parametrize("name", ["toof", "greedy", "adaptive", "linucb"])
def test_odd_bits_and_features(name):
    taught = []
    for bit in (False, 0, -1, np.float64(-1)):
        policy = toof.make_policy(name)
        policy.learn("a", [0.5, 0.5], bit)
        taught.append(policy.weights("a").tolist())
    assert taught == [taught[0]] * 4 and taught[0][0] < 0
    for odd in (np.nan, np.inf, 3e9):
        with pytest.raises(toof.InputError, match="features"):
            policy.choose(["a", "b"], [[0.1, 0.2], [odd, 0.1]])
        with pytest.raises(toof.InputError, match="features"):
            policy.learn("a", [odd, 0.1], True)
    policy, rng = toof.make_policy(name), np.random.default_rng(0)
    for _ in range(500):
        x = rng.uniform(0, 1, (3, 3)) * [15, 2000, 1e6]
        row = policy.choose(list("abc"), x)
        policy.learn("abc"[row], x[row], rng.random() < 0.5)
    assert np.isfinite(policy.scores).all()


@pytest.mark.parametrize("forget", [0, 0.02])
def test_linucb_is_ridge_regression_on_shared_and_own_features(forget):
    rng, policy = np.random.default_rng(0), toof.make_policy("linucb", alpha=2, shared_l2=0.5, own_l2=3, forget=forget)

    def joint(node, x):
        return np.kron(np.eye(4)[0] + np.eye(4)[1 + node], x)

    squares, products = np.zeros((8, 8)), np.zeros(8)
    for node, x, y in zip(rng.integers(2, size=60), rng.normal(size=(60, 2)), rng.choice([-1, 1], 60), strict=True):
        policy.learn("abc"[node], x, y)
        squares = (1 - forget) * squares + np.outer(joint(node, x), joint(node, x))
        products = (1 - forget) * products + y * joint(node, x)
    inverse, x = np.linalg.inv(squares + np.diag([0.5] * 2 + [3] * 6)), rng.normal(size=(3, 2))
    rows = np.array([joint(node, x[node]) for node in range(3)])
    policy.choose(list("abc"), x)
    assert policy.scores[0] == pytest.approx(rows @ inverse @ products)
    assert policy.scores[1] == pytest.approx(2 * np.sqrt(np.diag(rows @ inverse @ rows.T)))


def test_a_run_feeds_pandas():
    summary = toof.simulate({"helpers": 1, "rate": 300, "backlog": 0}, tasks=100, out="run")
    tasks = pd.DataFrame(toof.read_tasks("run"))
    assert (len(tasks), tasks.latency_s.isna().mean()) == (100, summary["lost_rate"])
    assert [tasks.latency_s.mean(), tasks.happy.mean()] == pytest.approx(
        [summary["mean_latency_s"], summary["happy_rate"]]
    )


def test_the_notebook_goes_from_a_cell_to_a_table_and_a_figure():
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=".", timeout=240)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("SharedLogit" in output.get("data", {}).get("text/html", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
