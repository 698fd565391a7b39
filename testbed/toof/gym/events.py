"""What happens to the tasks during one step, from which the rewards follow."""

from dataclasses import dataclass, field
from typing import NamedTuple

from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.fields import BITS_PER_KB
from toof_task.policies.base import Policy
from toof_task.policies.context import Outcome


class HappyChange(NamedTuple):
    """A change in the number of happy tasks. It is −1 where a happy offer was withdrawn, and so no longer counts."""

    device: str
    task: int
    change: int


class End(NamedTuple):
    """The end of a task, which may never have had an offer."""

    device: str
    task: int
    latency_s: float | None
    on_time: bool | None


@dataclass(slots=True)
class StepEvents:
    bits: list[HappyChange] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)  # Of offers, as a policy would observe them.
    backlog_losses: list[Outcome] = field(default_factory=list)  # Of tasks that were lost while they had no offer.
    ends: list[End] = field(default_factory=list)


class Listener(Policy):
    """Takes the place of the policy, and collects each step's events."""

    def __init__(self) -> None:
        self._events = StepEvents()
        self._happy: set[int] = set()  # The open tasks whose latest bit was happy.
        self._ended_with_offer: set[int] = set()  # From a task's last outcome until its end is reported.

    def take_events(self) -> StepEvents:
        events, self._events = self._events, StepEvents()
        return events

    def observe(self, outcome: Outcome) -> None:
        self._events.outcomes.append(outcome)
        if outcome.outcome != "withdrawn":
            self._ended_with_offer.add(outcome.task)

    def bit_given(self, row: TaskRow) -> None:
        self._events.bits.append(HappyChange(row.device, row.task, bool(row.happy) - (row.task in self._happy)))
        (self._happy.add if row.happy else self._happy.discard)(row.task)

    def task_ended(self, row: TaskRow, now: float) -> None:
        if row.task in self._happy and not row.happy:
            self.bit_given(row)
        self._happy.discard(row.task)
        if row.task in self._ended_with_offer:
            self._ended_with_offer.remove(row.task)
        else:
            self._events.backlog_losses.append(_lost_in_backlog(row, now))
        self._events.ends.append(End(row.device, row.task, row.latency_s, row.on_time))


def _lost_in_backlog(row: TaskRow, now: float) -> Outcome:
    return Outcome(
        now_s=now,
        task=row.task,
        node="",
        outcome="failed",
        response_s=row.backlog_s or 0.0,
        cycles=BITS_PER_KB * row.size_kb * row.complexity,
        cpu_ghz=0.0,
        energy_j=row.energy_j,
        device_energy_j=row.device_energy_j,
        on_time=row.on_time,
        device=row.device,
        cause=row.cause,
        size_kb=row.size_kb,
    )
