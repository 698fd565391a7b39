"""The power of two choices, as in the supermarket model."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_task.policies.context import Context, require_context
from toof_task.policies.two_choices import TwoChoices


class TwoShortest(TwoChoices):
    """Chooses, of two random nodes, the one that reports the shorter queue."""

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        queue_length = require_context(context).queue_length
        return min(self._two_of(len(nodes)), key=lambda row: queue_length[row])
