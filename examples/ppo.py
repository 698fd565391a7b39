"""Trains MaskablePPO on `ppo.yaml`, and sets it beside the baselines. It needs `pip install sb3-contrib`.

python examples/ppo.py                                                    # writes ppo.zip
toof up examples/ppo.yaml --policy examples/ppo.py:Trained --seed 1000    # then runs it live
"""

from pathlib import Path

import gymnasium
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import toof
from toof.gym import AgentPolicy

SCENARIO = Path(__file__).with_name("ppo.yaml")
BASELINES = ["fastest", "expected-delay", "c3", "shortest-queue", "toof", "random"]


def make_env():
    return gymnasium.make("toof.gym:Offload-v0", scenario=SCENARIO, tasks=1000, reward="latency", observation="context")


class Trained(AgentPolicy):
    def __init__(self, model="ppo.zip"):
        super().__init__(MaskablePPO.load(model, device="cpu"), make_env().unwrapped.nodes, "context")


def train(steps=100_000):
    torch.set_num_threads(1)
    envs = VecNormalize(DummyVecEnv([make_env] * 8), norm_obs=False, gamma=0.9)
    model = MaskablePPO("MlpPolicy", envs, n_steps=256, batch_size=256, gamma=0.9, learning_rate=1e-3, seed=0)
    model.learn(steps).save("ppo.zip")


if __name__ == "__main__":
    train()
    policies = [f"{__file__}:Trained", *BASELINES]
    for label, result in toof.compare(SCENARIO, policies=policies, seed=1000, seeds=4)["policies"].items():
        print(
            f"{Path(label).name:16}{1000 * result['mean_latency_s']:5.0f} ms, p95 {1000 * result['latency_p95_s']:.0f}"
        )
