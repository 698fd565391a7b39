import json
import sqlite3
from contextlib import closing

import pytest

import toof
from rig import exported
from rig import toof as cli


def test_a_seed_decides_a_run():
    first, again, other = (toof.simulate("demo", tasks=300, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert first["outcomes"] == {"done": 300}
    assert sum(first["share"].values()) == pytest.approx(1)


def test_every_policy_meets_the_same_tasks():
    for policy in ("toof", "random"):
        toof.simulate("demo", tasks=100, policy=policy, out=policy)
    ours, theirs = ([(row["size_kb"], row["complexity"]) for row in exported(name)] for name in ("toof", "random"))
    assert ours == theirs


def test_adding_a_node_changes_no_other():
    for helpers in (3, 4):
        toof.simulate({"helpers": helpers}, tasks=20, policy="round-robin", out=f"run-{helpers}")
    assert exported("run-3")[:3] == exported("run-4")[:3]


def test_overload_is_counted():
    summary = toof.simulate({"helpers": 1, "rate": 500, "backlog": 5}, tasks=400, out="run")
    assert summary["outcomes"]["rejected"] > 200
    assert summary["outcomes"]["rejected"] + summary["outcomes"]["done"] == 400
    assert {(row["node"], row["happy"]) for row in exported("run") if row["outcome"] == "rejected"} == {("", "")}


def test_the_command_records_a_run_and_never_overwrites_it(tmp_path):
    summary = json.loads(cli("simulate", "paper", "--tasks", 50, "--seed", 4, "--out", "run", "--json").stdout)
    rows = exported("run")
    assert [int(row["task"]) for row in rows] == list(range(1, 51))
    assert sum(float(row["regret"]) for row in rows) / 50 == pytest.approx(summary["mean_regret"])
    assert sum(int(row["happy"]) for row in rows) / 50 == summary["happy_rate"]
    with closing(sqlite3.connect("run/run.sqlite")) as db:
        meta = {key: json.loads(value) for key, value in db.execute("SELECT * FROM meta")}
    assert (meta["seed"], meta["version"], meta["scenario"]["weight_norm"]) == (4, toof.__version__, 1)
    assert toof.simulate("run/resolved.yaml") == summary | {"engine": "direct"}

    before = (tmp_path / "run/run.sqlite").read_bytes()
    assert "never overwritten" in cli("simulate", "--out", "run", code=2).stderr
    assert (tmp_path / "run/run.sqlite").read_bytes() == before
    assert cli("export", "run").stdout.startswith(
        "task,time_s,node,happy,regret,outcome,latency_s,size_kb,complexity,queue_length,cpu_ghz,cqi"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("simulate papr", "did you mean 'paper'"),
        ("simulate --tasks 0", "tasks: expected greater than or equal to 1"),
        ("up --clock fast", "clock: expected 'real' or 'lockstep'"),
        ("up --policy optimal", "only `simulate` and `compare`"),
        ("export nowhere", "no such folder"),
        ("inject helper-1", "nothing to change"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(tmp_path, arguments, message):
    assert message in cli(*arguments.split(), code=2).stderr
    assert not list(tmp_path.iterdir())
