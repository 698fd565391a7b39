"""Trains one PPO network for all the phones of `slots.yaml`. It needs `pip install stable-baselines3 supersuit`.

python examples/ppo.py [SEED]                                    # writes ppo.zip
toof up examples/slots.yaml --policy examples/ppo.py:Trained     # then runs it live

SuperSuit shows each phone to Stable-Baselines3 as an environment of its own, so all the phones share the network.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np
import supersuit
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import toof
from toof.gym import AgentPolicy, parallel_env

SCENARIO = Path(__file__).with_name("slots.yaml")
BASELINES = ["fastest", "scd", "expected-delay", "random"]
DROPPED_S = 2.0  # What a dropped task counts as.
ROUNDS, STEPS_A_ROUND = 10, 102_400  # A step is one slot of one phone.

torch.set_num_threads(1)
env = parallel_env(
    SCENARIO, tasks=3000, reward=lambda outcome: -(outcome.latency_s or DROPPED_S), observation="context"
)
load = cache(PPO.load)


class Trained(AgentPolicy):
    """It draws its action, as it did in training. Phones that all took the likeliest one would crowd one server."""

    def __init__(self, seed=0, model="ppo.zip"):
        network = load(model, device="cpu").policy if isinstance(model, str) else model.policy
        random = np.random.default_rng(seed)

        @torch.no_grad()
        def act(observation, mask):
            logits = network.get_distribution(torch.from_numpy(observation[None])).distribution.logits[0].numpy()
            return np.where(mask, logits + random.gumbel(size=len(mask)), -np.inf).argmax()

        super().__init__(act, env.nodes, "context")


def train(seed):
    # SuperSuit cannot pass on a seed, so PPO gets none. This one seeds all the episodes that follow.
    set_random_seed(seed)
    env.reset(seed=seed)
    phones = supersuit.concat_vec_envs_v1(
        supersuit.pettingzoo_env_to_vec_env_v1(env), 1, base_class="stable_baselines3"
    )
    # A task ends within ten slots, so later rewards say little about an action.
    model = PPO(
        "MlpPolicy", phones, n_steps=256, batch_size=800, n_epochs=5, gamma=0.9, learning_rate=1e-3, device="cpu"
    )
    for number in range(ROUNDS + 1):
        if number:
            model.learn(STEPS_A_ROUND, reset_num_timesteps=False)
        summary = toof.simulate(SCENARIO, policy=Trained(model=model), seed=500, tasks=5000)
        print(f"{model.num_timesteps:>9} steps: {figures(summary)}", flush=True)
    model.save("ppo.zip")


def figures(summary):
    return f"{1000 * summary['mean_latency_s']:4.0f} ms, {100 * summary['on_time_rate']:.1f} % on time"


if __name__ == "__main__":
    train(seed=int(sys.argv[1]) if sys.argv[1:] else 0)
    policies = [f"{__file__}:Trained", *BASELINES]
    for label, result in toof.compare(SCENARIO, policies=policies, seed=1000, seeds=4, tasks=5000)["policies"].items():
        print(f"{Path(label).name:16}{figures(result)}")
