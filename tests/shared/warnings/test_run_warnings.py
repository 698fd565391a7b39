"""Warnings that a run did not measure what its author meant, and silence where it did."""

import re
import warnings
from pathlib import Path

import pytest

import toof
from rig import ROOT
from rig import toof as cli

WIDE = {"size_kb": [0, 1e4], "complexity": [0, 1e6], "queue_length": [0, 1e4], "cpu_ghz": [0, 1000]}


def server(rate, tasks=2000, workload=None, top=None, **node):
    """By default each task runs for 10 ms."""
    nodes = {"edge": {"cpu_ghz": 1, "load": 0, "link_mbps": 1000} | node, "local": {"capacity": 0}}
    workload = {"arrivals": "poisson", "size_kb": 1.25, "complexity": 1000} | (workload or {})
    keys = {"rate": rate, "tasks": tasks, "policy": "round-robin", "workload": workload, "features": WIDE}
    return keys | {"nodes": nodes} | (top or {})


def said(work, *given, **keys):
    with warnings.catch_warnings(record=True, action="always", category=toof.ToofWarning) as caught:
        work(*given, **keys)
    return [str(each.message) for each in caught if each.category is toof.ToofWarning]


@pytest.fixture(autouse=True)
def traces():
    Path("far.csv").write_text("t,x,y,mbps\n0,5000,5000,9\n1,5010,5000,8\n")
    Path("passes.csv").write_text("t,x,y\n0,5000,0\n4,100,0\n5,5000,0\n99,5000,0\n")
    Path("long.txt").write_text("\n".join(map(str, range(3000))))
    Path("bursts.txt").write_text("\n".join(str(10 * (n // 20)) for n in range(400)))


def route(name):
    return {"trace": name, "time_column": "t", "x": "x", "y": "y"}


def placed(**nodes):
    return {"rate": 2, "tasks": 40, "uplink": "free", "nodes": nodes}


WANDERS = {"waypoint": {"area_m": 1e5, "speed_mps": 1}}
# Fifty M/M/1 queues at a load of 0.8, whose mean latency is 0.5 s.
FIFTY_QUEUES = {
    "devices": 50,
    "rate": 8,
    "policy": "all-local",
    "workload": {"arrivals": "poisson", "size_kb": {"exponential": 12.5}, "complexity": 1000},
    "nodes": {"local": {"cpu_ghz": 1, "load": 0, "capacity": 1000}},
    "features": WIDE,
}
# The camera's radio has a load of 1.6, but only one task in forty is the camera's.
CAMERA = {"phone": {"count": 20, "rate": 2}, "camera": {"rate": 1, "workload": {"size_kb": 2000, "complexity": 1}}}
CELL = server(2, 1000, {"size_kb": 25, "complexity": 1}, {"devices": 100}, link_mbps=10, capacity=1000)
LARGE = {"size_kb": 100, "complexity": 10}
WALKING_CQI = server(2, 100, LARGE, {"devices": 10, "uplink": "queued"}, link_mbps=None)
SLOW = {"workload": {"size_kb": 125}, "cores": 100, "capacity": 1000}
MISLEADING = {
    "pushed out": (server(90, load=0.8), r"edge lost 8\d% of its background tasks.*`load`.*nodes.edge.capacity"),
    "partly pushed out": (server(50, load=0.9), "edge lost .* of its background tasks"),
    "window": (server(100, 1000, cpu_ghz=100, delay_s=0.1), "idle core.*nodes.edge.capacity"),
    "window and radio": (server(50, 500, top={"uplink": "queued"}, cpu_ghz=100, delay_s=0.1), "nodes.edge.capacity"),
    "window beside a device": (
        server(60, 500, cpu_ghz=100, delay_s=0.1) | {"policy": "expected-delay"},
        "nodes.edge.capacity",
    ),
    "short overload": (server(130, 500), "still growing.*`rate`"),
    "long overload": (server(130, 4000, capacity=10_000), "still growing.*`rate`"),
    "full backlog": (server(200, 6000), "until the backlog was full"),
    "overloaded radio": (server(20, 200, top={"uplink": "queued"}, link_mbps=0.1), "still growing"),
    "overload from halfway": (server(50, top={"events": [{"at": 20, "rate": 150}]}), "still growing"),
    "timeouts end the growth": (server(130, 4000, top={"timeout_s": 2}, capacity=10_000), "timed out.*`timeout_s`"),
    "one group": (server(1, top={"devices": CAMERA, "uplink": "queued"}, link_mbps=10), "queues of camera were still"),
    "one cell": (CELL, r"link of edge carried [34]\.\d times.*`uplink: shared`"),
    "no period": (WALKING_CQI, r"cqi of edge changes every 0\.5 s.*`period_s`"),
    "no period for a speed": (server(2, 100, top={"devices": 2}, cpu_ghz={"uniform": [1, 2]}), "cpu_ghz.*`period_s`"),
    "a long trace": (server(1, None, {"arrivals": {"trace": "long.txt"}}), "after 2,000 tasks.*3,000 arrivals"),
    "demo, with large tasks": (
        {"extends": "demo", "rate": 5, "tasks": 300, "workload": LARGE | {"size_kb": 300}, "features": WIDE},
        "`uplink: queued`",
    ),
    "far route": (placed(car={"position": route("far.csv")}), "car never came within range.*`position`"),
    "one far site": (placed(near={"position": [0, 9]}, far={"position": [0, 9000]}), "^far never came"),
    "all wander far": (placed(a={"position": WANDERS}, b={"position": WANDERS}), "^a, b never came"),
    "phone": ({"defaults": {"cores": 8}, "tasks": 5, "nodes": {"local": {"cpu_ghz": 1}}}, "8 cores.*nodes.local.cores"),
    "range off": ({"extends": "vehicles", "tasks": 5, "defaults": {"link_mbps": 20}}, "`link_mbps`.*its range"),
    "far with a cqi": (placed(far={"position": [0, 9000], "cqi": 9}), "`cqi`.*its range"),
}
MISLEADING["window beside a device"][0]["nodes"]["local"] = {"cpu_ghz": 0.04, "cores": 100, "capacity": 100, "load": 0}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_misleading_run_gets_one_sentence(name):
    scenario, message = MISLEADING[name]
    with pytest.warns(toof.ToofWarning, match=message) as given:
        toof.simulate(scenario)
    assert len(given) == 1 and ". " not in str(given[0].message)


BURSTS = {"arrivals": {"trace": "bursts.txt"}}
DROPS = {"deadline_s": 0.1, "late": "drop"}
SOUND = {
    **{f"busy, seed {seed}": server(90, top={"seed": seed}) for seed in range(4)},
    "shared": server(40, load=0.4),
    "its own overload": server(1, 100, load=3),
    "one place": server(5, 300, load=0.7, capacity=1),
    "a wide window": server(100, 1000, cpu_ghz=100, delay_s=0.1, capacity=1000),
    "a long link, seldom used": server(10, 300, cpu_ghz=100, delay_s=0.1),
    "bursts over a short link": server(1, 380, BURSTS, delay_s=0.005),
    "warmed up": FIFTY_QUEUES | {"warmup_s": 10, "duration_s": 15},
    "a cell that is meant": CELL | {"uplink": "queued"},
    "a cell with room": CELL | {"rate": 0.2},
    "a period": WALKING_CQI | {"defaults": {"cqi": {"walk": [1, 15], "period_s": 1}}},
    "small tasks on the default channel": {"devices": 5, "rate": 2, "tasks": 100},
    "a long trace, cut on purpose": server(1, 300, {"arrivals": {"trace": "long.txt"}}),
    "demo on a poor channel": {"extends": "demo", "seed": 1, "tasks": 500, "policy": "adaptive"},
    "many cores fill up": server(50, 400, **SLOW),
    "a loss system": server(200, top={"backlog": 0}),
    "drops bound the queue": server(200, workload=DROPS),
    "an overload that is over": server(50, top={"events": [{"at": 15, "rate": 150}, {"at": 19, "rate": 50}]}),
    "a car that passes": placed(car={"position": route("passes.csv")}),
    "a wanderer stays away": placed(near={"position": [0, 9]}, far={"position": WANDERS}),
    "a site with a cable": placed(near={"position": [0, 9], "link_mbps": 100}),
    "a measured drive": placed(car={"position": route("far.csv"), "link_mbps": {"trace": "far.csv", "column": "mbps"}}),
    "a phone with its cores": {"defaults": {"cores": 8}, "tasks": 5, "nodes": {"local": {"cores": 8}}},
    "no phone": {"defaults": {"cores": 8}, "tasks": 5, "nodes": {"local": {"capacity": 0}}},
    **{
        f"the README's overload, at {load}": {"tasks": 2500, "events": [{"at": 10, "node": "helper-3", "load": load}]}
        for load in (1.5, 3)
    },
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_run_gets_none(name):
    assert said(toof.simulate, SOUND[name]) == []


def test_own_tasks_are_lost_as_erlang_says_and_not_counted_in_the_warm_up():
    # With as many places as cores, the share lost is Erlang's B: 0.4 for two cores and a load of 2 in all.
    quiet = server(0.1, 12, cores=2, capacity=2, load=1)
    assert toof.simulate(quiet, out="run")["own_lost_rate"] == pytest.approx(0.4, abs=0.01)
    cli("check", "run")
    eased = quiet | {"warmup_s": 20, "events": [{"at": 19, "node": "edge", "load": 0.5}]}
    assert toof.simulate(eased)["own_lost_rate"] == pytest.approx(0.2, abs=0.015)
    assert toof.simulate(server(1, 5))["own_lost_rate"] is None


@pytest.mark.parametrize("top", [{}, {"events": [{"at": 0, "node": "e*", "delay_s": 8, "jitter_s": 0.1}]}])
def test_a_link_with_a_round_trip_of_over_ten_seconds_works(top):
    summary = toof.simulate(server(0.05, 20, top=top | {"warmup_s": 10}, delay_s=6))
    assert (summary["lost_rate"], summary["mean_latency_s"]) == (0, pytest.approx(16 if top else 12.01, abs=0.1))


@pytest.mark.slow
def test_a_comparison_says_which_cases_a_warning_is_about():
    (text,) = said(toof.compare, server(50, 500), policies="random", seeds=2, sweep={"rate": [50, 140]}, out="c")
    assert "still growing" in text and text.endswith("(under random rate=140)")
    assert "still growing" in Path("c/report.html").read_text()


@pytest.mark.slow
def test_a_comparison_of_runs_that_are_too_short_says_so():
    (text,) = said(toof.compare, FIFTY_QUEUES, policies="all-local", seeds=6, show=["mean_latency_s"])
    assert re.search("too short.*`duration_s`.*`warmup_s`", text)


def swept(scenario, key, values):
    found = said(toof.compare, scenario, policies="c3", seeds=1, tasks=30, sweep={key: values}, jobs=1)
    return [text for text in found if text.startswith("sweeping")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "key", "values", "message"),
    [
        ("cloud", "nodes.edge1.cores", [1, 4], "did you mean 'edge-1'?"),
        ("demo", "status_hz", [1, 1000], "only on the real clock"),
        ("cloud", "deadline_s", ["10ms", "10s"], "workload.deadline_s"),
        ("cloud", "nodes.cloud.deadline_s", [1, 2], "workload.deadline_s"),
        (server(1, workload=BURSTS), "rate", [1, 2], "workload.arrivals.speedup"),
        (server(1, slowdown={"choice": [1, 4]}), "rate", [1, 2], "`period_s`"),
        (server(1, load={"trace": "far.csv", "column": "t"}), "rate", [1, 2], "`step_s`"),
        (server(1), "defaults.cpu_ghz", [1, 2], "nodes.NAME.cpu_ghz"),
        (server(1), "bandwidth_mhz", [1, 20], "`link_mbps`"),
        ("herd", "helpers", [5, 10, 12], "to 5 still leaves 10"),
        (placed(a={"position": [0, 9]}), "helpers", [0, 2], "have no `position`"),
        (WALKING_CQI, "rate", [1, 2], "`period_s`"),
        ("demo", "work", ["model", "cpu"], "changed no figure"),
        (server(1), "nodes.edge.cqi", [1, 15], "changed no figure"),
    ],
)
def test_a_swept_key_that_does_not_do_what_it_seems_to(scenario, key, values, message):
    (text,) = swept(scenario, key, values)
    assert key in text and message in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "key", "values"),
    [
        ("demo", "rate", [10, 50]),
        ("cloud", "rate", [10, 50]),
        ("cloud", "nodes.edge-1.cores", [1, 4]),
        ("cloud", "defaults.load", [0, 0.5]),
        ("cloud", "workload.deadline_s", ["10ms", "10s"]),
        ("cloud", "send_w", [1, 2]),
        ("deadline", "deadline_s", ["10ms", "10s"]),
        ("demo", "nodes.helper-2.cpu_ghz", [1, 3]),
        ("demo", "timeout_s", [60]),
        ("phones", "helpers", [2, 8]),
        (ROOT / "examples/road.yaml", "nodes.unit.cpu_ghz", [5, 20]),
    ],
)
def test_a_sound_sweep_gets_none(scenario, key, values):
    assert swept(scenario, key, values) == []
