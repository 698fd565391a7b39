"""The energy that a node had spent on a task that was dropped.

A task ends at its deadline wherever it is. A node that holds the task drops it at that time too, and sends a result
with the energy so far. If the result arrives first, as on a link with no delay, it ends the task. Otherwise it is a
late *energy report*, which only completes the record: the policy has already observed the outcome. The same holds
for a task that times out.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

from toof_shared.protocol.entries import LateEnergy, TaskEnd
from toof_shared.protocol.messages import Result
from toof_shared.protocol.timings import ENERGY_REPORT_S, LATE_S
from toof_task.journal.open_task import OpenTask
from toof_task.model.endings import EndRules
from toof_task.protocol.offers import energies_j


class PendingEnergyReport(NamedTuple):
    """A task that was dropped while its offer was out."""

    device: str
    node: str
    attempt: int
    left_s: float  # The time until the drop, as stated in the offer.
    sending_j: float | None
    outcome: TaskEnd

    def late_energy(self, rules: EndRules, result: Result, now: float) -> LateEnergy:
        energy_j, device_energy_j = energies_j(rules, self.sending_j, result)
        is_counted = self.outcome.device_energy_j is not None
        return LateEnergy(
            time_s=now,
            task=result.task,
            energy_j=energy_j,
            device_energy_j=None if is_counted else device_energy_j,
            device=self.device,
        )

    def was_kept(self, result: Result) -> bool:
        """Whether the node kept the task past its deadline."""
        return result.finished_s - result.queued_s > self.left_s + LATE_S


class PendingEnergyReports:
    """The dropped tasks whose energy may still be reported. A restart forgets them, and their energy stays unknown."""

    def __init__(self) -> None:
        self._pending: OrderedDict[int, PendingEnergyReport] = OrderedDict()  # The oldest first.

    def __bool__(self) -> bool:
        return bool(self._pending)

    def expect(self, task: OpenTask, outcome: TaskEnd) -> None:
        """Call it before `outcome` ends a task whose offer is out."""
        assert task.decision
        left_s = outcome.time_s - task.out_since_s
        self._pending[outcome.task] = PendingEnergyReport(
            task.arrival.device, task.decision.node, task.attempts, left_s, task.sending_j, outcome
        )

    def find(self, task: int, node: str, attempt: int) -> PendingEnergyReport | None:
        pending = self._pending.get(task)
        return pending if pending and (pending.node, pending.attempt) == (node, attempt) else None

    def forget(self, task: int) -> None:
        del self._pending[task]

    def first(self) -> tuple[float, int]:
        """When the wait for the oldest report ends, and its task."""
        if not self._pending:
            return math.inf, 0
        task, pending = next(iter(self._pending.items()))
        return pending.outcome.time_s + ENERGY_REPORT_S, task
