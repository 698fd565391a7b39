"""The two engines give the same results, and each run goes to one that can make it."""

import copy
import json
import pickle
import typing
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import toof
from rig import toof as cli
from rig.worlds import first_difference, make_slotted_world, make_world
from toof import scenarios
from toof.gym import OffloadEnv
from toof.simulator.direct.engine import DirectEngine
from toof.simulator.direct.node import Node
from toof.simulator.direct.task import Task
from toof_helper.protocol.lockstep import Stepper
from toof_helper.protocol.pacer import Pacer
from toof_shared.scenario.scenario import Scenario
from toof_task.journal import open_task
from toof_task.policies.loading.building import BUILT_IN, OPTIMAL
from toof_task.protocol.dispatcher import Dispatcher
from toof_task.protocol.node_tracker import NodeTracker

pytestmark = pytest.mark.filterwarnings("ignore::toof.ToofWarning")
WORLDS = 60

# A key that the generated worlds do not use must stand in one of these three. A class's name stands for all its keys.
PROTOCOL_ONLY = {
    "NodeSpec.delay_s": ({"nodes": {"far": {"delay_s": 0.01}}}, "nodes.far.delay_s"),
    "NodeSpec.position": ({"defaults": {"position": [10, 0]}}, "defaults.position"),
    "Event.delay_s": ({"events": [{"at": 1, "node": "local", "delay_s": 0.01}]}, "events.0.delay_s"),
    "Event.jitter_s": ({"events": [{"at": 1, "node": "helper-1", "jitter_s": 0.01}]}, "events.0.jitter_s"),
    "Event.loss": ({"events": [{"at": 0, "rate": 5}, {"at": 1, "node": "helper-1", "loss": 0.1}]}, "events.1.loss"),
}
NOT_FOR_THE_DIRECT_ENGINE = {
    "they need a position": [
        "Scenario.range_m",
        "NodeSpec.count",
        "Route",
        "Fleet",
        "Place",
        "Waypoint",
        "RandomWaypointSpec",
    ],
    "only the real clock uses them": [
        "NodeSpec.handler",
        "NodeSpec.handler_timeout_s",
        "NodeSpec.service",
        "ServiceSpec",
    ],
}
READ_BEFORE_ANY_ENGINE = ["Scenario.extends", "Trace", "ArrivalTrace", "Features", "PolicySpec"]


def models_in(annotation, found):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel) and annotation not in found:
        found.add(annotation)
        for field in annotation.model_fields.values():
            models_in(field.annotation, found)
    for part in typing.get_args(annotation):
        models_in(part, found)
    return found


def keys_set_in(value):
    if isinstance(value, BaseModel):
        for key in value.model_fields_set & type(value).model_fields.keys():
            yield f"{type(value).__name__}.{key}"
            yield from keys_set_in(getattr(value, key))
    elif isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from keys_set_in(part)


def test_every_key_is_generated_or_is_said_to_be_another_matter():
    worlds = [*map(make_world, range(WORLDS)), make_slotted_world(0)]
    generated = {key for world in worlds for key in keys_set_in(scenarios.load(world))}
    excused = {*PROTOCOL_ONLY, *READ_BEFORE_ANY_ENGINE}.union(*NOT_FOR_THE_DIRECT_ENGINE.values())
    models = [model for model in models_in(Scenario, set()) if model.__name__ not in excused]
    keys = {f"{model.__name__}.{key}" for model in models for key in model.model_fields}
    assert keys - generated - excused == set(), "add each to rig/worlds.py, or to `key_needing_protocol` and this file"


@pytest.mark.parametrize("seed", range(WORLDS))
def test_a_generated_world(seed):
    assert first_difference(make_world(seed)) is None


