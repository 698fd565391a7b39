"""The environments under real libraries, each for a few hundred steps, and the example that converges."""

import json
import subprocess
import sys
from collections import Counter

import gymnasium
import numpy as np
import pytest

import toof
from rig import ROOT
from rig import toof as cli
from toof.gym import AgentPolicy, aec_env, parallel_env

# Some nodes are full at times, so masks matter. An episode has under a hundred steps, so several of them end.
WORLD = {"devices": 4, "helpers": 2, "rate": 5, "workload": {"arrivals": {"slot_s": 0.1}, "complexity": 5000}}
WORLD["defaults"] = {"capacity": 2}
KEYS = {"scenario": WORLD, "tasks": 80, "reward": "latency", "observation": "context"}
WIDTH, NODES = 3 * 19, 3

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def torch():
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)
    return torch


def weights_of(module):
    return [each.detach().clone() for each in module.parameters()]


def has_learned(module, before):
    after = weights_of(module)
    return all(each.isfinite().all() for each in after) and any(
        (a != b).any() for a, b in zip(after, before, strict=True)
    )


def tianshou_dqn():
    from tianshou.algorithm import DQN
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.algorithm.optim import AdamOptimizerFactory
    from tianshou.utils.net.common import Net

    model = Net(state_shape=WIDTH, action_shape=NODES, hidden_sizes=[16])
    policy = DiscreteQLearningPolicy(model=model, action_space=gymnasium.spaces.Discrete(NODES), eps_training=0.3)
    return DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3))


def tianshou_train(algorithm, make_env):
    from tianshou.data import Collector, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.trainer import OffPolicyTrainerParams

    envs = DummyVectorEnv([make_env] * 2)
    envs.seed(1)
    collector = Collector(algorithm, envs, VectorReplayBuffer(1000, 2), exploration_noise=True)
    steps = {"max_epochs": 1, "epoch_num_steps": 400, "collection_step_num_env_steps": 50, "batch_size": 32}
    params = OffPolicyTrainerParams(training_collector=collector, show_progress=False, verbose=False, **steps)
    algorithm.run_training(params)
    assert collector.collect_step >= 400 and collector.collect_episode >= 2


def test_tianshou_trains_in_offload_v1():
    algorithm = tianshou_dqn()
    before = weights_of(algorithm.policy)
    tianshou_train(algorithm, lambda: gymnasium.make("toof.gym:Offload-v1", **KEYS))
    assert has_learned(algorithm.policy, before)


def test_tianshou_runs_in_aec_env_with_plain_info():
    from tianshou.algorithm import MultiAgentOffPolicyAlgorithm
    from tianshou.env import PettingZooEnv

    def make_env():
        return PettingZooEnv(aec_env(**KEYS, plain_info=True))

    each = [tianshou_dqn() for _ in range(4)]
    before = weights_of(each[0].policy)
    tianshou_train(MultiAgentOffPolicyAlgorithm(algorithms=each, env=make_env()), make_env)
    assert has_learned(each[0].policy, before)


def test_tianshou_trains_in_parallel_env_with_a_buffer_for_each_device():
    """Tianshou has no collector for a parallel environment, so this is the loop that the manual describes."""
    from tianshou.data import Batch, VectorReplayBuffer
    from tianshou.utils.torch_utils import policy_within_training_step

    env, algorithm, buffer = parallel_env(**KEYS | {"tasks": 300}), tianshou_dqn(), VectorReplayBuffer(4000, 4)
    before = weights_of(algorithm.policy)

    def stacked(by_device):
        return np.array(list(by_device.values()))

    obs = stacked(env.reset(seed=1)[0])
    while env.agents:
        act = algorithm.policy(Batch(obs=obs, info=Batch())).act
        obs_next, rew, terminated, truncated, _ = map(stacked, env.step(dict(zip(env.agents, act, strict=True))))
        buffer.add(Batch(obs=obs, act=act, rew=rew, terminated=terminated, truncated=truncated, obs_next=obs_next))
        with policy_within_training_step(algorithm.policy):
            algorithm.update(buffer, sample_size=16)
        obs = obs_next
    summary = env.summary()
    done = summary["outcomes"]["done"]
    assert buffer.rew.sum() == pytest.approx(-done * summary["mean_latency_s"] - 120 * (300 - done))
    assert has_learned(algorithm.policy, before)


@pytest.mark.parametrize(
    "make_env", [parallel_env, lambda **keys: aec_env(**keys, plain_info=True)], ids=["parallel", "aec"]
)
def test_torchrl_accepts_the_environment_and_gets_every_reward(make_env):
    from torchrl.envs import PettingZooWrapper, check_env_specs

    inner = make_env(**KEYS)
    env = PettingZooWrapper(inner, use_mask=True, return_state=True, seed=1, done_on_any=False)
    check_env_specs(env)
    rollout, summary = env.rollout(500), inner.summary()
    assert rollout["next", "done"][-1].item()
    total = sum(rollout["next", group, "reward"].sum().item() for group in env.group_map)
    assert summary["outcomes"] == {"done": 80} and total == pytest.approx(-80 * summary["mean_latency_s"], rel=1e-4)


