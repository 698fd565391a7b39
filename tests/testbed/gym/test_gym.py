"""The Gymnasium environment."""

import copy
import pickle
import warnings
from collections import Counter
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import toof
from rig import ROOT
from toof.gym import AgentPolicy


def make(version=0, **options):
    return gymnasium.make(f"toof.gym:Offload-v{version}", **{"tasks": 200} | options)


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
@pytest.mark.parametrize("observation", ["features", "context"])
@pytest.mark.parametrize("scenario", ["demo", "cloud", "vehicles", "phones"])
@pytest.mark.parametrize("version", [0, 1])
def test_it_passes_gymnasiums_check(version, scenario, observation):
    check_env(make(version, scenario=scenario, observation=observation).unwrapped)


def test_version_1_is_version_0_with_plain_infos():
    old, new = (make(version, scenario="phones", reward="latency") for version in (0, 1))
    old.reset(seed=3)
    _, first = new.reset(seed=3)
    assert type(new.action_space) is gymnasium.spaces.Discrete
    for step in range(200):
        (*before, rich), (*after, plain) = old.step(step % 6), new.step(step % 6)
        assert all(np.array_equal(*pair) for pair in zip(before, after, strict=True))
        assert (new.unwrapped.earned(), new.unwrapped.outcomes()) == (rich["earned"], rich["outcomes"])
        assert new.unwrapped.devices[plain["device"]] == rich["device"]
        assert (new.unwrapped.nodes[plain["node"]], plain["task"], plain["seed"]) == (rich["node"], rich["task"], 3)
        assert {key: np.shape(each) for key, each in plain.items()} == {key: np.shape(first[key]) for key in first}
        assert all(np.asarray(each).dtype.kind in "bi" for each in plain.values())
    assert after[3]


def test_with_no_version_the_name_still_means_version_0():
    with pytest.warns(UserWarning, match="Offload-v0"):
        assert gymnasium.make("toof.gym:Offload").spec.id == "Offload-v0"


def test_with_no_seed_copies_and_episodes_differ_and_each_can_be_repeated():
    first, second = make(), make()
    starts = [env.reset() for env in (first, second, first, first)]
    assert len({observation.tobytes() for observation, _ in starts}) == 4
    assert all((second.reset(seed=info["seed"])[0] == observation).all() for observation, info in starts)


def test_options_are_refused():
    with pytest.raises(toof.InputError, match="options: there are none"):
        make().reset(options={"rate": 5})


def test_either_mask_works_with_sample():
    env = make(scenario={"helpers": 2, "nodes": {"helper-1": {"capacity": 0}}})
    env.action_space.seed(0)
    for mask in (env.reset(seed=0)[1]["action_mask"], env.step(1)[4]["action_mask"], env.unwrapped.action_masks()):
        assert {env.action_space.sample(mask) for _ in range(30)} == {1, 2}
    assert gymnasium.spaces.Discrete(3).sample(env.step(1)[4]["action_mask"])


COUNTING = """
calls = []
def judge(facts):
    calls.append(facts)
    return len(calls) % 3 == 0
"""
ROUTE = {"position": {"trace": "road.csv", "time_column": "t", "x": "x", "y": "y"}}


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))], ids=["copy", "pickle"]
)
@pytest.mark.parametrize(
    "scenario",
    [
        "cloud",
        "vehicles",
        "phones",
        ROOT / "examples/town.yaml",
        {"rate": 3, "nodes": {"car": ROUTE}},
        {"feedback": "counting.py:judge"},
        {"events": [{"at": 1, "node": "*", "preferences": "new", "loss": 0.2}, {"at": 1, "rate": 80}]},
    ],
    ids=["cloud", "vehicles", "phones", "town", "a route", "feedback with a memory", "events"],
)
def test_a_copy_goes_on_alone(scenario, duplicate):
    Path("road.csv").write_text("t,x,y\n0,10,0\n15,400,0\n25,900,0\n30,50,0\n")
    Path("counting.py").write_text(COUNTING)

    def begun():
        env = make(scenario=scenario, tasks=120, observation="context")
        env.reset(seed=3)
        for step in range(20):
            env.step(step % 2)
        return env

    def finish(env, action):
        steps = [env.step(action)]
        while not steps[-1][3]:
            steps.append(env.step(action))
        return [(observation.tobytes(), reward) for observation, reward, *_ in steps], env.unwrapped.summary()

    expected = finish(begun(), 0)
    original = begun()
    twin, wanderer = duplicate(original), duplicate(original)
    assert finish(wanderer, 1) != expected
    assert finish(twin, 0) == expected == finish(original, 0)


