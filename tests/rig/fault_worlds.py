"""The scenarios that the fault schedules are played in."""

import random

from rig import ROOT
from rig.fault_checks import WITNESS
from toof_task.policies.loading.building import BUILT_IN, LEARN_FROM_BITS


def draw_world(seed, rng):
    lockstep = rng.random() < 0.15
    world = {
        "seed": seed,
        "helpers": 2,
        "rate": rng.choice([4, 10]),
        "status_hz": 4,
        "clock": "lockstep" if lockstep else "real",
        "backlog": rng.choice([0, 3, 100]),
        "max_offers": rng.choice([2, 8]),
        "policy": rng.choice([*BUILT_IN, WITNESS, WITNESS]),
        "defaults": {
            "cqi": 9,
            "cpu_ghz": rng.choice([0.3, 1]),
            "capacity": rng.choice([2, 8]),
            "cores": rng.choice([1, 2]),
        },
        "nodes": rng.choice([{}, {"helper-2": {"position": {"waypoint": {"area_m": 1600, "speed_mps": 500}}}}]),
        "workload": rng.choice([{}, {"arrivals": "poisson", "deadline_s": 0.3}]),
    }
    parts = {"sending": with_sending, "devices": with_devices, "fleets": with_fleets, "feedback": with_no_bits}
    parts |= {"results": with_results, "slots": with_slots}
    for part, add in parts.items():
        world = add(random.Random(f"{part} {seed}"), world)
    return world


def with_no_bits(rng, world):
    """In a fifth of the worlds whose policies can do without them."""
    policies = {world["policy"], *(group.get("policy") for group in world.get("devices", {}).values())}
    return world | {"feedback": "none"} if rng.random() < 1 / 5 and policies.isdisjoint(LEARN_FROM_BITS) else world


def with_results(rng, world):
    """In a third of the worlds, results are large enough that faults meet their downloads."""
    if rng.random() < 1 / 3:
        world["workload"] |= {"result_kb": {"choice": [0, 2, 8, 40]}}
    return world


def with_slots(rng, world):
    """In a fifth of the worlds. A request for 15 tasks a second is too much for the longer slots."""
    if rng.random() < 1 / 5:
        world["workload"] |= {"arrivals": {"slot_s": rng.choice([0.05, 0.1])}}
    return world


def fleet_of(kind):
    file = ROOT / "tests/data/fleet.csv"
    return {"trace": str(file), "each": "id", "time_column": "t", "x": "x", "y": "y", "where": {"kind": kind}}


def with_fleets(rng, world):
    """In a third of the worlds with devices, buses and vans come and go during the storm."""
    if "devices" in world and rng.random() < 1 / 3:
        world["devices"]["bus"] = {"rate": 6, "local": {"position": fleet_of("bus")}}
        world["nodes"]["van"] = {"position": fleet_of("van")}
    return world


def with_sending(rng, world):
    """Half of the worlds have a radio, slow enough that faults meet its uploads, and a third drop late tasks."""
    if rng.random() < 1 / 2:
        world["uplink"] = "queued"
        link = {"link_mbps": rng.choice([0.5, {"choice": [0, 0.4, 3], "period_s": 0.5}])}
        world["nodes"] = {"helper-1": link, "helper-2": link} | world["nodes"]  # One that moves keeps its range.
    if rng.random() < 1 / 3:
        world["workload"] |= {"deadline_s": {"uniform": [0.02, 1.5]}, "late": "drop"}
    return world | {"warmup_s": rng.choice([0, 0, 3])}


def with_devices(rng, world):
    """Two worlds in five have several. They collide on full helpers, and some drive in and out of range."""
    if rng.random() >= 2 / 5:
        return world
    driving = {"position": {"waypoint": {"area_m": 1200, "speed_mps": 300}}}
    world["devices"] = {
        "phone": {"count": 2, "local": rng.choice([{}, {"capacity": 0}, {"capacity": 1, "load": 0.8}])},
        "car": {"count": 2, "rate": 3, "local": driving, "backlog": 5},
        "camera": {"policy": rng.choice(list(BUILT_IN)), "workload": {"size_kb": 20}},
    }
    world["uplink"] = rng.choice(["queued", "shared", world.get("uplink", "free")])
    world["rate"], world["range_m"] = world["rate"] / 2, 450
    standing = {"position": [0, 0], "capacity": 2, "refresh_s": rng.choice([0, 0.3])}
    world["nodes"] |= {"helper-1": world["nodes"].get("helper-1", {}) | standing}
    return world
