"""The baseline that always offloads."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.uniform import Uniform


class AllRemote(Uniform):
    """Chooses a random helper, or the device itself if no helper has room."""

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        rows = [row for row, node in enumerate(nodes) if node != LOCAL]
        return rows[int(self._draws.next() * len(rows))] if rows else 0
