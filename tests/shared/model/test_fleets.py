"""Helpers and devices that a file of positions makes, in simulation."""

import copy
import csv
import gzip
import json
import pickle
from collections import Counter
from pathlib import Path

import pytest

import toof
from rig import toof as cli
from rig.simulations import IDLE, witnessed
from toof import scenarios
from toof_shared.files.traces import formats

TIMED = {"trace": "cars.csv", "each": "id", "time_column": "t", "x": "x", "y": "y"}
LATE_CAR = "t,id,x,y\n0,a,50,0\n1,a,50,0\n2,a,50,0\n6,b,50,0\n7,b,50,0\n8,b,50,0\n"


@pytest.fixture(autouse=True)
def cars(in_scratch_folder):
    Path("cars.csv").write_text(LATE_CAR)


def as_devices(position=TIMED, **group):
    return {"defaults": IDLE, "helpers": 1, "devices": {"car": {"local": {"position": position}, **group}}}


def rows_of(world, **keys):
    toof.simulate(world, out="run", **keys)
    rows = toof.read_tasks("run")
    return [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]


@pytest.mark.parametrize("devices", [{}, {"devices": 1}])
def test_a_helper_exists_from_its_first_row_to_its_last_and_never_again(devices):
    seen = witnessed({"rate": 2, "nodes": {"car": {"position": TIMED}}} | devices, tasks=40)
    assert [context.now_s for context, cqis in seen if "car-1" in cqis] == [0, 0.5, 1, 1.5, 2]
    assert [context.now_s for context, cqis in seen if "car-2" in cqis] == [6, 6.5, 7, 7.5, 8]


@pytest.mark.parametrize("each", ["site", "row"])
def test_sites_stand_still(each):
    Path("sites.csv").write_text("site,lat,lon\ns1,10,20.0005\ns2,10,20.003\ns3,10,20.01\n")
    site = {"position": {"trace": "sites.csv", "each": each, "lat": "lat", "lon": "lon"}}
    seen = witnessed({"rate": 1, "nodes": {"site": site, "local": {"position": {"lat": 10, "lon": 20}}}}, tasks=6)
    assert [cqis for _, cqis in seen] == [{"site-1": 15, "site-2": 5}] * 6


def test_a_vehicle_goes_straight_between_rows_on_the_files_clock():
    # The helper comes at 50 s, and is always 10 m ahead. With each row held, it would be up to 500 m off.
    Path("cars.csv").write_text("t,id,x,y\n100,me,0,0\n200,me,2000,0\n150,b,1010,0\n175,b,1510,0\n200,b,2010,0\n")
    world = as_devices(TIMED | {"where": {"id": "me"}}) | {"rate": 0.1, "range_m": 11, "helpers": 0}
    seen = witnessed(world | {"nodes": {"b": {"position": TIMED | {"where": {"id": "b"}}}}})
    assert [cqis for _, cqis in seen] == [{}] * 5 + [{"b-1": 15}] * 5


def test_distances_hold_across_a_country():
    # By the haversine formula, the second car is 300.2 m from one mast and 309.9 m from the other.
    Path("cars.csv").write_text("id,lat,lon\nsouth,55.6,13\nnorth,63.8,20.3\n")
    Path("masts.csv").write_text("lat,lon\n63.8027,20.3\n63.8,20.306312\n")
    degrees = {"each": "row", "lat": "lat", "lon": "lon"}
    world = as_devices({"trace": "cars.csv", **degrees}) | {"helpers": 0, "range_m": 305}
    seen = witnessed(world | {"nodes": {"mast": {"position": {"trace": "masts.csv", **degrees}}}}, tasks=4)
    assert {(context.device, *cqis) for context, cqis in seen} == {("car-1",), ("car-2", "mast-1")}


@pytest.mark.parametrize("arrivals", ["even", "poisson", {"trace": "arrivals.txt"}])
def test_a_device_makes_tasks_only_while_it_exists_and_the_run_ends_with_the_last(arrivals):
    Path("arrivals.txt").write_text("0\n0.01\n0.02\n")
    rows = rows_of(as_devices() | {"rate": 100, "workload": {"arrivals": arrivals, "size_kb": 1, "complexity": 200}})
    for device, from_s in (("car-1", 0), ("car-2", 6)):
        times_s = [row["time_s"] - from_s for row in rows if row["device"] == device]
        assert 0 <= min(times_s) < 0.1 and 1.9 < max(times_s) < 2
        assert len(times_s) == pytest.approx(200, abs=45 if arrivals == "poisson" else 1)


@pytest.mark.filterwarnings("ignore:.*clipped")
@pytest.mark.parametrize(("policy", "mbps"), [("all-local", 100), ("all-remote", 1e6), ("all-remote", 0.008 / 0.45)])
def test_tasks_that_a_device_leaves_behind_end_with_that_cause(policy, mbps):
    # Eight tasks come in its 2 s. Each takes 0.45 s, to run or else to send, so four are done.
    work = {"size_kb": 1, "complexity": 0.45e9 / 8000 if mbps > 1 else 1}
    world = as_devices(count=1) | {"rate": 4, "workload": work, "defaults": IDLE | {"cpu_ghz": 1, "link_mbps": mbps}}
    summary = toof.simulate(world, policy=policy, out="run")
    assert (summary["outcomes"], summary["lost_by_cause"]) == ({"done": 4, "failed": 4}, {"device left": 4})
    assert summary["span_s"] == 2
    cli("check", "run")


