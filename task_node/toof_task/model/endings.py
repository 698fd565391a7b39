"""How a task ends: when it is dropped or given up, and the latency and energy that it then has."""

import heapq
import math
from collections.abc import Mapping
from typing import Protocol

from toof_shared.limits import capped
from toof_shared.model.latency import rounding_s
from toof_shared.model.task_row import Cause
from toof_shared.scenario.scenario import Scenario

DROPPING_CAUSES = (Cause.DEADLINE, Cause.TIMEOUT)  # The task's node drops it too, and reports the energy so far.

Energies = tuple[float | None, float | None]  # The total energy, and the device's part. None stands for unknown.


class EndRules:
    """The rules for one device's tasks."""

    def __init__(self, scenario: Scenario) -> None:
        self.has_radio = scenario.has_radio
        self.timeout_s = scenario.timeout_s
        self.max_offers = scenario.max_offers
        self.drops_late = scenario.workload.late == "drop"  # Even a task whose result comes, but too late.
        self._send_w = scenario.sending_w

    def drop_s(self, arrived_s: float, deadline_s: float | None) -> float | None:
        """When the task is dropped for its deadline, if it ever is."""
        return arrived_s + deadline_s if self.drops_late and deadline_s is not None else None

    def end_of_life(self, arrived_s: float, deadline_s: float | None) -> tuple[float, Cause]:
        """When the task's node must drop it, and whether that is for its deadline or for the timeout."""
        drop_s, timeout_s = self.drop_s(arrived_s, deadline_s), arrived_s + self.timeout_s
        if drop_s is None or timeout_s < drop_s:
            return timeout_s, Cause.TIMEOUT
        return drop_s, Cause.DEADLINE

    def left_s(self, arrived_s: float, deadline_s: float | None, now: float) -> float:
        """The time until the end of its life. Rounded down, so that its node drops it before the device gives up."""
        until_s, _ = self.end_of_life(arrived_s, deadline_s)
        left_s = until_s - now
        if left_s <= 0:
            return 0.0
        return left_s if now + left_s <= until_s else math.nextafter(left_s, 0)

    def added_s(self, upload_s: float, size_kb: float, result_kb: float) -> tuple[float, float]:
        """What a free uplink adds to the latency for the task and for its result. A radio's time has really passed."""
        if self.has_radio:
            return 0.0, 0.0
        return upload_s, capped(upload_s * result_kb / size_kb)  # At the upload's rate.

    def sending_j(self, seconds: float) -> float:
        return capped(self._send_w * seconds)

    def with_upload_j(self, uploads_j: float | None, airtime_s: float) -> float:
        """The energy of a task's uploads after one more."""
        return capped((uploads_j or 0.0) + self.sending_j(airtime_s))

    def energies_j(self, uploads_j: float | None, upload_s: float, node_j: float | None, *, is_local: bool) -> Energies:
        """Of a task that its node has ended. `uploads_j` is what the radio spent. A free uplink took `upload_s`."""
        if upload_s and not self.has_radio:
            uploads_j = self.sending_j(upload_s)
        if node_j is None:
            return None, uploads_j
        in_all_j = capped(node_j + (uploads_j or 0.0))
        return in_all_j, in_all_j if is_local else uploads_j

    def reason(self, cause: Cause) -> str:
        """Why a task was lost, in words."""
        if cause is Cause.TIMEOUT:
            return f"no result in {self.timeout_s:g} s"
        return "no node had room, and the backlog was full" if cause is Cause.BACKLOG else cause.value


def too_many_offers(offers: int, last: str) -> str:
    """The reason for `Cause.OFFERS`."""
    return f"offered {offers} times; the last was {last}"


def energy_at_no_node_j(uploads_j: float | None, cause: Cause) -> float | None:
    """Of a task that is lost while no node has it. A dropped task counts in the mean, even if it has cost nothing."""
    return (uploads_j or 0.0) if cause in DROPPING_CAUSES else uploads_j


class _Open(Protocol):
    @property
    def arrived_s(self) -> float: ...


class Expiries:
    """When the open tasks reach their deadlines or time out. Nothing is due before `none_before_s`."""

    def __init__(self, open_tasks: Mapping[int, _Open], timeout_s: float) -> None:
        """`open_tasks` has the oldest first. Its owner keeps it up to date, and calls `add` for each new task."""
        self.none_before_s = math.inf
        self._open, self._timeout_s = open_tasks, timeout_s
        self._drops: list[tuple[float, int]] = []  # A heap. A task that has ended stays until it reaches the top.

    def add(self, task: int, arrived_s: float, drop_s: float | None) -> None:
        if arrived_s + self._timeout_s < self.none_before_s:
            self.none_before_s = arrived_s + self._timeout_s
        if drop_s is not None:
            drop_s += rounding_s(drop_s) / 2  # Slightly later, so that a result that is exactly on time comes first.
            heapq.heappush(self._drops, (drop_s, task))
            if drop_s < self.none_before_s:
                self.none_before_s = drop_s

    def next_s(self, before_s: float) -> float:
        """When a task next expires, or else `before_s`."""
        if self.none_before_s < before_s:
            self.none_before_s = min(self._first_drop()[0], self._first_timeout()[0])
        return self.none_before_s if self.none_before_s < before_s else before_s

    def first_due(self, now: float) -> tuple[int, Cause] | None:
        """A task that has expired, which the caller must end. Deadlines come before timeouts."""
        if self.none_before_s > now:
            return None
        (drop_s, dropped), (timeout_s, oldest) = self._first_drop(), self._first_timeout()
        if drop_s <= now:
            return dropped, Cause.DEADLINE
        if timeout_s <= now:
            return oldest, Cause.TIMEOUT
        self.none_before_s = min(drop_s, timeout_s)
        return None

    def _first_drop(self) -> tuple[float, int]:
        drops = self._drops
        while drops and drops[0][1] not in self._open:
            heapq.heappop(drops)
        return drops[0] if drops else (math.inf, 0)

    def _first_timeout(self) -> tuple[float, int]:
        for number, task in self._open.items():
            return task.arrived_s + self._timeout_s, number
        return math.inf, 0
