"""It learns into its class, and into itself."""

from typing import ClassVar


class Table:
    tries: ClassVar = {}

    def __init__(self):
        self.seen = 0

    def choose(self, nodes, features):
        return self.seen % len(nodes)

    def learn(self, node, features, happy):
        self.seen += 1
        self.tries[node] = self.tries.get(node, 0) + 1
