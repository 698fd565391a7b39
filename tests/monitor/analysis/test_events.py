"""A run's events and their effects, against the export and against policies whose moves are known."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path
from statistics import fmean

import numpy as np
import pytest

from rig import toof
from rig.viewer import api_of, recorded
from toof import read_tasks

SLOWED = {"at": 10, "node": "helper-1", "slowdown": 3, "for": 10}
WORLD = {"helpers": 3, "rate": 20, "duration_s": 60, "defaults": {"load": 0, "capacity": 50}, "events": [SLOWED]}


def rows_of(folder):
    columns = read_tasks(folder)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def effects(folder):
    with api_of(folder) as get:
        return {event["text"]: get(f"events/{event['id']}") for event in get("events")}


class Late:
    """It sends every other task to helper-1, except from 3 s after the event's start to 5 s after its end."""

    def choose(self, nodes, features, context):
        return 0 if context.task % 2 and not 13 <= context.now_s < 25 else 1


def test_each_phase_has_the_figures_of_the_tasks_that_arrived_in_it():
    world = WORLD | {"workload": {"arrivals": "poisson", "deadline_s": "80ms", "late": "drop"}}
    (effect,) = effects(recorded(world, policy=Late)).values()
    assert (effect["text"], effect["start_s"], effect["end_s"]) == ("helper-1: slowdown 3", 10, 20)
    for name, (from_s, to_s) in {"before": (0, 10), "during": (10, 20), "after": (20, 50)}.items():
        rows = [row for row in rows_of("run") if from_s <= row["time_s"] < to_s]
        latencies_s = [row["latency_s"] for row in rows if row["outcome"] == "done"]
        assert 0 < len(latencies_s) < len(rows)
        assert effect["phases"][name] == pytest.approx(
            {
                "from_s": rows[0]["time_s"],
                "to_s": rows[-1]["time_s"],
                "tasks": len(rows),
                "share": fmean(row["node"] == "helper-1" for row in rows),
                "on_offer_rate": 1,
                "mean_latency_s": fmean(latencies_s),
                "latency_p95_s": np.percentile(latencies_s, 95),
                "happy_rate": fmean(row["happy"] for row in rows if row["happy"] is not None),
                "on_time_rate": fmean(row["on_time"] for row in rows),
                "lost_rate": 1 - len(latencies_s) / len(rows),
            }
        )


def test_tasks_that_have_not_ended_are_counted_apart():
    with closing(sqlite3.connect(recorded(WORLD, policy=Late) / "run.sqlite")) as db, db:
        db.execute("DELETE FROM outcomes WHERE task BETWEEN 391 AND 410")
    (effect,) = effects("run").values()
    assert (effect["pending"], [phase["tasks"] for phase in effect["phases"].values()]) == (20, [200, 190, 590])


def test_the_time_that_the_work_took_to_move_is_found_and_reported():
    (effect,) = effects(recorded(WORLD, policy=Late)).values()
    assert (effect["moved_after_s"], effect["moved_back_after_s"]) == pytest.approx((3, 5), abs=0.11)
    toof("report", "run")
    page = Path("run/report.html").read_text()
    assert re.search(r"10.0 s: helper-1: slowdown 3. The work moved after [23].\d s. It moved again [45].\d s", page)
    assert re.search(r"<td>during</td><td>10.0 to [\d.]+</td><td>200</td><td>15.0</td><td>100.0</td>", page)


@pytest.mark.parametrize("seed", range(8))
def test_chance_is_not_taken_for_a_move(seed):
    (effect,) = effects(recorded(WORLD | {"duration_s": 30}, policy="random", seed=seed)).values()
    assert (effect["moved_after_s"], effect["moved_back_after_s"]) == (None, None)


def test_phases_stop_at_the_next_change_but_keep_a_hundred_tasks():
    events = [SLOWED, {"at": 28, "node": "helper-2", "cqi": 1, "for": 5}, {"at": 35, "rate": 10}]
    first, second, third = effects(recorded(WORLD | {"events": events}, policy="random")).values()
    assert (first["phases"]["after"]["tasks"], second["phases"]["before"]["tasks"], first["others"]) == (160, 160, [])
    assert (second["phases"]["after"]["tasks"], second["others"]) == (100, [third["id"]])
    assert (third["text"], third["phases"]["during"], third["phases"]["after"]["share"]) == ("rate 10", None, None)


def test_a_node_that_is_offline_is_one_event_and_is_not_on_offer():
    events = [{"at": 10, "node": "helper-[12]", "offline": True, "for": 10}]
    (effect,) = effects(recorded(WORLD | {"events": events}, policy="random")).values()
    assert (effect["text"], effect["nodes"]) == ("2 nodes: offline", ["helper-1", "helper-2"])
    assert [phase["on_offer_rate"] for phase in effect["phases"].values()] == [1, 0, 1]


def test_work_has_not_moved_while_a_dead_node_is_still_chosen():
    """Those tasks end at another node, but only after the dead one has been silent for over a second."""

    class First:
        def choose(self, nodes, features):
            return 0

    events = [{"at": 10, "node": "helper-1", "loss": 1, "for": 10}]
    found = effects(recorded(WORLD | {"events": events, "defaults": {"load": 0, "capacity": 100}}, policy=First))
    silent_s = found["helper-1: silent"]["start_s"]
    assert 11 < silent_s <= 12.5
    assert found["helper-1: loss 1"]["moved_after_s"] == pytest.approx(silent_s - 10, abs=0.06)
    assert found["helper-1: loss 1"]["phases"]["during"]["share"] == pytest.approx((silent_s - 10) / 10, abs=0.01)


def test_a_node_that_comes_into_range_and_leaves_it(tmp_path):
    (tmp_path / "way.csv").write_text("t,x,y\n0,200,0\n10,0,0\n30,200,0\n50,0,0\n70,0,0\n")
    way = {"trace": "way.csv", "time_column": "t", "x": "x", "y": "y"}
    nodes = {"helper-1": {"position": way}}
    found = effects(recorded(WORLD | {"events": [], "nodes": nodes, "range_m": 100}, policy="random"))
    assert {text: (each["start_s"], each["end_s"]) for text, each in found.items()} == {
        "helper-1: joined": pytest.approx((10, 10), abs=0.11),
        "helper-1: out of range": pytest.approx((30, 50), abs=0.11),
    }


def test_an_event_for_some_devices_has_only_their_tasks():
    devices = {"phone": {"count": 3, "rate": 5}, "camera": {"rate": 20}}
    events = [{"at": 10, "node": "phone", "slowdown": 2, "for": 10}]
    (effect,) = effects(recorded(WORLD | {"devices": devices, "events": events}, policy="random")).values()
    assert (effect["text"], effect["nodes"], effect["phases"]["during"]["tasks"]) == (
        "3 devices: slowdown 2",
        ["local"],
        150,
    )


def test_the_list_is_bounded_and_follows_the_time():
    events = [{"at": at / 10, "node": "helper-1", "burst": 1} for at in range(300)]
    with api_of(recorded(WORLD | {"events": events, "duration_s": 31}, policy="random")) as get:
        assert [event["start_s"] for event in get("events")] == [at / 10 for at in range(200, 300)]
        assert [event["start_s"] for event in get("events", time_s=0)] == [at / 10 for at in range(100)]
