"""All that is reported of one task. Every measure follows from these rows."""

from dataclasses import dataclass, fields
from enum import StrEnum
from itertools import takewhile
from typing import Literal

from toof_shared.model.latency import PAST_DEADLINE, rounding_s
from toof_shared.scenario.fields import ONLY_DEVICE


class Cause(StrEnum):
    """Why a task was lost."""

    DEADLINE = PAST_DEADLINE
    BACKLOG = "backlog full"
    POLICY = "rejected by its policy"
    TIMEOUT = "timed out"
    OFFERS = "too many offers"
    ERROR = "error on its node"
    SIZE = "too large"
    LEFT = "device left"
    STOPPED = "run stopped"

    @property
    def outcome(self) -> Literal["rejected", "failed"]:
        return "rejected" if self in (Cause.BACKLOG, Cause.POLICY) else "failed"


@dataclass(slots=True, kw_only=True)
class TaskRow:
    """A task that has ended. The fields before `extras` are the export's columns, in order. None means unknown.

    The node, its readings and the bit are those of the task's last offer.
    """

    task: int
    time_s: float  # Of its arrival.
    node: str | None = None
    happy: bool | None = None
    regret: float | None = None
    outcome: str = "pending"
    latency_s: float | None = None  # None if it was lost.
    size_kb: float = 0.0
    complexity: float = 0.0
    queue_length: int | None = None
    cpu_ghz: float | None = None
    cqi: int | None = None
    offers: int = 0
    policy: str | None = None
    reason: str | None = None
    deadline_s: float | None = None
    on_time: bool | None = None
    energy_j: float | None = None
    device_energy_j: float | None = None
    device: str = ONLY_DEVICE
    cause: str | None = None
    link_mbps: float | None = None
    # The parts of its latency. A lost task has only the first three, and `download_s`.
    backlog_s: float | None = None
    radio_wait_s: float | None = None
    transfer_s: float | None = None
    wait_s: float | None = None
    service_s: float | None = None
    other_s: float | None = None
    download_s: float | None = None
    result_kb: float | None = None  # None unless its node returned a result.
    extras: dict[str, float] | None = None  # The export has a column for each.
    ticket: str = ""  # Set on a submitted task.
    timeout_s: float = 0.0  # The scenario's.
    stale_s: float | None = None  # The age of the status that it was decided on.
    p_best: float | None = None  # The chance of a happy bit from the best node.
    p_random: float | None = None  # The same from a node drawn at random.
    spared_s: float = 0.0  # The wait for the radio that a free uplink has left out of its latency.

    def split_latency(self, queued_s: float, started_s: float, finished_s: float, now: float) -> None:
        """Sets the parts that follow from its node's three times. The latency and the device's parts must be set."""
        self.wait_s = wait_s = started_s - queued_s if started_s > queued_s else 0.0
        self.service_s = service_s = finished_s - started_s if finished_s > started_s else 0.0
        before_s = (self.backlog_s or 0.0) + (self.radio_wait_s or 0.0) + (self.transfer_s or 0.0)
        other_s = (self.latency_s or 0.0) - before_s - wait_s - service_s - (self.download_s or 0.0)
        self.other_s = other_s if other_s > rounding_s(now) else 0.0


COLUMNS = tuple(takewhile(lambda name: name != "extras", (field.name for field in fields(TaskRow))))


def column_of_extra(name: str) -> str:
    """The export's name for an extra, which must not hide a built-in column."""
    return f"extras.{name}" if name in COLUMNS else name
