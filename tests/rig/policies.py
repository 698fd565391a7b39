"""Inputs and small worlds for tests that call a policy directly."""

import math

import numpy as np

import toof

BETA = 1 / (2 * (1 + math.e))
RADIUS = 4


def world(rng, nodes, width, alike):
    weights = alike * rng.normal(size=width) + (1 - alike) * rng.normal(size=(nodes, width))
    return RADIUS * weights / np.linalg.norm(weights, axis=1, keepdims=True)


def play(policy, weights, rng, tasks):
    """Mean regret."""
    names, regret = [f"n{row}" for row in range(len(weights))], 0
    for _ in range(tasks):
        x = rng.uniform(-1, 1, weights.shape) / np.sqrt(weights.shape[1])
        truth, row = (weights * x).sum(axis=1), policy.choose(names, x)
        policy.learn(names[row], x[row], happy=rng.random() < 1 / (1 + np.exp(-truth[row])))
        regret += truth.max() - truth[row]
    return regret / tasks


class Notes:
    def __init__(self):
        self.contexts, self.outcomes = [], []

    def choose(self, nodes, features, context):
        self.contexts.append(context)
        return 0

    def observe(self, outcome):
        self.outcomes.append(outcome)


def told(name, outcomes, **options):
    policy = toof.make_policy(name, **options)
    for node, response_s, service_s in outcomes:
        policy.observe(toof.Outcome(0, 1, node, "done", response_s, 1e7, 1, service_s=service_s))
    return policy


def context(nodes=2, **keys):
    """A task of 10 KB takes 0.1 s at 1 GHz. What nodes have may be one value for all, or one for each."""
    columns = {"queue_length": 0, "cpu_ghz": 1, "cqi": 9, "cores": 1, "in_flight": 0, "age_s": 0, "transfer_s": 0}
    columns |= {name: keys.pop(name) for name in [*columns, "refresh_s"] if name in keys}
    arrays = {name: np.broadcast_to(value, nodes).astype(float) for name, value in columns.items()}
    facts = {"now_s": 0, "task": 1, "size_kb": 10, "complexity": 1250, "deadline_s": None} | keys
    return toof.Context(feature_names=(), extras={}, **arrays, **facts)


def chosen(policy, now_s=0, crowd=None, **columns):
    return "ab"[policy.choose(["a", "b"], None, context(now_s=now_s, size_kb=1, **columns, **crowd or {}))]
