"""Fleets against the real SUMO: at each decision, who is in range is as its own output has it."""

import gzip
import math
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from rig.simulations import witnessed
from toof import scenarios

pytestmark = pytest.mark.long

RANGE_M = 150
JUNCTIONS = {"w": (13.390, 52.520), "c": (13.398, 52.520), "e": (13.406, 52.521), "n": (13.398, 52.525)}


def sumo(program, *arguments):
    subprocess.run([Path(sys.executable).with_name(program), *arguments], check=True, timeout=300)


@pytest.fixture
def steps():
    """Runs two minutes of traffic. For each tenth of a second, where each vehicle is, in SUMO's metres."""
    nodes = "".join(f'<node id="{name}" x="{lon}" y="{lat}"/>' for name, (lon, lat) in JUNCTIONS.items())
    roads = [(a, b) for end in "wen" for a, b in ((end, "c"), ("c", end))]
    edges = "".join(f'<edge id="{a}{b}" from="{a}" to="{b}" speed="14"/>' for a, b in roads)
    flows = "".join(
        f'<flow id="{n}" from="{a}c" to="c{b}" begin="{3 + n}" end="60" probability="0.15"/>'
        for n, (a, b) in enumerate(["we", "en", "nw"])
    )
    for name, text in (("nodes", nodes), ("edges", edges), ("routes", flows)):
        Path(f"{name}.xml").write_text(f"<{name}>{text}</{name}>")
    sumo("netconvert", "-n", "nodes.xml", "-e", "edges.xml", "--proj.utm", "-o", "net.xml")
    run = "sumo", "-n", "net.xml", "-r", "routes.xml", "--step-length", "0.1", "--end", "120", "--no-step-log"
    sumo(*run, "--fcd-output", "metres.xml.gz")
    sumo(*run, "--fcd-output", "degrees.xml", "--fcd-output.geo")
    sumo(*run, "--fcd-output", "seconds.xml", "--device.fcd.period", "1")
    with gzip.open("metres.xml.gz") as file:
        return [{car.get("id"): point_of(car) for car in step} for step in ElementTree.parse(file).getroot()]


def point_of(element):
    return float(element.get("x")), float(element.get("y"))


def junctions():
    return {each.get("id"): point_of(each) for each in ElementTree.parse("net.xml").iter("junction")}


def fleet_of(file):
    position = {"trace": file, "each": "id"}
    members = scenarios.load({"nodes": {"car": {"position": position}}}).fleets()["car"].reading.members
    return position, {f"car-{number}": member.id for number, member in enumerate(members, 1)}


def test_vehicles_as_helpers(steps):
    position, ids = fleet_of("metres.xml.gz")
    home = junctions()["c"]
    nodes = {"car": {"position": position}, "local": {"position": list(home)}}
    seen = witnessed({"rate": 10, "range_m": RANGE_M, "nodes": nodes, "workload": {"size_kb": 1}}, tasks=1200)
    theirs = [{id_ for id_, point in step.items() if math.dist(point, home) <= RANGE_M} for step in steps]
    assert [{ids[node] for node in cqis} for _, cqis in seen] == theirs
    assert len(set().union(*theirs)) > 15


# A sphere is 0.3% off SUMO's ellipsoid, and a vehicle that brakes is not where a straight line would have it.
@pytest.mark.parametrize(("file", "margin_m"), [("metres.xml.gz", 0), ("degrees.xml", 1), ("seconds.xml", 1)])
def test_vehicles_as_devices(steps, file, margin_m):
    position, ids = fleet_of(file)
    sites = {name: junctions()[name] for name in JUNCTIONS}
    places = {name: {"lon": lon, "lat": lat} for name, (lon, lat) in JUNCTIONS.items()}
    nodes = {name: {"position": places[name] if file == "degrees.xml" else list(sites[name])} for name in sites}
    world = {"rate": 3, "range_m": RANGE_M, "nodes": nodes, "devices": {"car": {"local": {"position": position}}}}
    seen = witnessed(world | {"workload": {"arrivals": "poisson", "size_kb": 1}}, tasks=10**6)
    for context, cqis in seen:
        now = int(context.now_s * 10)
        point = steps[now].get(ids[context.device])
        assert point, "it made a task while SUMO did not have it"
        for name, site in sites.items():
            if abs((distance_m := math.dist(point, site)) - RANGE_M) >= margin_m:
                assert (name in cqis) == (distance_m <= RANGE_M), (context.device, context.now_s, name)
    assert len(seen) == pytest.approx(3 * sum(map(len, steps)) / 10, rel=0.06)
    assert 0.2 < sum(bool(cqis) for _, cqis in seen) / len(seen) < 0.8
