"""`toof view` and what it reads from a record: decisions, recent figures, and each node's and group's history."""

import os
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path
from statistics import fmean

import pytest

from rig import ROOT, toof
from rig.viewer import api_of, recorded, viewing
from rig.windows import like_windows
from toof import read_tasks

CROWDED = {"helpers": 3, "rate": 150, "duration_s": 12, "defaults": {"capacity": 35, "cpu_ghz": 1}}


def ended(folder):
    """The export's rows, each with the time of its end."""
    with closing(sqlite3.connect(f"{folder}/run.sqlite")) as db:
        ends_s = dict(db.execute("SELECT task, time_s FROM outcomes"))
    columns = read_tasks(folder)
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return [row | {"ended_s": ends_s[row["task"]]} for row in rows]


class Spy:
    def __init__(self):
        self.queues = {}

    def choose(self, nodes, features, context):
        self.queues[context.task] = dict(zip(nodes, context.queue_length.tolist(), strict=True))
        return 0


def test_a_decision_has_the_true_queues_and_the_nodes_that_were_left_out():
    events = [{"at": 0.5, "node": "helper-3", "offline": True}]
    recorded(CROWDED | {"events": events, "duration_s": 1.2, "nodes": {"local": None}}, policy=(spy := Spy()))
    with api_of("run") as get:
        explained = [get(f"decisions/{each['seq']}") for each in get("decisions")]
    for decision in explained:
        queues = {each["node"]: each["values"]["queue_length"] for each in decision["candidates"]}
        assert queues == spy.queues[decision["task"]]
        assert [each["clipped"].get("queue_length") for each in decision["candidates"]] == [
            8 if length > 8 else None for length in queues.values()
        ]
        causes = {node: each["cause"] for each in decision["left_out"] for node in each["nodes"]}
        expected = {"helper-1": "full", "helper-2": "full", "helper-3": "offline", "local": "has no capacity"}
        assert causes == {node: cause for node, cause in expected.items() if node not in queues}
    assert max(max(queues.values()) for queues in spy.queues.values()) == 34
    assert {each["cause"] for decision in explained for each in decision["left_out"]} >= {"full", "offline"}


def test_other_causes_of_leaving_out_and_a_long_list_of_nodes():
    nodes = {"helper-1": {"position": [0, 0]}}
    devices = {"phone": {"policy": "all-remote", "local": {"position": [0, 0]}}}
    world = {"helpers": 30, "defaults": {"position": [9000, 0]}, "nodes": nodes, "devices": devices, "tasks": 1}
    with api_of(recorded(world)) as get:
        assert get(f"decisions/{get('decisions')[0]['seq']}")["left_out"] == [
            {"cause": "out of range", "count": 29, "nodes": [f"helper-{n}" for n in range(2, 12)]},
            {"cause": "not used by this policy", "count": 1, "nodes": ["local"]},
        ]


def test_the_state_and_the_decisions_are_those_of_the_time_asked_for():
    events = [{"at": 4, "node": "helper-3", "offline": True, "for": 4}, {"at": 9, "rate": 0.1}]
    rows = ended(recorded(CROWDED | {"events": events, "duration_s": 60}, policy="toof"))
    with api_of("run") as get:
        state, decisions = get("state", time_s=7.001), get("decisions", time_s=7.001, count=2000)
        nothing = next(each for time_s in range(20, 60) if not (each := get("state", time_s=time_s)["recent"])["tasks"])
    recent = [row for row in rows if 2.001 < row["ended_s"] <= 7.001]
    assert (state["recent"]["tasks"], state["tasks"], state["rate_held"]) == (len(recent), len(rows), 150)
    assert state["recent"]["mean_latency_s"] == pytest.approx(
        fmean(row["latency_s"] for row in recent if row["latency_s"])
    )
    assert (state["nodes"]["helper-3"]["state"], state["nodes"]["helper-1"]["queue_length"]) == (
        "offline",
        pytest.approx(35, abs=1),
    )
    assert (state["aims"], [each["node"] for each in state["injections"]]) == (["bits"], ["helper-3"])
    assert 6.9 < decisions[-1]["time_s"] <= 7.001
    assert (nothing["mean_latency_s"], nothing["share"]) == (None, {})


def test_the_last_two_minutes_are_rebuilt_as_the_run_had_them():
    with api_of(recorded("deadline", duration_s=20)) as get:
        stored, rebuilt = get("history", span="whole")["points"], get("history", time_s=12)["points"]
    for key in ("start_s", "offered", "happy", "on_time", "latency_p95_s"):
        if key in stored:
            assert rebuilt[key][:11] == stored[key][:11]
    with api_of(recorded("demo", "demo", duration_s=5)) as get:
        stored, rebuilt = get("history", span="whole")["points"], get("history")["points"]
    for key in ("p_best", "p_random", "regret"):
        assert rebuilt[key] == pytest.approx(stored[key], rel=2e-3)


