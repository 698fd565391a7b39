"""The PettingZoo environment."""

import copy
import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from pettingzoo.test import api_test, seed_test

import toof
from rig import ROOT
from rig import toof as cli
from toof.gym import AgentPolicy, aec_env

TOWN = ROOT / "examples/town.yaml"
AGENT = """
import numpy as np
from toof.gym import AgentPolicy

def act(observation, mask):
    return np.where(mask, observation.reshape(len(mask), -1)[:, 10], np.inf).argmin()  # The least expected time.

def policy():
    return AgentPolicy(act, [*(f"helper-{n}" for n in range(1, 6)), "local"], "context")
"""

pytestmark = pytest.mark.filterwarnings("ignore")


def soonest(observation, mask):
    return np.where(mask, observation.reshape(len(mask), -1)[:, 10], np.inf).argmin()


def turns(env):
    for device in env.agent_iter():
        seen, reward, _, truncated, info = env.last()
        yield device, reward, info
        env.step(None if truncated else soonest(seen["observation"], seen["action_mask"]))


@pytest.mark.parametrize(("scenario", "observation"), [("phones", "context"), (TOWN, "features"), ("demo", "context")])
def test_it_passes_pettingzoos_checks(scenario, observation):
    def make():
        return aec_env(scenario=scenario, tasks=150, reward="latency", observation=observation)

    api_test(make(), num_cycles=200)
    seed_test(make, num_cycles=200)


@pytest.mark.parametrize(("reward", "column"), [("latency", "latency_s"), ("on_time", "on_time"), ("happy", "happy")])
def test_each_reward_reaches_its_device_and_names_its_task(reward, column):
    world = {"extends": "phones", "devices": 10, "rate": 5}
    env = aec_env(scenario=world, tasks=300, reward=reward, observation="context")
    env.reset(seed=4)
    placed, earned, totals = {}, {}, Counter()
    for device, gathered, info in turns(env):
        assert gathered == pytest.approx(sum(each for _, each in info["earned"]))
        assert all(placed[task] == device for task, _ in info["earned"])
        assert {outcome.device for outcome in info["outcomes"]} <= {device}
        placed[info["task"]] = device
        earned.update(info["earned"])
        totals[device] += gathered

    summary = toof.simulate(world, tasks=300, seed=4, policy=AgentPolicy(soonest, env.nodes, "context"), out="run")
    assert env.summary() == summary | {"policy": "agent", "engine": "direct"}
    rows = toof.read_tasks("run")
    values = [-(value or 120) if reward == "latency" else value or 0 for value in rows[column]]
    assert [earned.get(task, 0) for task in rows["task"]] == pytest.approx(values)
    assert sum(totals.values()) == pytest.approx(sum(values))
    assert len(totals) == 10 and summary["lost_rate"] > 0


def test_plain_info_changes_only_the_infos_and_the_type_of_the_action_space():
    rich, plain = (aec_env(TOWN, 150, "latency", "context", plain_info=is_plain) for is_plain in (False, True))
    api_test(plain, num_cycles=200)
    assert type(plain.action_space(plain.possible_agents[0])).__name__ == "Discrete"
    rich.reset(seed=2)
    plain.reset(seed=2)
    for (device, reward, info), turn in zip(turns(rich), turns(plain), strict=True):
        assert turn == (device, reward, {"task": info["task"] or 0})
        assert (plain.earned(device), plain.outcomes(device)) == (info["earned"], info["outcomes"])
        assert plain.state() in plain.state_space and (plain.state() == rich.state()).all()


def test_out_of_its_turn_a_device_sees_nothing():
    env = aec_env("phones")
    env.reset(seed=0)
    assert [device for device in env.agents if env.observe(device)["observation"].any()] == [env.agent_selection]


def test_a_copy_goes_on_alone_and_unseeded_episodes_differ():
    env = aec_env(TOWN, tasks=60, observation="context")
    env.reset(seed=1)
    twin = copy.deepcopy(env)
    assert list(turns(twin)) == list(turns(env))
    others = [aec_env(TOWN), aec_env(TOWN)]
    with pytest.warns(toof.ToofWarning, match="options: there are none"):
        for other in others:
            other.reset(options={"rate": 1})
    assert others[0].episode_seed != others[1].episode_seed


def test_an_agent_is_each_devices_policy_live():
    Path("agent.py").write_text(AGENT)
    flags = ["--policy", "agent.py:policy", "--tasks", 200, "--clock", "lockstep", "--processes", 1, "--port", 0]
    live = json.loads(cli("up", "phones", *flags, "--json").stdout)
    assert live == toof.simulate("phones", policy="agent.py:policy", tasks=200) | {"engine": "protocol"}
    assert live["on_time_rate"] > 0.9


@pytest.mark.long
@pytest.mark.timeout(1500)
def test_the_shared_network_learns_and_runs_live():
    example = ROOT / "examples/shared_network.py"
    printed = subprocess.check_output([sys.executable, example], text=True)
    print(printed)
    table = {words[0]: (float(words[1]), float(words[3])) for words in map(str.split, printed.splitlines()[-5:])}
    latency_ms, on_time = table.pop("shared_network.py:Trained")
    assert latency_ms <= 1.1 * min(each[0] for each in table.values())
    assert on_time >= max(each[1] for each in table.values()) - 1
    flags = ["--policy", f"{example}:Trained", "--tasks", 300, "--port", 0, "--json"]
    assert len(json.loads(cli("up", "phones", *flags).stdout)["share"]) > 1
