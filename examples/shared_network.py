"""Trains one small network, which all the devices of `phones` share. It needs `pip install torch pettingzoo`.

python examples/shared_network.py                               # writes shared_network.pt
toof up phones --policy examples/shared_network.py:Trained      # then runs it live

The network scores one node at a time, by the latency that it expects there. So every decision is one sample: what the
device saw of the node that it chose, and how long that very task then took.
"""

from pathlib import Path

import torch
from torch import nn

import toof
from toof.gym import AgentPolicy, aec_env

BASELINES = ["fastest", "scd", "expected-delay", "random"]
DROPPED_S = 2.0  # What a dropped task counts as.
NOISE_S = 0.02  # Devices that all took the very best score would herd.

torch.set_num_threads(1)
env = aec_env("phones", tasks=3000, reward=lambda outcome: -(outcome.latency_s or DROPPED_S), observation="context")
WIDTH = env.observation_space("device-1")["observation"].shape[0] // len(env.nodes)


def make_network():
    return nn.Sequential(nn.Linear(WIDTH, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))


@torch.no_grad()
def act(network, observation, mask, noise_s=NOISE_S):
    """Draws a node, the quicker the likelier."""
    expected_s = network(torch.from_numpy(observation).reshape(-1, WIDTH))
    expected_s[torch.from_numpy(mask == 0)] = torch.inf
    return int(torch.multinomial(torch.softmax(-expected_s / noise_s, 0), 1))


def play(network, seed, noise_s):
    """One episode. For each task: the row of the node that it went to, and its latency."""
    env.reset(seed=seed)
    chosen, samples = {}, []
    for _ in env.agent_iter():
        seen, _, _, truncated, info = env.last()
        # A reward comes some turns late, and names the task that earned it.
        samples += [(chosen.pop(task), -reward) for task, reward in info["earned"]]
        action = None if truncated else act(network, seen["observation"], seen["action_mask"], noise_s)
        if not truncated:
            chosen[info["task"]] = torch.from_numpy(seen["observation"]).reshape(-1, WIDTH)[action]
        env.step(action)
    return samples


def train(episodes=16):
    torch.manual_seed(0)
    network, samples = make_network(), []
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    for episode in range(episodes):
        samples = samples[-15_000:] + play(network, seed=episode, noise_s=max(NOISE_S, 0.3 * 0.7**episode))
        rows, latencies_s = torch.stack([row for row, _ in samples]), torch.tensor([each for _, each in samples])
        for batch in torch.randint(len(samples), (600, 256)):
            optimiser.zero_grad()
            nn.functional.mse_loss(network(rows[batch]), latencies_s[batch]).backward()
            optimiser.step()
        print(f"episode {episode}: {1000 * env.summary()['mean_latency_s']:.0f} ms")
    torch.save(network.state_dict(), "shared_network.pt")


class Trained(AgentPolicy):
    def __init__(self, weights="shared_network.pt"):
        network = make_network()
        network.load_state_dict(torch.load(weights))
        super().__init__(lambda observation, mask: act(network, observation, mask), env.nodes, "context")


if __name__ == "__main__":
    train()
    policies = [f"{__file__}:Trained", *BASELINES]
    for label, result in toof.compare("phones", policies=policies, seed=1000, seeds=4, tasks=5000)["policies"].items():
        latency_ms, on_time = 1000 * result["mean_latency_s"], 100 * result["on_time_rate"]
        print(f"{Path(label).name:26}{latency_ms:4.0f} ms, {on_time:.1f} % on time")
