"""A decision as a step of its own: the core asks a question, and is told a row."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.features import NAMES, NODE_NAMES, TASK_NAMES, Scaler
from toof_shared.model.scenario import Features
from toof_shared.protocol.entries import Decision
from toof_task.candidates import Candidate, Lineup
from toof_task.ledger import OpenTask
from toof_task.policies.context import Context


@dataclass(slots=True)
class Question:
    """This task needs a choice among these candidates. It stands until the core hears anything else."""

    time_s: float
    task: OpenTask
    candidates: Lineup
    table: bytes  # Their features, as a decision holds them.

    def features(self) -> Array:
        """A row for each candidate. It is a copy, so a policy cannot alter what is recorded."""
        return np.ndarray((len(self.candidates.names), len(NAMES)), FLOAT, bytearray(self.table))

    def context(self) -> Context:
        """The same, and more, in plain units."""
        arrival = self.task.arrival
        rows = [(node.queue_length, node.status.cpu_ghz, node.status.cqi) for node in self.candidates.members]
        queue_length, cpu_ghz, cqi = np.array(rows, FLOAT).T
        return Context(
            now_s=self.time_s,
            task=arrival.task,
            size_kb=arrival.size_kb,
            complexity=arrival.complexity,
            feature_names=NAMES,
            queue_length=queue_length,
            cpu_ghz=cpu_ghz,
            cqi=cqi,
        )

    def decision(self, row: int, *, scores: bytes, policy: str, lockstep: bool) -> Decision:
        """The journal's entry for this answer."""
        chosen = self.candidates.members[row]
        return Decision(
            time_s=self.time_s,
            task=self.task.arrival.task,
            attempt=self.task.attempts + 1,
            node=chosen.name,
            boot=chosen.status.boot,
            policy=policy,
            queue_length=chosen.queue_length,
            cpu_ghz=chosen.status.cpu_ghz,
            cqi=chosen.status.cqi,
            stale_s=0.0 if lockstep else self.time_s - chosen.heard_s,
            nodes=self.candidates.names,
            models=self.candidates.models,
            features=self.table,
            scores=scores,
            cores=chosen.status.cores,
        )


class Questions:
    """Puts the questions. A node's features are scaled once for each change, not once for each task."""

    def __init__(self, spec: Features) -> None:
        self._of_task = _packer(spec, TASK_NAMES)
        self._of_node = lru_cache(maxsize=4096)(_packer(spec, NODE_NAMES))  # Nodes keep coming back to the same values.

    def ask(self, task: OpenTask, free: Lineup, now: float) -> Question:
        """The node that let the task down last is left out, unless it is the only one."""
        if task.avoid and free.names != [task.avoid]:
            free = free.without([task.avoid])
        of_task = self._of_task(task.arrival.size_kb, task.arrival.complexity)
        # Each row is the task's part and then a node's.
        table = of_task + of_task.join([node.features or self._refresh(node) for node in free.members])
        return Question(now, task, free, table)

    def _refresh(self, node: Candidate) -> bytes:
        node.features = self._of_node(node.queue_length, node.status.cpu_ghz, node.status.cqi)
        return node.features


def _packer(spec: Features, names: Sequence[str]) -> Callable[..., bytes]:
    """From these features in their own units to their part of a row."""
    scale, pack = Scaler(spec, names).scale, struct.Struct(f"<{len(names)}d").pack
    return lambda *raw: pack(*scale(raw))