def test_a_radio_is_busy_for_a_share_of_its_devices_own_time():
    # Each of four uploads takes 0.1 s, in a stay of 2 s.
    Path("at.txt").write_text("0.25\n0.75\n")
    workload = {"size_kb": 12.5, "complexity": 200, "arrivals": {"trace": "at.txt"}}
    world = as_devices() | {"workload": workload, "defaults": IDLE | {"link_mbps": 1}}
    summary = toof.simulate(world, policy="all-remote")
    assert summary["devices"]["car"]["radio_busy"] == pytest.approx(0.2, abs=0.025)


def test_a_policy_is_told_how_many_devices_exist():
    Path("cars.csv").write_text("t,id,x,y\n0,a,0,0\n4,a,0,0\n2,b,0,0\n6,b,0,0\n")
    told = {(int(context.now_s // 2), context.devices) for context, _ in witnessed(as_devices() | {"rate": 5})}
    assert told == {(0, 1), (1, 2), (2, 1)}


def test_a_late_device_comes_with_an_empty_queue_and_then_has_its_load():
    local = {"load": 3, "position": TIMED | {"where": {"id": "b"}}}
    seen = witnessed({"rate": 1, "devices": {"device": {"local": local}}})
    first, second = ((context.now_s, context.queue_length[-1]) for context, _ in seen)
    assert first == (6, 0)
    assert second[1] >= 6


@pytest.mark.parametrize(
    ("keys", "stays"),
    [
        ({"from": 1}, {"a": (0, 1), "b": (5, 7)}),
        ({"from": 3, "to": 7}, {"b": (3, 4)}),
        ({"where": {"id": "b"}}, {"b": (6, 8)}),
        ({"speedup": 2}, {"a": (0, 1), "b": (3, 4)}),
    ],
)
def test_rows_are_chosen_as_in_any_trace(keys, stays):
    Path("s.yaml").write_text(json.dumps(as_devices(TIMED | keys)))
    nodes = json.loads(cli("trace", "s.yaml", "--json").stdout)["nodes"]
    assert list(nodes) == [f"car-{number + 1}" for number in range(len(stays))]
    assert {node["id"]: (node["from_s"], node["to_s"]) for node in nodes.values()} == stays


def test_ids_are_any_text_and_the_command_lists_their_nodes():
    ids = ["1.10", "1.1", "007", "7", "Zürich, Hbf", "=1+1", "[red]x", "a\x1b[2Jb", "NA", "local"]
    Path("cars.csv").write_text("id,x,y\n" + "".join(f'"{id_}",{at},0\n' for at, id_ in enumerate(ids)), "utf-8")
    command = "trace", "cars.csv", "--each", "id", "--name", "site"
    found = json.loads(cli(*command, "--x", "x", "--y", "y", "--json").stdout)
    assert {name: node["id"] for name, node in found["nodes"].items()} == {f"site-{n}": i for n, i in enumerate(ids, 1)}
    lines = [line.split(maxsplit=4) for line in cli(*command).stdout.splitlines() if line.startswith("site-")]
    assert [line[4] for line in lines] == [id_.replace("\x1b", "?") for id_ in ids]
    Path("s.yaml").write_text(found["scenario"].partition("#")[0])
    assert scenarios.load("s.yaml").helper_names() == list(found["nodes"])


def test_fcd_and_gpx_need_only_each():
    steps = '<timestep time="0"/>' + "".join(
        f'<timestep time="{t}"><vehicle id="a" x="{x}" y="0"/></timestep>' for t, x in ((1, 10), (2, 25))
    )
    Path("fcd.xml.gz").write_bytes(gzip.compress(f"<fcd-export>{steps}</fcd-export>".encode()))
    world = {"rate": 10, "range_m": 20, "nodes": {"car": {"position": {"trace": "fcd.xml.gz", "each": "id"}}}}
    in_range = [round(context.now_s, 6) for context, cqis in witnessed(world, tasks=30) if cqis]
    assert in_range == [1, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6]

    def track(*minutes):
        points = "".join(f'<trkpt lat="60" lon="10"><time>2024-05-01T10:0{m}:00Z</time></trkpt>' for m in minutes)
        return f"<trk><trkseg>{points}</trkseg></trk>"

    Path("walks.gpx").write_text(f"<gpx>{track(1, 2)}{track(0, 3)}</gpx>")
    nodes = json.loads(cli("trace", "walks.gpx", "--each", "track", "--json").stdout)["nodes"]
    assert [(node["from_s"], node["to_s"]) for node in nodes.values()] == [(60, 120), (0, 180)]


def test_one_of_a_fleet_takes_keys_and_events_of_its_own():
    nodes = {"car": {"position": TIMED, "cpu_ghz": 5, "cores": 3}, "car-2": {"cpu_ghz": 7}}
    world = {"rate": 1, "nodes": nodes, "events": [{"at": 7.5, "node": "car-*", "cpu_ghz": 9}]}
    seen = [(context.cpu_ghz[0], context.cores[0]) for context, cqis in witnessed(world, tasks=9) if cqis]
    assert seen == [(5, 3)] * 3 + [(7, 3)] * 2 + [(9, 3)]


@pytest.mark.slow
def test_a_scenario_with_a_fleet_can_be_copied_stored_and_swept():
    scenario = scenarios.load(as_devices() | {"nodes": {"bus": {"position": TIMED}}, "rate": 5})
    for same in (copy.deepcopy(scenario), pickle.loads(pickle.dumps(scenario)), scenarios.load(scenario.resolved())):
        assert same.resolved() == scenario.resolved()
        assert same.node("bus-2").position.member.id == "b"
    sweep = {"devices.car.local.position.to": [2, 8]}
    toof.compare(as_devices() | {"rate": 5}, policies="random", seeds=1, sweep=sweep, out="swept")
    with Path("swept/runs.csv").open() as runs:
        assert [row["tasks"] for row in csv.DictReader(runs)] == ["10", "20"]


def test_a_run_in_which_no_task_comes_still_ends():
    world = as_devices(TIMED | {"where": {"id": "b"}}) | {"rate": 0.001, "workload": {"arrivals": "poisson"}}
    summary = toof.simulate(world, out="run")
    assert (summary["tasks"], summary["ended"], summary["span_s"]) == (0, "complete", 8)


def test_a_file_is_parsed_once_however_many_nodes_it_drives(monkeypatch):
    Path("cars.csv").write_text("t,id,x,y\n" + "".join(f"{t},v{n},{t + n},9\n" for t in range(9) for n in range(30)))
    opened, blocks_of = Counter(), formats.blocks_of
    monkeypatch.setattr(formats, "blocks_of", lambda *given: opened.update([len(given)]) or blocks_of(*given))
    route = {key: value for key, value in TIMED.items() if key != "each"} | {"where": {"id": "{node}"}}
    nodes = {f"v{n}": {"position": route} for n in range(30)} | {"bus": {"position": TIMED}}
    witnessed(as_devices() | {"nodes": nodes}, tasks=5)
    assert opened[1] == 1


@pytest.mark.parametrize(
    ("world", "message"),
    [
        ({"nodes": {"a": {"position": TIMED | {"trace": "many.csv"}}}}, "2,001 ids.*1,999.*`count`, or with `where`"),
        (as_devices(TIMED | {"trace": "many.csv"}), "2,001 ids.*2,000.*`count`, or with `where`"),
        (as_devices({"trace": "empty.xml", "each": "id"}), "the file has no rows"),
        (as_devices(count=3), "the first 3, but .* has 2 ids"),
        ({"defaults": {"position": TIMED}}, "defaults.position: `each` makes the nodes"),
        ({"nodes": {"local": {"position": TIMED}}}, "goes under a group"),
        (as_devices(TIMED | {"each": "ID2"}), "did you mean 'id'"),
        (as_devices(TIMED | {"trace": "back.csv"}), "line 4: the time of 'a' goes back.*`sort: true`"),
        (as_devices(TIMED | {"trace": "no_id.csv"}), "line 3, column 'id': the id is missing"),
        (as_devices(TIMED | {"to": 0}), "no id has rows at two times"),
        (as_devices(TIMED | {"speedup": 1e-9}), "30 years"),
        (as_devices({"trace": "many.csv", "each": "id", "lat": "x", "lon": "y"}), "line 2.*got 120.*swapped"),
        (as_devices() | {"nodes": {"car": {"position": TIMED}}}, "'car'.*a helper"),
        ({"nodes": {"a": {"position": TIMED}}, "events": [{"at": 1, "node": "a", "load": 1}]}, r"write 'a-\*'"),
    ],
)
def test_what_cannot_be_a_fleet_is_refused_with_its_cause(world, message):
    Path("many.csv").write_text("t,id,x,y\n" + "".join(f"{t},v{n},120,9\n" for t in range(2) for n in range(2001)))
    Path("back.csv").write_text("t,id,x,y\n5,a,0,0\n0,b,0,0\n4,a,0,0\n")
    Path("empty.xml").touch()
    Path("no_id.csv").write_text("t,id,x,y\n0,a,0,0\n1,,0,0\n2,a,0,0\n")
    with pytest.raises(toof.InputError, match=message):
        scenarios.load(world)


def test_the_environment_follows_a_fleet():
    from toof.gym import OffloadEnv

    env = OffloadEnv({"rate": 1, "tasks": 9, "defaults": IDLE, "nodes": {"car": {"position": TIMED}}})
    masks, (_, info), is_over = [], env.reset(seed=0), False
    while not is_over:
        masks.append(tuple(map(int, info["action_mask"])))
        *_, terminated, truncated, info = env.step(2)
        is_over = terminated or truncated
    assert masks == [(1, 0, 1)] * 3 + [(0, 0, 1)] * 3 + [(0, 1, 1)] * 3
