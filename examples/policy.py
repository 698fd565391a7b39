"""A policy of your own: `toof compare --policies toof,examples/policy.py:EpsilonGreedy`."""

import numpy as np


class EpsilonGreedy:
    """One logistic model for all nodes, and now and then a node at random."""

    def __init__(self, seed=0, epsilon=0.05, step=0.3):
        self.random = np.random.default_rng(seed)
        self.epsilon, self.step = epsilon, step
        self.w = np.zeros(5)

    def choose(self, nodes, features):
        """`features` has a row for each name in `nodes`. Returns the number of a row."""
        if self.random.random() < self.epsilon:
            return self.random.integers(len(nodes))
        return np.argmax(features @ self.w)

    def learn(self, node, features, happy):
        """`features` is the row that was chosen."""
        self.w += self.step * (happy - 1 / (1 + np.exp(-features @ self.w))) * features
