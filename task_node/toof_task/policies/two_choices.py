"""The power of two choices, as in Envoy's "least request" balancer."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_task.policies.context import Context, require_context
from toof_task.policies.uniform import Uniform


class TwoChoices(Uniform):
    """Chooses, of two random nodes, the one with fewer of this device's tasks in flight."""

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        in_flight = require_context(context).in_flight
        return min(self._two_of(len(nodes)), key=lambda row: in_flight[row])

    def _two_of(self, rows: int) -> tuple[int, int]:
        """Two different random rows, or the same row twice if there is only one."""
        first = int(self._draws.next() * rows)
        return first, (first + 1 + int(self._draws.next() * (rows - 1))) % rows
