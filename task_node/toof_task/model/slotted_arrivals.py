"""One device's arrivals in slots. In each slot it gets one task, with the chance rate × `slot_s`.

The number of empty slots before the next task is geometric, and is drawn at once, so a rare task costs no more than a
frequent one. The draw is that of the first slot in which the task could come. A geometric wait has no memory, so after
a change of rate, a pause or a restart it is simply drawn again.
"""

import math
from collections.abc import Sequence

from toof_shared.model.devices import DevicePlan
from toof_shared.model.draws import Draws
from toof_shared.scenario.workload_spec import Slots
from toof_task.model.arrival_process import Task, TaskSeries


class SlottedArrivals:
    """It has the methods of an `ArrivalProcess`."""

    has_rate = True

    def __init__(self, device: DevicePlan, slots: Slots, file_sizes: Sequence[int]) -> None:
        scenario = device.scenario
        self.from_s = device.stay.from_s
        self.has_more = True
        self._slots, self._rate = slots, scenario.rate
        self._tasks, self._draws = TaskSeries(scenario, file_sizes), Draws(scenario.seed, "task-node", "arrivals")
        self._index = 0
        self._earliest = slots.first_from(self.from_s)  # The device has had its last task before this slot.
        self._draw_from(self.from_s)

    def leave(self) -> None:
        self.has_more, self.next_s = False, math.inf

    def pop(self) -> Task:
        self._index += 1
        self._earliest = self._slot + 1
        self._draw_from_slot(self._earliest)
        return self._tasks.at(self._index - 1)

    def resume(self, *, generated: int, last_s: float, rate: float) -> None:
        self._index, self._rate = generated, rate
        if generated:
            self._earliest = self._slots.first_from(last_s + self._slots.slot_s / 100)
        self._draw_from_slot(self._earliest)

    def skip_overdue(self, now: float) -> None:
        if self.next_s < now:
            self._draw_from(now)

    def postpone(self, seconds: float) -> None:
        """By whole slots, and so by `seconds` or a little less."""
        self._come_in(self._slot + int(seconds / self._slots.slot_s))

    def set_rate(self, rate: float, now: float) -> None:
        """On the real clock a task may be a moment overdue. It still comes."""
        is_changed, self._rate = rate != self._rate, rate
        if is_changed and self.next_s >= now:
            self._draw_from(now)

    def _draw_from(self, time_s: float) -> None:
        self._draw_from_slot(max(self._earliest, self._slots.first_from(time_s)))

    def _draw_from_slot(self, first: int) -> None:
        chance = self._slots.chance(self._rate)
        empty = int(math.log(1 - self._draws.at(first)) / math.log1p(-chance)) if chance < 1 else 0
        self._come_in(first + empty)

    def _come_in(self, slot: int) -> None:
        self._slot = slot
        self.next_s = self._slots.time_of(slot) if self.has_more else math.inf
