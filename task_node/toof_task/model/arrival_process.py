"""One device's tasks, and when they arrive."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from toof_shared.model.devices import DevicePlan
from toof_shared.model.draws import Draws
from toof_shared.model.signals import Series
from toof_shared.scenario.fields import size_kb_of
from toof_shared.scenario.position_specs import Fleet
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import ArrivalTrace

if TYPE_CHECKING:
    from toof_shared.files.traces.reader import Reading


@dataclass(slots=True)
class Task:
    size_kb: float
    complexity: float
    deadline_s: float | None
    result_kb: float
    file: int | None  # Its place among the `payloads`.


class TaskSeries:
    """One device's tasks. The task with a given index always has the same size and complexity, whenever it comes."""

    def __init__(self, scenario: Scenario, file_sizes: Sequence[int]) -> None:
        """`file_sizes` are those of the device's `payloads`, in bytes."""
        workload, seed = scenario.workload, scenario.seed
        self._size = Series(workload.size_kb, seed, "task-node", "size_kb").at
        self._file_sizes, self._file_draws = file_sizes, Draws(seed, "task-node", "payloads")
        self._complexity = Series(workload.complexity, seed, "task-node", "complexity").at
        self._result = Series(workload.result_kb, seed, "task-node", "result_kb").at
        deadline = workload.deadline_s
        self._deadline = None if deadline is None else Series(deadline, seed, "task-node", "deadline_s").at

    def at(self, index: int) -> Task:
        file = int(self._file_draws.at(index) * len(self._file_sizes)) if self._file_sizes else None
        size_kb = self._size(index) if file is None else size_kb_of(self._file_sizes[file])
        deadline_s = self._deadline(index) if self._deadline else None
        return Task(size_kb, self._complexity(index), deadline_s, self._result(index), file)


def _start_on_fleets_clock(arrivals: "Reading", device: DevicePlan) -> float:
    """A device's own arrivals that overlap its fleet's times were recorded with the fleet, so they keep its clock."""
    if not isinstance(device.position, Fleet) or device.position.time_column is None:
        return 0.0
    fleet = device.position.reading
    overlaps = arrivals.first_s <= fleet.last_s and fleet.first_s < arrivals.first_s + arrivals.arrivals_loop_s
    return arrivals.first_s - fleet.first_s if overlaps else 0.0


class ArrivalProcess:
    """One device's arrivals in continuous time: even, Poisson, or from a trace."""

    def __init__(self, device: DevicePlan, file_sizes: Sequence[int] = ()) -> None:
        scenario = device.scenario
        self.next_s = 0.0
        self.from_s = device.stay.from_s
        self._has_left = False
        self._tasks = TaskSeries(scenario, file_sizes)
        arrivals = scenario.workload.arrivals
        self.has_rate = scenario.workload.has_rate
        draws = Draws(scenario.seed, "task-node", "arrivals")
        self._gaps = draws if arrivals == "poisson" else None
        self._phase = 0.0 if device.has_runs_seed else draws.block(0, count=1)[0]  # Desynchronises the devices.
        self._times_s, self._loop_s = array("d"), 0.0
        self._index, self._rate = 0, scenario.rate
        self._first = 0  # The index of its first task.
        if isinstance(arrivals, ArrivalTrace):
            reading = arrivals.read_for(device.name)
            self._times_s.extend(at / arrivals.speedup for at in reading.times_s)
            self._loop_s = reading.arrivals_loop_s / arrivals.speedup
            has_own_times = arrivals.names_node and arrivals.counts is None
            start_s = _start_on_fleets_clock(reading, device) / arrivals.speedup if arrivals.names_node else 0.0
            self._anchor_at(start_s + self._times_s[0] + (0.0 if has_own_times else self._lead_s()))
            self._skip_early_rows()
        else:
            self._anchor_at(self.from_s + self._lead_s())

    @property
    def has_more(self) -> bool:
        """Whether the device may ever generate another task."""
        return (self.has_rate or bool(self._times_s)) and not self._has_left

    def leave(self) -> None:
        self._has_left = True
        self._schedule()

    def pop(self) -> Task:
        """The task due at `next_s`."""
        self._index += 1
        self._schedule()
        return self._tasks.at(self._index - 1)

    def resume(self, *, generated: int, last_s: float, rate: float) -> None:
        """Continues after `generated` tasks, the last of which arrived at `last_s`."""
        self._index, self._rate = self._first + max(0, generated - 1), rate
        self._anchor_at(last_s if generated else self.next_s)
        self._index = self._first + generated
        self._schedule()

    def skip_overdue(self, now: float) -> None:
        """If the next task is overdue, restarts the arrivals as at the start of a run. A future task keeps its time."""
        if self.next_s < now:
            self._anchor_at(now + self._lead_s())

    def postpone(self, seconds: float) -> None:
        """Delays all remaining tasks."""
        self._anchor_at(self.next_s + seconds)

    def set_rate(self, rate: float, now: float) -> None:
        """The remaining wait for the next task is rescaled to the new rate."""
        if rate == self._rate:
            return
        now = max(now, self.from_s)
        left_s = max(0.0, self.next_s - now) * self._rate / rate
        self._rate = rate
        self._anchor_at(now + left_s)

    def _skip_early_rows(self) -> None:
        """A trace's times count from the start of the run, so a device that appears late misses the first rows."""
        if self.from_s > self.next_s:
            loops, within_s = divmod(self.from_s - self.next_s + self._times_s[0], self._loop_s)
            self._index = self._first = int(loops) * len(self._times_s) + bisect_left(self._times_s, within_s)
            self._schedule()

    def _lead_s(self) -> float:
        """How long after the start the first task arrives."""
        if self._times_s:
            return self._phase * self._loop_s / len(self._times_s)
        return (-math.log(1 - self._phase) if self._gaps else self._phase) / self._rate

    def _anchor_at(self, time_s: float) -> None:
        self._anchor, self._anchor_s = self._index, time_s
        self._schedule()

    def _schedule(self) -> None:
        # Times count from an anchor, because a sum of many gaps would drift away from the signals' periods.
        if not self.has_more:
            self.next_s = math.inf
        elif self._gaps and self._index > self._anchor:
            self.next_s = self._anchor_s - math.log(1 - self._gaps.at(self._index)) / self._rate
            self._anchor, self._anchor_s = self._index, self.next_s
        elif self.has_rate:
            self.next_s = self._anchor_s + (self._index - self._anchor) / self._rate
        else:
            self.next_s = self._anchor_s + (self._traced_s(self._index) - self._traced_s(self._anchor))

    def _traced_s(self, index: int) -> float:
        loops, row = divmod(index, len(self._times_s))
        return loops * self._loop_s + self._times_s[row]