def test_a_nodes_and_a_groups_history_add_up_to_the_export(monkeypatch):
    for module in ("record.ranges", "analysis.series"):
        monkeypatch.setattr(f"toof_monitor.{module}.CHUNK", 97)  # So that many tasks span two of them.
    devices = {"phone": {"count": 2, "policy": "fastest"}, "camera": {"policy": "random"}}
    rows = ended(recorded({"helpers": 2, "rate": 2, "duration_s": 250, "devices": devices}))
    with api_of("run") as get:
        node, groups = get("nodes/helper-1/history", span="whole"), get("groups/history", span="whole")
        recent = get("nodes/helper-1/history", time_s=200)
        assert get("state")["aims"] == ["", "latency"]
    assert (node["start_s"][:2], recent["start_s"][0], recent["start_s"][-1]) == ([0, 3], 81, 200)
    for points, key, names in ((node, "node", ["helper-1"]), (groups["phone"], "device", ["phone-1", "phone-2"])):
        for at, start_s in enumerate(points["start_s"]):
            own = [row for row in rows if row[key] in names and start_s <= row["ended_s"] < start_s + 3]
            latencies_s = [row["latency_s"] for row in own]
            assert (points["done"][at], points["happy"][at]) == (len(own), sum(row["happy"] for row in own))
            assert points["latency_s"][at] == pytest.approx(sum(latencies_s), rel=1e-3)
            assert points["slowest_s"][at] == pytest.approx(max(latencies_s, default=0), rel=1e-3)


def test_the_queue_of_a_node_that_gets_no_tasks_is_sampled():
    events = [{"at": 5, "node": "helper-1", "load": 3}]
    world = {"helpers": 1, "rate": 10, "duration_s": 10, "defaults": {"load": 0}, "events": events}
    with api_of(recorded(world, policy="all-local")) as get:
        points = get("nodes/helper-1/history")
    assert points["sampled_queue"][:5] == [0] * 5
    assert min(points["sampled_queue"][7:10]) >= 5 and not any(points["offered"])


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_record_of_each_format_is_shown_and_left_as_it_is(version):
    with closing(sqlite3.connect("run.sqlite")) as db:
        db.executescript((ROOT / f"tests/data/format-{version}/run.sqlite.sql").read_text())
    before, tasks = Path("run.sqlite").read_bytes(), read_tasks(".")
    with api_of(".") as get:
        state = get("state")
        assert state["recent"]["outcomes"] == Counter(tasks["outcome"])
        assert sum(sum(get(f"nodes/{node}/history")["offered"]) for node in state["nodes"]) == len(
            list(filter(None, tasks["node"]))
        )
        for decision in get("decisions"):
            explained = get(f"decisions/{decision['seq']}")
            (chosen,) = [each for each in explained["candidates"] if each["node"] == decision["node"]]
            assert chosen["values"]["queue_length"] == explained["queue_length"]
            assert (explained["left_out"] is None) == (version < 4)
        for event in get("events"):
            get(f"events/{event['id']}")
        assert "points" in get("history", span="whole") and "points" in get("history")
    assert (Path("run.sqlite").read_bytes(), os.listdir()) == (before, ["run.sqlite"])


def test_an_older_record_does_not_give_a_clipped_value_for_a_true_one():
    recorded(CROWDED | {"duration_s": 0.5}, policy="round-robin")
    with closing(sqlite3.connect("run/run.sqlite")) as db, db:
        db.execute("UPDATE offers SET readings = NULL")
    with api_of("run") as get:
        decision = get(f"decisions/{get('decisions')[-1]['seq']}")
    other = next(each for each in decision["candidates"] if each["node"] != decision["node"])
    assert (other["values"]["queue_length"], other["clipped"]["queue_length"]) == (None, 8)
    assert decision["queue_length"] > 8


@pytest.mark.slow
def test_the_command_has_the_monitors_guards_and_no_controls():
    recorded("demo", tasks=50)
    assert "set TOOF_TOKEN first" in toof("view", "run", "--host", "0.0.0.0", code=2).stderr
    assert "no such folder" in toof("view", "missing", code=2).stderr
    with viewing("run", env=os.environ | like_windows(".") | {"TOOF_TOKEN": "secret"}) as view:
        assert view.http.get("/api/state").status_code == 401
        view.http.headers["Authorization"] = "Bearer secret"
        assert view.state()["tasks"] == 50
        assert view.http.get("/api/state", headers={"Host": "elsewhere.example"}).status_code == 403
        assert view.http.get("/api/state", headers={"Origin": "http://elsewhere.example"}).status_code == 403
        assert view.http.get("/api/state?time_s=-1").status_code == 422
        paths = view.http.get("/openapi.json").json()["paths"]
        assert {method for path in paths.values() for method in path} == {"get"}
        assert view.http.get("/api/export.csv").text == toof("export", "run").stdout
