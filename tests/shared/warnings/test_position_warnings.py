"""Warnings of positions that make no sense, and of series that lose their common clock."""

import warnings
from pathlib import Path

import pytest

import toof

FILES = {
    "late.csv": "t,id,x,y,load\n0,a,50,0,0\n1,a,50,0,0\n2,a,50,0,0\n6,b,50,0,0\n7,b,50,0,0\n8,b,50,0,0\n",
    "convoy.csv": "t,id,x,y\n0,car-1,0,0\n5,car-1,10,0\n10,car-1,20,0\n5,car-2,11,0\n10,car-2,21,0\n",
    "in_step.csv": "t,id,x,y\n"
    + "".join(f"{t + d},{id_},{t},0\n" for t in range(9) for id_, d in (("a", 0), ("b", 0.1))),
    "loads.csv": "t,id,load\n" + "".join(f"{t + d},{id_},0.1\n" for id_, d in (("a", 0), ("b", 4)) for t in range(9)),
    "first.csv": "t,id,x,y\n1700000000,a,0,0\n1700000001,a,9,0\n1700000009,a,9,0\n",
    "second.csv": "t,id,x,y\n1700000005,b,0,0\n1700000006,b,9,0\n1700000009,b,9,0\n",
    "sites.csv": "site,lat,lon\ns1,10,20.0005\ns2,10,20.003\ns3,10,20.004\n",
    "taxis.csv": "t,id,lat,lon\n" + "".join(f"{t},{t % 2},{60 + t % 2 / 100},10\n" for t in range(9)),
    "no_fix.csv": "t,id,lat,lon\n0,a,0,0\n1,a,60,10\n2,a,60,10\n",
    "gulf.csv": "t,lat,lon\n0,0,0\n1,0.0001,0\n",
    "degrees.csv": "t,id,x,y\n0,a,10.00,50.00\n1,a,10.10,50.00\n",
    "room.csv": "t,x,y\n0,0.5,1.25\n1,3.5,2.75\n",
    "world.csv": "lat,lon\n60,10\n30,10\n",
    "fcd.xml": "<fcd-export>"
    + "".join(f'<timestep time="{t}"><vehicle id="{t // 2}" x="9" y="0"/></timestep>' for t in range(4))
    + "</fcd-export>",
}
METRES = {"time_column": "t", "x": "x", "y": "y"}
DEGREES = {"lat": "lat", "lon": "lon"}
OWN_ROWS = {"where": {"id": "{node}"}}


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    for name, text in FILES.items():
        Path(name).write_text(text)


def at(trace, *parts, **keys):
    return {"position": {"trace": trace} | {key: value for part in (*parts, keys) for key, value in part.items()}}


def place(lat, lon):
    return {"position": {"lat": lat, "lon": lon}}


def a_and_b(defaults):
    return {"defaults": defaults, "nodes": {"a": {}, "b": {}, "local": {"load": 0}}}


def warnings_of(world):
    """Those that are given before the run."""
    with warnings.catch_warnings(record=True, action="always") as given:
        found = toof.simulate(world, tasks=3)["warnings"]
    return [str(each.message) for each in given if str(each.message) not in found.values()]