def test_torchrl_accepts_offload_v1():
    from torchrl.envs import GymWrapper, check_env_specs

    inner = gymnasium.make("toof.gym:Offload-v1", **KEYS)
    env = GymWrapper(inner)
    env.set_seed(1)
    check_env_specs(env)
    rollout = env.rollout(500)
    assert rollout["next", "truncated"][-1].item() and inner.unwrapped.summary()["tasks"] == 80


def test_torchrl_trains_mappo_with_masks_and_a_central_critic(torch):
    from tensordict.nn import TensorDictModule
    from torchrl.envs import PettingZooWrapper
    from torchrl.modules import MaskedCategorical, ProbabilisticActor
    from torchrl.objectives import ClipPPOLoss, ValueEstimators

    inner = parallel_env(**KEYS)
    env = PettingZooWrapper(inner, group_map={"all": inner.possible_agents}, use_mask=True, return_state=True, seed=1)
    actor = ProbabilisticActor(
        TensorDictModule(torch.nn.Linear(WIDTH, NODES), [("all", "observation")], [("all", "logits")]),
        in_keys={"logits": ("all", "logits"), "mask": ("all", "action_mask")},
        out_keys=[env.action_key],
        distribution_class=MaskedCategorical,
        return_log_prob=True,
    )
    values = torch.nn.Sequential(torch.nn.Linear(inner.state_space.shape[0], 4), torch.nn.Unflatten(-1, (4, 1)))
    loss = ClipPPOLoss(actor, TensorDictModule(values, ["state"], [("all", "value")]))
    ends = {key: ("all", key) for key in ("done", "terminated", "value")}
    loss.set_keys(reward=env.reward_key, action=env.action_key, **ends)
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.9, lmbda=0.9)
    optimiser, before = torch.optim.Adam(loss.parameters()), [weights_of(actor), weights_of(values)]
    for _ in range(3):
        with torch.no_grad():
            batch = loss.value_estimator(env.rollout(100, actor, break_when_any_done=False))
        assert batch["all", "action_mask"].gather(-1, batch[env.action_key][..., None]).all()
        parts = loss(batch)
        optimiser.zero_grad()
        (parts["loss_objective"] + parts["loss_critic"]).backward()
        optimiser.step()
    assert has_learned(actor, before[0]) and has_learned(values, before[1])


def test_stable_baselines3_trains_through_supersuit_and_its_model_is_a_policy():
    import supersuit
    from stable_baselines3 import PPO

    env = parallel_env(**KEYS)
    env.reset(seed=1)
    devices = supersuit.pettingzoo_env_to_vec_env_v1(env)
    model = PPO("MlpPolicy", supersuit.concat_vec_envs_v1(devices, 2, base_class="stable_baselines3"), n_steps=64)
    before = weights_of(model.policy)
    assert has_learned(model.learn(1000).policy, before)

    observations, _ = env.reset(seed=2)
    while env.agents:
        observations, *_ = env.step(
            {each: model.predict(seen, deterministic=True)[0] for each, seen in observations.items()}
        )
    summary = toof.simulate(WORLD, tasks=80, seed=2, policy=AgentPolicy(model, env.nodes, "context"))
    assert env.summary() == summary | {"policy": "agent"}


def test_maskable_ppo_trains_in_offload_v1_and_never_takes_a_masked_action():
    from sb3_contrib import MaskablePPO

    masked = Counter()

    def count(training, _):
        masked.update(info["masked"] for info in training["infos"])
        return True

    model = MaskablePPO("MlpPolicy", gymnasium.make("toof.gym:Offload-v1", **KEYS), n_steps=128, seed=1)
    before = weights_of(model.policy)
    assert has_learned(model.learn(384, callback=count).policy, before) and masked == {False: 384}


@pytest.mark.timeout(1500)
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_ppo_example_converges_and_runs_live(seed):
    example = ROOT / "examples/ppo.py"
    printed = subprocess.check_output([sys.executable, example, str(seed)], text=True)
    print(printed)
    table = {words[0]: (float(words[1]), float(words[3])) for words in map(str.split, printed.splitlines()[-5:])}
    latency_ms, on_time = table["ppo.py:Trained"]
    for rival in ("random", "expected-delay"):
        assert latency_ms < table[rival][0] and on_time > table[rival][1]
    flags = ["--policy", f"{example}:Trained", "--tasks", 600, "--seed", 1000, "--port", 0, "--json"]
    live = json.loads(cli("up", ROOT / "examples/slots.yaml", *flags, "--clock", "lockstep").stdout)
    simulated = toof.simulate(ROOT / "examples/slots.yaml", policy=f"{example}:Trained", tasks=600, seed=1000)
    assert live == simulated | {"engine": "protocol"}
    assert len(json.loads(cli("up", ROOT / "examples/slots.yaml", *flags).stdout)["share"]) > 1
