"""The Gymnasium environment."""

import json
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import toof
from rig import ROOT
from rig import toof as cli
from toof.gym import AgentPolicy


def make(**options):
    return gymnasium.make("toof.gym:Offload-v0", **{"tasks": 200} | options)


def episode(env, act, seed):
    observation, rewards, truncated = env.reset(seed=seed)[0], [], False
    while not truncated:
        observation, reward, terminated, truncated, _ = env.step(act(observation, env.unwrapped.action_masks()))
        assert observation in env.observation_space and not terminated
        rewards.append(reward)
    return rewards


def quick_and_free(observation, mask):
    table = observation.reshape(len(mask), -1)
    return np.where(mask, table[:, 3] - 3 * table[:, 2], -np.inf).argmax()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scenario", ["demo", "cloud", "vehicles"])
def test_it_passes_gymnasiums_check(scenario):
    check_env(make(scenario=scenario).unwrapped)


def test_an_episode_driven_by_a_learner_equals_its_simulation():
    env, policy = make(), toof.make_policy("toof", radius=4)
    env.reset(seed=3)
    for _ in range(200):
        nodes, features, _ = env.unwrapped.question()
        row = policy.choose(nodes, features)
        _, reward, _, truncated, _ = env.step(env.unwrapped.nodes.index(nodes[row]))
        policy.learn(nodes[row], features[row], reward)
    assert truncated
    assert env.unwrapped.summary() | {"policy": "toof"} == toof.simulate(tasks=200, seed=3)


@pytest.mark.parametrize(
    ("reward", "key", "sign"),
    [
        ("happy", "happy_rate", 1),
        ("latency", "mean_latency_s", -1),
        ("on_time", "on_time_rate", 1),
        (lambda outcome: outcome.device_energy_j, "mean_device_energy_j", 1),
    ],
)
def test_rewards_add_up_to_the_summary_of_the_same_agent_as_a_policy(reward, key, sign):
    env = make(scenario="cloud", reward=reward)
    summary = toof.simulate("cloud", tasks=200, seed=5, policy=AgentPolicy(quick_and_free, env.unwrapped.nodes))
    assert sum(episode(env, quick_and_free, seed=5)) == pytest.approx(sign * 200 * summary[key])


def test_a_masked_action_goes_to_the_next_node_on_offer():
    env = make(scenario={"helpers": 2, "nodes": {"helper-1": {"capacity": 0}}})
    env.reset()
    assert env.unwrapped.action_masks().tolist() == [False, True, True]
    info = env.step(0)[4]
    assert (info["node"], info["masked"]) == ("helper-2", True)


def test_node_seed_keeps_the_nodes_while_the_traffic_varies():
    env = make(scenario={"node_seed": 7})
    first, second = (env.reset(seed=seed)[0].reshape(10, 6) for seed in (1, 2))
    assert (first[:, 3] == second[:, 3]).all() and first[0, 0] != second[0, 0]


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_vector_environments_run_through_many_episodes(mode):
    options = {"vector_kwargs": {"context": "spawn"}} if mode == "async" else {}
    envs = gymnasium.make_vec("toof.gym:Offload-v0", 2, mode, tasks=5, **options)
    envs.reset(seed=0)
    assert sum(envs.step(np.array([0, 1]))[3].sum() for _ in range(18)) == 6
    assert len(envs.call("action_masks")) == 2
    envs.close()


@pytest.mark.long
@pytest.mark.timeout(1500)
def test_the_ppo_example_trains_is_compared_and_runs_live():
    printed = subprocess.check_output([sys.executable, ROOT / "examples/ppo.py"], text=True)
    print(printed)
    latency_ms = {line.split()[0]: float(line.split()[1]) for line in printed.splitlines()}
    assert latency_ms["ppo.py:Trained"] < latency_ms["random"]
    trained = ["--policy", f"{ROOT}/examples/ppo.py:Trained", "--tasks", 100, "--port", 0, "--json"]
    assert json.loads(cli("up", ROOT / "examples/ppo.yaml", *trained).stdout)["outcomes"] == {"done": 100}