@pytest.mark.parametrize("seed", range(WORLDS // 2))
def test_a_generated_world_with_slots(seed):
    assert first_difference(make_slotted_world(seed)) is None


@pytest.mark.long
@pytest.mark.parametrize("first", range(WORLDS // 2, 1000, 194))
def test_a_thousand_generated_worlds_with_slots(first):
    assert [seed for seed in range(first, first + 194) if first_difference(make_slotted_world(seed))] == []


@pytest.mark.long
@pytest.mark.parametrize("first", range(WORLDS, 3000, 210))
def test_thousands_of_generated_worlds(first):
    assert [seed for seed in range(first, first + 210) if first_difference(make_world(seed))] == []


@pytest.mark.parametrize("tasks", [500, pytest.param(50_000, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("name", "policy"),
    [("demo", "toof"), ("paper", "optimal"), ("deadline", "linucb"), ("phones", "fastest"), ("herd", "scd")],
)
def test_a_built_in_scenario(name, policy, tasks):
    assert first_difference({"extends": name, "policy": {"name": policy}, "tasks": tasks}) is None


@pytest.mark.parametrize("name", [*BUILT_IN, OPTIMAL])
def test_a_saved_policy_is_the_same_file(name):
    world = {"devices": 2, "helpers": 3, "uplink": "queued", "defaults": {"capacity": 2}}
    for engine in ("direct", "protocol"):
        toof.simulate(world, policy=name, tasks=60, engine=engine, save_policy=engine)
    assert Path("direct").read_text() == Path("protocol").read_text()


IDLE = {"load": 0, "cpu_ghz": 1, "link_mbps": 8}
# The generator seldom makes these.
RARE = {
    "uploads to several helpers end together": {
        "devices": 2,
        "helpers": 3,
        "defaults": IDLE,
        "workload": {"arrivals": {"trace": "at.csv", "time_column": "t", "where": {"who": "{node}"}}, "size_kb": 5},
    },
    "a task needs no time, and others wait for its place": {
        "helpers": 1,
        "defaults": IDLE | {"capacity": 1, "running_time": {"base_s": 0}},
        "events": [{"at": 0, "for": 1, "node": "*", "offline": True}],
    },
    "a signal changes within a nanosecond of an arrival": {
        "helpers": 1,
        "rate": 2000,
        "nodes": {"helper-1": IDLE, "local": {"capacity": 0, "cpu_ghz": {"uniform": [1, 3]}}},
    },
}


@pytest.mark.parametrize("name", RARE)
def test_a_rare_world(name):
    Path("at.csv").write_text("t,who\n" + "".join(f"{at},device-1\n{at},device-2\n" for at in range(9)))
    assert first_difference(RARE[name] | {"tasks": 100, "policy": {"name": "witness"}}) is None


def _pacer_without_counts(pacer, status_hz, counts_too=False, start=Pacer.__init__):
    start(pacer, status_hz)


FAULTS = {
    "direct: a full helper stays on offer": (DirectEngine, "_note_room", lambda self, node, before: None),
    "direct: a free place wakes no device": (DirectEngine, "_mark_dirty", lambda self, device: None),
    "direct: a change of rate is noticed late": (Node, "rate_until_s", property(lambda self: 1e9)),
    "direct: a download is not counted": (Task, "note_download", lambda self, seconds: None),
    "protocol: a free place is reported late": (Stepper, "place_s", property(lambda self: self.news_s + 0.01)),
    "protocol: a new rate reaches no radio": (NodeTracker, "_notify_devices", lambda *_: None),
    "protocol: counts lag behind": (Pacer, "__init__", _pacer_without_counts),
    "protocol: an offline node keeps its offers": (Dispatcher, "withdraw_where", lambda *_: None),
    "protocol: a policy is told no sending time": (open_task, "_plus", lambda *_: None),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(fault, monkeypatch):
    monkeypatch.setattr(*FAULTS[fault])
    assert any(first_difference(make_world(seed)) for seed in range(WORLDS))


@pytest.mark.parametrize(("keys", "key"), PROTOCOL_ONLY.values(), ids=PROTOCOL_ONLY)
def test_a_world_that_is_not_covered(keys, key):
    assert toof.simulate(keys, tasks=5)["engine"] == "protocol"
    for start in (toof.simulate, toof.compare, OffloadEnv):
        with pytest.raises(toof.InputError, match=f"does not cover `{key}`"):
            start(keys, engine="direct")


def test_the_engine_that_runs():
    assert [toof.simulate(tasks=5, **keys)["engine"] for keys in ({}, {"engine": "protocol"}, {"out": "run"})] == [
        "direct",
        "protocol",
        "protocol",
    ]
    with pytest.raises(toof.InputError, match="writes no record"):
        toof.simulate(engine="direct", out="other")
    with pytest.raises(toof.InputError, match="did you mean 'direct'"):
        toof.simulate(engine="direkt")
    assert not Path("other").exists()


@pytest.mark.slow
def test_the_command_with_no_record():
    summaries = [
        json.loads(cli("simulate", "--tasks", 50, "--json", *flags).stdout)
        for flags in (["--no-record"], ["--engine", "direct"], ["--no-record", "--engine", "protocol"])
    ]
    assert [summary.pop("engine") for summary in summaries] == ["direct", "direct", "protocol"]
    assert summaries[0] == summaries[1] == summaries[2]
    assert "cannot go with --no-record" in cli("simulate", "--no-record", "--out", "run", code=2).stderr
    assert list(Path().iterdir()) == []


@pytest.mark.slow
def test_a_comparison_reuses_only_the_runs_of_its_engine(no_figures, capsys):
    def compare(engine):
        return toof.compare(policies=["toof"], seeds=2, tasks=100, jobs=1, out="c", engine=engine)["policies"]["toof"]

    direct, protocol = compare("auto"), compare("protocol")
    assert direct["engine"] == "direct" and protocol == direct | {"engine": "protocol"}
    assert capsys.readouterr().err.count("Reused 0 of 2") == 2


def steps(env, count):
    found = []
    for step in range(count):
        observation, reward, _, is_over, info = env.step(step % len(env.nodes))
        found.append((observation.tolist(), reward, info["earned"], info["outcomes"], info["node"]))
        if is_over:
            break
    return found


@pytest.mark.parametrize("reward", ["happy", "latency"])
def test_an_environment_steps_alike_and_can_be_copied(reward):
    world = {"extends": "phones", "devices": 6, "rate": 8, "defaults": {"capacity": 2, "load": 0.3}}
    runs = []
    for engine in ("direct", "protocol"):
        env = OffloadEnv(world, tasks=300, reward=reward, observation="context", engine=engine)
        env.reset(seed=1)
        first = steps(env, 100)
        so_far = env.summary()
        assert so_far["engine"] == engine and so_far["pending"]
        first.append([so_far[key] for key in ("tasks", "pending", "mean_latency_s", "mean_regret")])
        for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env):
            runs.append((first, steps(each, 1000), each.summary() | {"engine": None}))
    assert runs[0][2]["ended"] == "complete" and runs == runs[:1] * 6


@pytest.mark.parametrize("engine", ["direct", "protocol"])
def test_a_context_that_is_read_later_is_as_it_was(engine):
    def plain(context):
        return repr(asdict(context))

    class Keeper:
        def __init__(self, keep):
            self.keep, self.kept = keep, []

        def choose(self, nodes, features, context):
            self.kept.append(self.keep(context))
            return context.task % len(nodes)

    world = {"uplink": "queued", "workload": {"result_kb": 9}, "defaults": {"extras": {"heat": {"uniform": [0, 1]}}}}
    at_once, later = Keeper(plain), Keeper(lambda context: context)
    for policy in (at_once, later):
        toof.simulate(world, policy=policy, tasks=100, engine=engine)
    copies = pickle.loads(pickle.dumps(later.kept[:50])) + [replace(context) for context in later.kept[50:]]
    assert list(map(plain, copies)) == at_once.kept
    assert all(hasattr(later.kept[0], each.name) for each in fields(toof.Context))
    assert not np.any([context.age_s.any() for context in later.kept])


def test_a_status_has_an_age_only_on_a_link_with_delay():
    ages = []

    class Watcher:
        def choose(self, nodes, features, context):
            ages.append(dict(zip(nodes, context.age_s, strict=True)))
            return 0

    toof.simulate({"nodes": {"far": {"delay_s": 0.007}, "near": {}}}, policy=Watcher(), tasks=100)
    assert {node for each in ages for node, age_s in each.items() if age_s} == {"far"}
