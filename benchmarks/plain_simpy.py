"""The `demo` scenario as one would write it for a single experiment, with SimPy and NumPy, and rows to a CSV file."""

import csv
import math

import numpy as np
import simpy

NODES, RATE, LOAD, CAPACITY, RADIUS = 10, 50, 0.3, 8, 4
BETA = 1 / (2 * (1 + math.e))
LOW, HIGH = np.array([1, 200, 0, 1, 1]), np.array([15, 2000, 8, 3, 15])


def project(v, z):
    """Onto the ball in the Z norm, by bisection on the multiplier."""
    values, vectors = np.linalg.eigh(z)
    pull = values * (v @ vectors)
    low, high = 0.0, np.linalg.norm(pull) / RADIUS
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(pull / (values + middle)) > RADIUS else (low, middle)
    return vectors @ (pull / (values + high))


def simulate(tasks, path, seed=0):
    """Returns the mean regret."""
    rng, env = np.random.default_rng(seed), simpy.Environment()
    truth = rng.random((NODES, 5)) * [-1, -1, -1, 1, 1]
    truth *= RADIUS / np.linalg.norm(truth, axis=1, keepdims=True)
    cpu, servers = rng.uniform(1, 3, NODES), [simpy.Resource(env) for _ in range(NODES)]
    lengths, regrets = np.zeros(NODES), []

    def serve(node, size, complexity, row=None):
        arrived = env.now
        with servers[node].request() as turn:
            yield turn
            yield env.timeout(8000 * size * complexity / (cpu[node] * 1e9))
        lengths[node] -= 1
        if row:
            writer.writerow([*row, env.now - arrived])

    def own_tasks(node):
        while True:
            yield env.timeout(rng.exponential(8000 * 8 * 1100 / (LOAD * cpu[node] * 1e9)))
            if lengths[node] < CAPACITY:
                lengths[node] += 1
                env.process(serve(node, rng.uniform(1, 15), rng.uniform(200, 2000)))

    def offload():
        w, z = np.zeros((NODES, 5)), np.tile(np.eye(5), (NODES, 1, 1))
        inverse, log_det, cqi = z.copy(), np.zeros(NODES), rng.integers(1, 16, NODES)
        for task in range(tasks):
            size, complexity = rng.uniform(1, 15), rng.uniform(200, 2000)
            cqi = np.clip(cqi + rng.integers(-1, 2, NODES), 1, 15)
            raw = np.column_stack([np.full(NODES, size), np.full(NODES, complexity), lengths, cpu, cqi])
            x = np.clip(2 * (raw - LOW) / (HIGH - LOW) - 1, -1, 1) / math.sqrt(5)
            free = lengths < CAPACITY
            score = (w * x).sum(axis=1) + np.sqrt(0.01 * log_det * np.einsum("ki,kij,kj->k", x, inverse, x))
            node = task if task < NODES else int(np.where(free, score, -np.inf).argmax())
            true_score = (truth * x).sum(axis=1)
            y = 1 if rng.random() < 1 / (1 + math.exp(-true_score[node])) else -1
            v = w[node] + inverse[node] @ x[node] * y / (1 + math.exp(y * w[node] @ x[node]))
            w[node] = v if np.linalg.norm(v) <= RADIUS else project(v, z[node])
            z[node] += BETA / 2 * np.outer(x[node], x[node])
            inverse[node], log_det[node] = np.linalg.inv(z[node]), np.linalg.slogdet(z[node])[1]
            regrets.append(true_score[free].max() - true_score[node])
            lengths[node] += 1
            env.process(serve(node, size, complexity, [task, env.now, node, y, regrets[-1], *raw[node]]))
            yield env.timeout(1 / RATE)

    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        for node in range(NODES):
            env.process(own_tasks(node))
        env.run(env.process(offload()))
    return np.mean(regrets)