def test_a_lost_task_costs_the_timeout():
    # One task is done in 1 s. The next two find no room, and are rejected.
    nodes = {"edge": {"cpu_ghz": 0.08, "capacity": 1, "load": 0, "link_mbps": 1e6}, "local": {"capacity": 0}}
    world = {"nodes": nodes, "backlog": 0, "timeout_s": 7, "workload": {"size_kb": 10, "complexity": 1000}}
    env = make(scenario=world, tasks=3, reward="latency")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(0)
    assert (reward, dict(info["earned"])) == (pytest.approx(-15), pytest.approx({1: -1, 2: -7, 3: -7}))


def test_the_context_observation_at_a_worked_example():
    # Sending takes 1 s, and running 1 s there or 6 s at home. So the usual time, their median, is 4 s.
    edge = {"cpu_ghz": 0.8, "cores": 2, "link_mbps": 8, "refresh_s": 10}
    world = {"nodes": {"edge": edge, "local": {"cpu_ghz": 0.8 / 6}}, "defaults": {"load": 0}, "uplink": "queued"}
    world |= {"rate": 2, "workload": {"size_kb": 1000, "complexity": 100, "deadline_s": 12}}
    plain, rich = make(scenario=world), make(scenario=world, observation="context")
    for env in (plain, rich):
        env.reset(seed=0)
    table = rich.step(0)[0].reshape(2, -1)
    assert (table[:, :6].ravel() == plain.step(0)[0]).all()
    usual = np.log10(4) / 6
    at_the_edge = [1 / 5, 1 / 5, 0.5 / 4.5, 0, 2.5 / 6.5, 12 / 16, 0.5 / 4.5, 0, 1 / 5, 2 / 6, 0, 0, usual]
    at_home = [6 / 10, 0, 0, 0, 6 / 10, 12 / 16, 0, 0, 0, 1 / 5, 1, 0, usual]
    assert table[:, 6:] == pytest.approx(np.array([at_the_edge, at_home]), abs=1e-6)


