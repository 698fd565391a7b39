"""The baseline that always offloads."""

from collections.abc import Sequence

from toof_shared.scenario.fields import LOCAL
from toof_task.policies.base import Restricted
from toof_task.policies.uniform import Uniform


class AllRemote(Uniform, Restricted):
    """Chooses a random helper. Only a user's code can call `choose` without one, and then gets the device itself."""

    def uses(self, node: str) -> bool:
        return node != LOCAL

    def choose_among(self, nodes: Sequence[str]) -> int:
        rows = [row for row, node in enumerate(nodes) if node != LOCAL]
        return rows[int(self._draws.next() * len(rows))] if rows else 0
