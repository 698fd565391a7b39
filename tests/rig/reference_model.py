"""The scenarios `demo` and `paper` in NumPy, after the paper and the manual. It uses none of TOOF's code.

It draws nothing itself: all random inputs are given. It plays many runs at once, one for each seed.
"""

from typing import NamedTuple

import numpy as np

NODES, FEATURES, CAPACITY = 10, 5, 8
BETA, C = 1 / (2 * (1 + np.e)), 0.01


class Setting(NamedTuple):
    rate: float
    radius: float
    centred: bool
    longest_queue: int  # The top of that feature's range.


SETTINGS = {"demo": Setting(50, 4, True, 8), "paper": Setting(20, 1, False, 10)}


class Inputs(NamedTuple):
    """What no policy can change. The comments give each array's axes."""

    weights: np.ndarray  # Run, node, feature.
    size_kb: np.ndarray  # Run, task.
    complexity: np.ndarray  # Run, task.
    cpu_ghz: np.ndarray  # Run, node, task.
    cqi: np.ndarray  # Run, node, task.
    coins: np.ndarray  # Run, node, task. A node is happy if this uniform number is below the logit's chance.
    queue_length: np.ndarray | None = None  # Run, node, task. `paper` draws this feature and has no real queues.
    background_s: np.ndarray | None = None  # Run, node, background task. The last time is after the end of the run.
    background_cycles: np.ndarray | None = None  # Run, node, background task.


class Queues:
    """Each node has one core of a fixed speed, and a FIFO queue that also takes the node's background tasks."""

    def __init__(self, inputs):
        self.inputs, self.hz = inputs, 1e9 * inputs.cpu_ghz[:, :, 0]
        self.ends_s = np.zeros((CAPACITY, *self.hz.shape))  # When each place in a queue becomes free.
        self.arrived = np.zeros(self.hz.shape, dtype=int)
        self.next_s = inputs.background_s[:, :, 0].copy()

    def lengths(self, now_s):
        while (due := np.nonzero(self.next_s <= now_s))[0].size:
            self.add(due, self.next_s[due], self.inputs.background_cycles[*due, self.arrived[due]])
            self.arrived[due] += 1
            self.next_s[due] = self.inputs.background_s[*due, self.arrived[due]]
        return (self.ends_s > now_s).sum(axis=0)

    def add(self, nodes, now_s, cycles):
        """A full node drops the task."""
        ends_s = self.ends_s[:, *nodes]
        first_s, end_s = ends_s.min(axis=0), np.maximum(now_s, ends_s.max(axis=0)) + cycles / self.hz[nodes]
        self.ends_s[ends_s.argmin(axis=0), *nodes] = np.where(first_s <= now_s, end_s, first_s)


class Learner:
    """The paper's Algorithm 1. Its greedy baseline is the same with a Z that never grows."""

    def __init__(self, runs, radius, z_grows):
        self.radius, self.z_grows = radius, z_grows
        self.w = np.zeros((runs, NODES, FEATURES))
        self.z_inverse = np.tile(np.eye(FEATURES), (runs, NODES, 1, 1))
        self.gamma = np.zeros((runs, NODES))

    def scores(self, x):
        spread = np.vecdot(x, np.einsum("rnij,rnj->rni", self.z_inverse, x))
        return np.vecdot(self.w, x) + np.sqrt(self.gamma * spread)

    def learn(self, chosen, x, happy):
        w, z_inverse, y = self.w[chosen], self.z_inverse[chosen], np.where(happy, 1, -1)
        step = np.einsum("rij,rj->ri", z_inverse, x)
        w += step * (y / (1 + np.exp(y * np.vecdot(w, x))))[:, None]
        outside = np.vecdot(w, w) > self.radius**2
        w[outside] = self.project(w[outside], z_inverse[outside])
        self.w[chosen] = w
        if self.z_grows:
            # The Sherman–Morrison formula for Z + (β/2)·xxᵀ. The determinant grows by the factor `growth`.
            growth = 1 + BETA / 2 * np.vecdot(x, step)
            self.z_inverse[chosen] -= BETA / 2 * step[:, :, None] * step[:, None] / growth[:, None, None]
            self.gamma[chosen] += C * np.log(growth)

    def project(self, v, z_inverse):
        """The ball's nearest point in the Z norm is (I + μZ⁻¹)⁻¹v for some μ > 0, which Newton's method finds."""
        values, vectors = np.linalg.eigh(z_inverse)
        along, mu = np.einsum("rij,ri->rj", vectors, v), np.zeros((len(v), 1))
        for _ in range(8):
            w = along / (1 + mu * values)
            slope = -2 * np.vecdot(w, w * values / (1 + mu * values))
            mu -= ((np.vecdot(w, w) - self.radius**2) / slope)[:, None]
        return np.einsum("rij,rj->ri", vectors, along / (1 + mu * values))


def play(scenario, policy, inputs):
    """Each task's node, bit and regret, in arrays with a row for each run."""
    setting, (run_count, tasks) = SETTINGS[scenario], inputs.size_kb.shape
    runs = np.arange(run_count)
    queues = Queues(inputs) if inputs.queue_length is None else None
    learner = Learner(run_count, setting.radius, policy == "toof") if policy in ("toof", "greedy") else None
    low, high = np.array([(1, 15), (200, 2000), (0, setting.longest_queue), (1, 3), (1, 15)]).T
    last_turn, rows = np.full((run_count, NODES), -1), []
    for task in range(tasks):
        now_s, size_kb, complexity = task / setting.rate, inputs.size_kb[:, task], inputs.complexity[:, task]
        length = queues.lengths(now_s) if queues else inputs.queue_length[:, :, task]
        has_room = length < CAPACITY if queues else True
        cpu_ghz, cqi = inputs.cpu_ghz[:, :, task], inputs.cqi[:, :, task]
        x = np.stack(np.broadcast_arrays(size_kb[:, None], complexity[:, None], length, cpu_ghz, cqi), axis=-1)
        x = (x - low) / (high - low)
        x = (2 * x - 1 if setting.centred else x) / np.sqrt(FEATURES)
        truth = np.where(has_room, np.vecdot(inputs.weights, x), -np.inf)
        if learner:
            scores = np.where(last_turn < 0, np.inf, learner.scores(x))  # It first tries each node once.
        else:
            # Among the shortest queues, the fastest CPU wins.
            scores = {"optimal": truth, "round-robin": -last_turn, "shortest-queue": cpu_ghz / 10 - length}[policy]
        nodes = np.where(has_room, scores, -np.inf).argmax(axis=1)
        chosen = runs, nodes
        happy = inputs.coins[*chosen, task] < 1 / (1 + np.exp(-truth[chosen]))
        rows.append((nodes, happy, truth.max(axis=1) - truth[chosen]))
        last_turn[chosen] = task
        if queues:
            queues.add(chosen, now_s, 8000 * size_kb * complexity)
        if learner:
            learner.learn(chosen, x[chosen], happy)
    return dict(zip(("node", "happy", "regret"), np.transpose(rows, (1, 2, 0)), strict=True))
