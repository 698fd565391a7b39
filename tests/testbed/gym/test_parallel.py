"""The PettingZoo environment in which devices act at once."""

import copy
import json
import numbers
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import toof
from rig import ROOT
from rig import toof as cli
from rig.worlds import make_slotted_world
from toof.gym import AgentPolicy, aec_env, parallel_env

SLOTS = {"arrivals": {"slot_s": 0.1}}
PHONES = ROOT / "examples/slots.yaml"
# Offers are refused, tasks wait in backlogs, and some are lost there.
CROWDED = {
    "devices": 6,
    "helpers": 2,
    "rate": 8,
    "uplink": "free",
    "backlog": 2,
    "workload": SLOTS | {"complexity": 3000},
    "defaults": {"capacity": 2, "load": 0.2},
    "nodes": {"local": {"capacity": 1, "cpu_ghz": 1}},
    "events": [{"at": 2.05, "for": 1, "node": "helper-1", "offline": True}],
}
BUSES = {"trace": str(ROOT / "tests/data/fleet.csv"), "each": "id", "time_column": "t", "x": "x", "y": "y"}
FLEET = {
    "devices": {"bus": {"local": {"position": BUSES | {"where": {"kind": "bus"}}}}},
    "helpers": 2,
    "defaults": {"position": [0, 0]},
    "rate": 5,
    "workload": SLOTS,
}
FAR = CROWDED | {"uplink": "queued", "events": [{"at": 1, "node": "helper-*", "delay_s": 0.03, "loss": 0.1}]}
WORLDS = {"phones": PHONES, "crowded": CROWDED, "fleet": FLEET, "far": FAR}
AGENT = """
import zlib
from toof.gym import AgentPolicy

def policy():
    return AgentPolicy(lambda seen, mask: zlib.crc32(seen) % 3, ["helper-1", "helper-2", "local"], "context")
"""

pytestmark = pytest.mark.filterwarnings("ignore")


def by_hash(observation, mask):
    """Every digit of the observation has a say, and masked actions are chosen too."""
    return zlib.crc32(observation) % len(mask)


def steps(env, seed=1):
    """The observations and infos before each step, and its rewards."""
    observations, infos = env.reset(seed=seed)
    while env.agents:
        before = observations, infos
        actions = {agent: by_hash(observations[agent], infos[agent]["action_mask"]) for agent in env.agents}
        observations, rewards, _, _, infos = env.step(actions)
        yield *before, rewards


def simulated(world, env, seed=1, **keys):
    return toof.simulate(world, seed=seed, policy=AgentPolicy(by_hash, env.nodes, "context"), **keys)


def figures(summary):
    return {key: value for key, value in summary.items() if key not in ("policy", "engine")}


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_it_passes_pettingzoos_checks(world):
    def make():
        return parallel_env(world, tasks=150, reward="latency", observation="context")

    parallel_api_test(make(), num_cycles=200)
    parallel_seed_test(make, num_cycles=200)


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_spaces_and_infos_are_plain(world):
    env = parallel_env(world, tasks=100)
    agent = env.possible_agents[0]
    assert [type(space).__name__ for space in (env.observation_space(agent), env.action_space(agent))] == [
        "Box",
        "Discrete",
    ]
    for observations, infos, _ in steps(env):
        assert env.state() in env.state_space
        for agent, info in infos.items():
            assert observations[agent] in env.observation_space(agent)
            assert info.keys() == {"task", "present", "action_mask"} and isinstance(info["task"], numbers.Integral)
            assert info["action_mask"].shape == (len(env.nodes),) and info["action_mask"].any()
            assert observations[agent].any() == (info["task"] > 0)


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_the_same_agent_gives_the_same_summary_everywhere(world):
    env = parallel_env(world, tasks=300, reward="latency", observation="context")
    list(steps(env))
    assert figures(env.summary()) == figures(simulated(world, env, tasks=300))

    turns = aec_env(world, tasks=300, reward="latency", observation="context")
    turns.reset(seed=1)
    for _ in turns.agent_iter():
        seen, _, _, truncated, _ = turns.last()
        turns.step(None if truncated else by_hash(seen["observation"], seen["action_mask"]))
    assert turns.summary() == env.summary()


