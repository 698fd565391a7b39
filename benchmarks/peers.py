"""Other libraries' contextual bandits as policies. They get the same features and bits as ours."""

import numpy as np


class VowpalWabbit:
    """`--cb_explore_adf`, with weights that are shared by the nodes, each node's own, or the sum of both."""

    def __init__(self, seed=0, weights="both", explore="--epsilon 0.02", rate=0.5, weighted=False):
        """Without importance weights it mostly does better, as the features explain the choice."""
        from vowpalwabbit import Workspace

        terms = {"shared": "", "per-node": "-q nx --ignore_linear x", "both": "-q nx"}[weights]
        self.vw = Workspace(f"--cb_explore_adf --quiet --ignore_linear n {terms} {explore} -l {rate}")
        self.random = np.random.default_rng(seed)
        self.weighted, self.asked = weighted, {}

    def choose(self, nodes, features):
        lines = [
            f"|n {node} |x a:{a:.4f} b:{b:.4f} c:{c:.4f} d:{d:.4f} e:{e:.4f}"
            for node, (a, b, c, d, e) in zip(nodes, features.tolist(), strict=True)
        ]
        chances = self.vw.predict(lines)
        row = min(int(np.searchsorted(np.cumsum(chances), self.random.random())), len(nodes) - 1)
        self.asked[nodes[row]] = lines, row, chances[row]
        return row

    def learn(self, node, features, happy):
        lines, row, chance = self.asked.pop(node)
        lines[row] = f"0:{-1 if happy else 1}:{chance if self.weighted else 1} {lines[row]}"
        self.vw.learn(lines)


class LinUcb:
    """MABWiser's LinUCB, an arm a node. Rewards are ±1, which suits a model with no intercept."""

    def __init__(self, seed=0, alpha=1.0, l2=1.0):
        self.seed, self.alpha, self.l2 = seed, alpha, l2
        self.bandit = None

    def choose(self, nodes, features):
        from mabwiser.mab import MAB, LearningPolicy

        if self.bandit is None:
            self.bandit = MAB(list(nodes), LearningPolicy.LinUCB(self.alpha, self.l2), seed=self.seed % 2**31)
            self.bandit.fit([nodes[0]], [0], np.zeros((1, features.shape[1])))  # It will not predict before a fit.
        for node in set(nodes).difference(self.bandit.arms):
            self.bandit.add_arm(node)
        return int(np.argmax(self.score(nodes, features)))

    def score(self, nodes, features):
        """It scores every arm on each context; a node's own context is its row."""
        scores = self.bandit.predict_expectations(features)
        return [row[node] for node, row in zip(nodes, [scores] if len(nodes) == 1 else scores, strict=True)]

    def learn(self, node, features, happy):
        self.bandit.partial_fit(np.array([node]), np.array([1 if happy else -1]), features[np.newaxis])
