"""The baseline that never offloads."""

from collections.abc import Sequence

from toof_shared.scenario.fields import LOCAL
from toof_task.policies.base import Restricted
from toof_task.policies.uniform import Uniform


class AllLocal(Uniform, Restricted):
    """Chooses the device itself. Only a user's code can call `choose` without it, and then gets a random helper."""

    def uses(self, node: str) -> bool:
        return node == LOCAL

    def choose_among(self, nodes: Sequence[str]) -> int:
        return nodes.index(LOCAL) if LOCAL in nodes else super().choose_among(nodes)
