"""The baseline that never offloads."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.uniform import Uniform


class AllLocal(Uniform):
    """Chooses the device itself, or a random helper if the device has no room."""

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        return nodes.index(LOCAL) if LOCAL in nodes else super().choose(nodes, features)
