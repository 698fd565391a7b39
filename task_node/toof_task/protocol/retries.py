"""When to repeat each offer that is out. One repeat recovers from a lost offer, bit or result."""

import heapq
from dataclasses import dataclass

from toof_shared.protocol.timings import GIVE_UP_ON_BIT_S, REPEAT_FOR_BIT_S, REPEAT_FOR_RESULT_S


@dataclass(slots=True)
class _Timer:
    sent_s: float
    due_s: float
    repeats: int


class Retries:
    """While it `is_on`, it has a timer for each task that has an offer out."""

    def __init__(self, *, is_on: bool) -> None:
        self.is_on = is_on
        self._timers: dict[int, _Timer] = {}
        self._heap: list[tuple[float, int]] = []  # Checked against the timers only at the top of the heap.

    def offered(self, task: int, now: float) -> None:
        if self.is_on:
            self._set(task, _Timer(sent_s=now, due_s=now + REPEAT_FOR_BIT_S, repeats=0))

    def answered(self, task: int) -> None:
        """The bit has arrived, so the next repeat can wait longer."""
        if self.is_on:
            timer = self._timers[task]
            timer.due_s = timer.sent_s + REPEAT_FOR_RESULT_S

    def repeated(self, task: int, now: float, *, answered: bool) -> None:
        due_s = now + (REPEAT_FOR_RESULT_S if answered else REPEAT_FOR_BIT_S)
        self._set(task, _Timer(sent_s=now, due_s=due_s, repeats=self._timers[task].repeats + 1))

    def recovered(self, task: int, now: float) -> None:
        """An offer from before a restart is due at once."""
        self._set(task, _Timer(sent_s=now, due_s=now, repeats=0))

    def cancel(self, task: int) -> None:
        self._timers.pop(task, None)

    def was_repeated(self, task: int) -> bool:
        return self.is_on and self._timers[task].repeats > 0

    def has_waited_enough(self, task: int, round_trip_s: float) -> bool:
        """Whether to give up on the bit. Counted in repeats, so that a pause of the task node does not count."""
        patience_s = max(GIVE_UP_ON_BIT_S, round_trip_s + 2 * REPEAT_FOR_BIT_S)
        return (self._timers[task].repeats + 1) * REPEAT_FOR_BIT_S >= patience_s

    def first_due(self, by_s: float) -> tuple[float, int] | None:
        """The time and the task of the first timer, if it is due by `by_s`."""
        heap = self._heap
        while heap and heap[0][0] <= by_s:
            due_s, task = heap[0]
            timer = self._timers.get(task)
            if timer is None or timer.due_s < due_s:
                heapq.heappop(heap)
            elif timer.due_s > due_s:
                heapq.heapreplace(heap, (timer.due_s, task))
            else:
                return due_s, task
        return None

    def _set(self, task: int, timer: _Timer) -> None:
        self._timers[task] = timer
        heapq.heappush(self._heap, (timer.due_s, task))