def check_generated_world(seed):
    world = make_slotted_world(seed, may_mix=False) | {"policy": "random"}
    for group in world["devices"].values() if isinstance(world["devices"], dict) else ():
        group.pop("policy", None)
    played = {}
    for engine in ("direct", "protocol"):
        env = parallel_env(
            world, reward=lambda outcome: outcome.outcome != "withdrawn", observation="context", engine=engine
        )
        played[engine] = [(rewards, env.state().tolist()) for _, _, rewards in steps(env, seed)]
        summary = env.summary()
        assert figures(summary) == figures(simulated(world, env, seed))
        assert sum(sum(rewards.values()) for rewards, _ in played[engine]) == summary["tasks"] + summary.get(
            "warmup_tasks", 0
        )
    assert played["direct"] == played["protocol"]


@pytest.mark.parametrize("seed", range(12))
def test_a_generated_world_has_the_same_rewards_and_states_on_both_engines(seed):
    check_generated_world(seed)


@pytest.mark.long
@pytest.mark.parametrize("first", range(12, 412, 100))
def test_hundreds_of_generated_worlds(first):
    for seed in range(first, first + 100):
        check_generated_world(seed)


@pytest.mark.slow
@pytest.mark.parametrize("uplink", ["free", "shared"])
def test_the_same_agent_gives_the_same_summary_in_lockstep(uplink):
    world = CROWDED | {"uplink": uplink, "tasks": 200, "seed": 1}
    Path("agent.py").write_text(AGENT)
    Path("world.yaml").write_text(json.dumps(world))
    flags = ["--policy", "agent.py:policy", "--clock", "lockstep", "--processes", 1, "--port", 0, "--json"]
    live = json.loads(cli("up", "world.yaml", *flags).stdout)
    env = parallel_env("world.yaml", observation="context")
    list(steps(env))
    assert figures(live) == figures(env.summary())
    assert live["withdrawn"]["refused"] > 0


@pytest.mark.parametrize(("reward", "column"), [("latency", "latency_s"), ("on_time", "on_time"), ("happy", "happy")])
def test_each_reward_reaches_its_device_in_the_slot_of_its_news(reward, column):
    world = CROWDED | {"workload": CROWDED["workload"] | {"deadline_s": 0.3}}
    env = parallel_env(world, tasks=300, reward=reward, observation="context")
    earned, slots, totals = Counter(), {}, Counter()
    for slot, (_, _, rewards) in enumerate(steps(env)):
        for agent, total in rewards.items():
            assert total == pytest.approx(sum(part for _, part in env.earned(agent)))
            assert all(outcome.device == agent for outcome in env.outcomes(agent))
            totals[agent] += total
            for task, part in env.earned(agent):
                earned[task] += part
                slots[task] = slot

    summary = simulated(world, env, tasks=300, out="run")
    rows = toof.read_tasks("run")
    values = [-(value or 120) if reward == "latency" else value or 0 for value in rows[column]]
    assert [earned[task] for task in rows["task"]] == pytest.approx(values)
    for agent, total in totals.items():
        assert total == pytest.approx(
            sum(v for v, device in zip(values, rows["device"], strict=True) if device == agent)
        )
    assert summary["lost_rate"] > 0 and summary["withdrawn"]["offline"] > 0
    if reward == "latency":
        parts = zip(*(rows[key] for key in ("task", "time_s", "latency_s", "transfer_s")), strict=True)
        ends_s = {task: at + latency_s - sending_s for task, at, latency_s, sending_s in parts if latency_s}
        assert all(slots[task] == min(int(end_s / 0.1), slot) for task, end_s in ends_s.items())


def test_no_device_sees_anothers_action_of_the_same_slot():
    """Each is asked in turn, and all send to one helper that would have a task at once."""
    world = {"devices": 5, "helpers": 2, "rate": 1, "uplink": "free", "defaults": {"load": 0}}
    world["workload"] = {"arrivals": {"slot_s": 1}}
    seen = []

    def first_helper(nodes, features, context):
        seen.append(context.queue_length[0])
        return 0

    for engine in ("direct", "protocol"):
        assert toof.simulate(world, policy=first_helper, tasks=20, engine=engine)["mean_wait_s"] > 0
    assert seen == [0] * 40