class InTurn:
    """With Stable-Baselines3's signature. Its memory is a count, by which it takes the nodes on offer in turn."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False, action_masks=None):
        assert episode_start.tolist() == [state is None]
        count = 0 if state is None else state + 1
        offered = np.flatnonzero(action_masks)
        return offered[count % len(offered)], count


def test_a_model_gets_the_mask_and_keeps_its_memory_for_one_run():
    world = {"helpers": 3, "rate": 5, "nodes": {"helper-2": {"capacity": 0}}}
    policy = AgentPolicy(InTurn(), make(scenario=world).unwrapped.nodes)
    for out in ("first", "second"):
        toof.simulate(world, policy=policy, tasks=4, out=out)
        assert toof.read_tasks(out)["node"] == ["helper-1", "helper-3", "local", "helper-1"]


@pytest.mark.parametrize(("shared", "nodes"), [(False, "hhllhh"), (True, "hlhlhl")])
def test_each_device_has_a_memory_of_its_own_unless_it_is_shared(shared, nodes):
    policy = AgentPolicy(InTurn(), ["helper-1", "local"], shared_memory=shared)
    with warnings.catch_warnings(action="ignore"):
        toof.simulate({"devices": 2, "helpers": 1, "rate": 1}, policy=policy, tasks=6, out="run")
    assert "".join(node[0] for node in toof.read_tasks("run")["node"]) == nodes


def test_other_nodes_or_another_observation_than_the_agent_had_are_named():
    policy = AgentPolicy(quick_and_free, make(scenario={"helpers": 2}).unwrapped.nodes)
    with pytest.warns(toof.ToofWarning, match="not trained with helper-3, so it sends nothing there"):
        assert "helper-3" not in toof.simulate({"helpers": 3, "rate": 5}, policy=policy, tasks=20)["share"]
    with pytest.warns(toof.ToofWarning, match="trained with helper-2, which this scenario lacks"):
        toof.simulate({"helpers": 1, "rate": 5}, policy=policy, tasks=20)
    with pytest.warns(toof.ToofWarning, match="not trained with guest"):
        policy.choose(["guest", "local"], np.zeros((2, 5)))
    model, env = InTurn(), make(observation="context")
    model.observation_space = env.observation_space
    with pytest.raises(toof.ToofError, match="takes 190 numbers, but gets 60"):
        toof.simulate(policy=AgentPolicy(model, env.unwrapped.nodes))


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


ONE_PLACE = {"edge": {"cpu_ghz": 1, "load": 0, "capacity": 1, "link_mbps": 100}, "local": {"capacity": 0}}
SLOW_TASKS = {"size_kb": 250, "complexity": 1000}


@pytest.mark.filterwarnings("ignore::toof.ToofWarning")
@pytest.mark.parametrize("engine", ["direct", "protocol"])
@pytest.mark.parametrize(
    "keys",
    [
        {"workload": SLOW_TASKS | {"deadline_s": {"choice": [0.5, 1]}, "late": "drop"}},
        {"backlog": 2},
        {"timeout_s": 3, "events": [{"at": 1, "node": "edge", "offline": True}]},
        {"max_offers": 1, "events": [{"at": 1, "for": 1, "node": "edge", "offline": True}]},
    ],
    ids=["deadline", "backlog", "timeout", "offers"],
)
def test_a_reward_function_sees_every_lost_task_once(keys, engine):
    world, seen = {"rate": 100, "uplink": "queued", "workload": SLOW_TASKS, "nodes": ONE_PLACE} | keys, []
    env = make(scenario=world, tasks=10, reward=lambda outcome: seen.append(outcome) or 0, engine=engine)
    episode(env, quick_and_free, seed=1)
    assert sorted(each.task for each in seen if each.outcome != "withdrawn") == list(range(1, 11))
    assert Counter(each.cause for each in seen if each.outcome == "failed") == env.unwrapped.summary()["lost_by_cause"]
    assert any(each.node == "" and each.size_kb == 250 for each in seen)


@pytest.mark.filterwarnings("ignore::toof.ToofWarning")
@pytest.mark.parametrize("engine", ["direct", "protocol"])
@pytest.mark.parametrize("uplink", ["free", "queued"])
def test_happy_rewards_add_up_to_the_summary_even_if_offers_are_withdrawn(uplink, engine):
    events = [{"at": at / 2, "for": 0.2, "node": "helper-*", "offline": True} for at in range(1, 8)]
    world = {"rate": 150, "uplink": uplink, "events": events, "workload": {"deadline_s": 0.3, "late": "drop"}}
    env = make(scenario=world, tasks=600, engine=engine)
    rewards = episode(env, lambda observation, mask: mask.argmax(), seed=2)
    toof.simulate(world, tasks=600, seed=2, policy=lambda nodes, features: 0, out="run")
    assert sum(rewards) == sum(filter(None, toof.read_tasks("run")["happy"])) and min(rewards) < 0


def test_a_masked_action_goes_to_the_next_node_on_offer():
    env = make(scenario={"helpers": 2, "nodes": {"helper-1": {"capacity": 0}}})
    env.reset(seed=0)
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


def test_a_subclass_of_the_agent_policy_gets_its_saved_state():
    class Fixed(AgentPolicy):
        def __init__(self, action):
            super().__init__(lambda seen, mask: self.action, ["helper-1", "helper-2", "local"])
            self.action = action

        def state(self):
            return self.action

        def restore(self, state):
            self.action = state

    world = {"helpers": 2, "rate": 1, "tasks": 5}
    toof.simulate(world, policy=Fixed(1), save_policy="state.json")
    assert toof.simulate(world, policy=Fixed(0), start_from="state.json")["share"].get("helper-2") == 1
