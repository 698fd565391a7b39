"""The power of two choices, as in Envoy's "least request" balancer."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_task.policies.context import Context, require_context
from toof_task.policies.uniform import Uniform


class TwoChoices(Uniform):
    """Of two nodes at random, the one with fewer of our tasks in flight."""

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        in_flight = require_context(context).in_flight
        return min(self._two_of(len(nodes)), key=lambda row: in_flight[row])

    def _two_of(self, rows: int) -> tuple[int, int]:
        """Two different rows, where there are two."""
        first = int(self._draws.next() * rows)
        return first, (first + 1 + int(self._draws.next() * (rows - 1))) % rows