@pytest.mark.parametrize(
    ("world", "words"),
    [
        (a_and_b(at("late.csv", METRES, OWN_ROWS)), ["rows of a and b cover different times", "`each`"]),
        (
            {"devices": {"car": {"count": 2, "local": at("convoy.csv", METRES, OWN_ROWS)}}},
            ["car-1 and car-2", "`each`"],
        ),
        ({"nodes": {"a": at("first.csv", METRES), "b": at("second.csv", METRES)}}, ["b begin 5 s after", "each: file"]),
        (
            {"nodes": {"a": at("first.csv", METRES, each="id"), "b": at("second.csv", METRES, each="id")}},
            ["file of b begins 5 s after", "`from`"],
        ),
        (a_and_b({"load": {"trace": "loads.csv", "time_column": "t", "column": "load"} | OWN_ROWS}), ["4 s after"]),
        ({"helpers": 3, "defaults": at("sites.csv", DEGREES, step_s=99)}, ["3 helpers move together", "`each: row`"]),
        ({"nodes": {"a": at("sites.csv", DEGREES)}}, ["from row to row", "`each`", "`step_s`"]),
        ({"nodes": {"a": at("taxis.csv", DEGREES, time_column="t")}}, ["1,112 m/s", "`each`"]),
        ({"nodes": {"a": at("fcd.xml")}}, ["2 vehicles", "`where: {id: 0}`", "`each`"]),
        ({"nodes": {"a": at("late.csv", each="id", x="x", y="t")}}, ["stands at the first", "`time_column`"]),
        ({"nodes": {"local": at("no_fix.csv", DEGREES, time_column="t", step_s=None)}}, ["line 2", "`missing: 0`"]),
        ({"nodes": {"a": at("no_fix.csv", DEGREES, time_column="t", each="id")}}, ["line 2", "`missing: 0`"]),
        ({"nodes": {"a": at("degrees.csv", METRES)}}, ["look like degrees", "`lat`"]),
        ({"nodes": {"a": at("degrees.csv", METRES, each="id")}}, ["look like degrees", "`lat`"]),
        ({"nodes": {"a": at("world.csv", each="row", x="lon", y="lat")}}, ["look like degrees", "`lat`"]),
        ({"nodes": {"a": {"position": [51.891, -8.492]}, "local": {"position": [51.89, -8.49]}}}, ["{lat: "]),
        ({"nodes": {"a": at("sites.csv", each="row", lat="lon", lon="lat")}}, ["'lon'", "swapped"]),
        ({"nodes": {"a": at("sites.csv", DEGREES, each="row"), "local": place(20, 10)}}, ["a-1 is 1,5", "swapped"]),
        ({"nodes": {"a": at("world.csv", DEGREES, each="row")}}, ["3,336 km", "`where`"]),
        ({"nodes": {"a": at("late.csv", METRES, each="id"), "local": place(20, 10)}}, ["in metres", "in degrees"]),
    ],
)
def test_each_is_given_alone_and_names_its_key(world, words):
    (warning,) = warnings_of(world)
    assert [word for word in words if word not in warning] == [], warning


@pytest.mark.parametrize(
    "world",
    [
        a_and_b(at("in_step.csv", METRES, OWN_ROWS)),
        a_and_b({"load": {"trace": "late.csv", "time_column": "t", "column": "load"} | OWN_ROWS}),
        {"nodes": {"a": at("first.csv", METRES), "b": at("first.csv", METRES, {"from": 1})}},
        {"nodes": {name: at(f"{name}.csv", METRES, {"from": 1700000000}, each="id") for name in ("first", "second")}},
        {"nodes": {"a": at("sites.csv", DEGREES, step_s=20)}},
        {"nodes": {"a": at("fcd.xml", where={"id": 1})}},
        {"nodes": {"a": at("no_fix.csv", DEGREES, time_column="t", missing=0), "local": place(60, 10)}},
        {"nodes": {"a": at("no_fix.csv", DEGREES, time_column="t", missing=0, each="id"), "local": place(60, 10)}},
        {"nodes": {"a": at("gulf.csv", DEGREES, time_column="t")}},
        {"nodes": {"a": at("room.csv", METRES)}},
        {"nodes": {"a": {"position": [51.5, 8]}, "local": {"position": [50, 8]}}},
    ],
)
def test_what_is_sound_gives_none(world):
    assert warnings_of(world) == []


def test_a_run_that_covers_little_of_its_file_or_outlasts_it_says_so():
    fleet = at("late.csv", METRES, each="id")
    with pytest.warns(toof.ToofWarning, match="of the devices' 8 s, when 1 of the 2 had appeared; raise `tasks`"):
        toof.simulate({"devices": {"car": {"local": fleet}}}, tasks=10)
    with pytest.warns(toof.ToofWarning, match="left at 8 s, but the run went on without them"):
        toof.simulate({"rate": 1, "nodes": {"car": fleet}}, tasks=30)