def test_a_step_is_a_slot_even_if_no_device_has_a_task():
    world = {"devices": 2, "rate": 1, "duration_s": 9, "workload": {"arrivals": {"slot_s": 0.3}}}
    env = parallel_env(world, observation="context")
    tasks = [[info["task"] for info in infos.values() if info["task"]] for _, infos, _ in steps(env)]
    assert len(tasks) == 30 and [] in tasks
    simulated(world, env, out="run")
    rows = toof.read_tasks("run")
    assert {task: 0.3 * slot for slot, each in enumerate(tasks) for task in each} == pytest.approx(
        dict(zip(rows["task"], rows["time_s"], strict=True))
    )


def test_a_device_that_has_not_come_or_has_left_is_an_agent_with_no_task():
    env = parallel_env(FLEET, tasks=10_000)
    played = [infos for _, infos, _ in steps(env)]
    assert all(list(infos) == env.possible_agents for infos in played)
    assert not any(info["task"] for infos in played for info in infos.values() if not info["present"])
    stays = ["".join(str(int(infos[agent]["present"])) for infos in played) for agent in env.possible_agents]
    assert any(stay.startswith("0") and "1" in stay for stay in stays) and any("10" in stay for stay in stays)


def test_the_state_has_what_no_one_device_sees():
    world = {"devices": 2, "helpers": 2, "rate": 10, "workload": SLOTS | {"size_kb": 8, "complexity": 2000}}
    world |= {"defaults": {"load": 0, "cpu_ghz": 1, "link_mbps": 0.16}}  # An upload takes 0.4 s.
    world["events"] = [{"at": 0.05, "node": "helper-2", "offline": True}]
    env = parallel_env(world)
    env.reset(seed=0)
    env.step({"device-1": 0, "device-2": 2})
    helpers = [1, 0, 1 / 5, 1 / 5], [0, 0, 0, 0]
    devices = [1, 1 / 5, 0, 1 / 5, 0.3 / 0.4, 0.5, 1], [1, 1 / 5, 1 / 5, 0, 0, 0.5, 1]
    assert env.state() == pytest.approx(np.concatenate([*helpers, *devices]))


@pytest.mark.parametrize(
    ("world", "words"),
    [
        ("phones", r"write `workload: \{arrivals: \{slot_s: …\}\}` .* at most 0.3333333333 s"),
        (
            {"devices": {"a": {}, "b": {"workload": {"arrivals": "poisson"}}}, "rate": 5, "workload": SLOTS},
            r"devices.b.workload: .* give it `arrivals: \{slot_s: 0.1\}`",
        ),
        ({"workload": SLOTS}, "rate: .* is 5; give a rate of at most 10, or a `slot_s` of at most 0.02"),
    ],
)
def test_a_scenario_that_does_not_fit_is_refused_with_what_to_write(world, words):
    with pytest.raises(toof.InputError, match=words):
        parallel_env(world)


def test_a_bad_action_changes_nothing_and_an_idle_devices_action_is_ignored():
    env = parallel_env(PHONES, tasks=60, reward="latency")
    with pytest.raises(toof.ToofError, match="call reset"):
        env.step({})
    _, infos = env.reset(seed=1)
    twin = copy.deepcopy(env)
    busy = [agent for agent in env.agents if infos[agent]["task"]]
    for bad in (6, -1, None, "local", float("nan")):
        with pytest.raises(toof.InputError, match=f"the action of {max(busy)}: expected 0 to 5"):
            env.step(dict.fromkeys(busy, 0) | {max(busy): bad})
    with pytest.raises(toof.InputError, match="expected a dict"):
        env.step([0] * 50)
    env.step(dict.fromkeys(busy, 5))
    twin.step(dict.fromkeys(env.agents, 99) | dict.fromkeys(busy, 5))
    for each in (env, twin):
        while each.agents:
            each.step(dict.fromkeys(each.agents, 1))
    assert env.summary() == twin.summary()
    with pytest.raises(toof.ToofError, match="the episode is over"):
        env.step({})
