"""Nodes that have stopped sending statuses."""

import math
from collections.abc import Sequence

from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import node_order
from toof_task.protocol.candidates import Candidate, Candidates


class Silence:
    """A status only ever puts a silence off, so the tables need not be read again before `none_before_s`."""

    def __init__(self, tables: Sequence[Candidates]) -> None:
        self.none_before_s = -math.inf
        self._tables = tables

    def first_s(self) -> float:
        """When a node will next count as silent."""
        first_s = min((node.silent_s for _, node in self._nodes()), default=math.inf)
        self.none_before_s = first_s if first_s < math.inf else -math.inf
        return first_s

    def first(self) -> tuple[Candidates, str]:
        """That node's table and name."""
        table, node = min(self._nodes(), key=lambda each: (each[1].silent_s, node_order(each[1].name)))
        return table, node.name

    def excuse(self, seconds: float, now: float) -> None:
        """Leaves out of every node's silence a time in which no one was listening."""
        for _, node in self._nodes():
            node.silent_s = min(node.silent_s + seconds, now + SILENT_S)

    def _nodes(self) -> list[tuple[Candidates, Candidate]]:
        return [(table, node) for table in self._tables for node in table.known.values()]
