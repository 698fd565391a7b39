"""The baseline that never offloads."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.uniform import Uniform


class AllLocal(Uniform):
    """The device itself. If that has no room, a helper at random."""

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        return nodes.index(LOCAL) if LOCAL in nodes else super().choose(nodes, features)
