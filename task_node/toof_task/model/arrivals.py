"""The tasks that the devices generate, when they arrive, and the scenario's changes to their rates."""

import math
from array import array
from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from toof_shared.files.payload_folder import list_files
from toof_shared.model.devices import DevicePlan
from toof_shared.model.draws import Draws
from toof_shared.model.latency import rounding_s
from toof_shared.model.signals import Series
from toof_shared.scenario.fields import size_kb_of
from toof_shared.scenario.injection import RateEvent
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import ArrivalTrace
from toof_shared.timers import Timers

EARLY_S = 1e-9  # A task that is due this soon arrives now. That makes up for rounding.


@dataclass(slots=True)
class Task:
    size_kb: float
    complexity: float
    deadline_s: float | None
    result_kb: float
    file: int | None  # Its place among the `payloads`.


class ArrivalProcess:
    """One device's tasks. The task with a given index always has the same size and complexity, whenever it comes."""

    def __init__(self, device: DevicePlan, file_sizes: Sequence[int] = ()) -> None:
        """`file_sizes` are those of the device's `payloads`, in bytes."""
        scenario = device.scenario
        self.next_s = 0.0
        self.from_s = device.stay.from_s
        self._has_left = False
        self._size = Series(scenario.workload.size_kb, scenario.seed, "task-node", "size_kb").at
        self._file_sizes, self._file_draws = file_sizes, Draws(scenario.seed, "task-node", "payloads")
        self._complexity = Series(scenario.workload.complexity, scenario.seed, "task-node", "complexity").at
        self._result = Series(scenario.workload.result_kb, scenario.seed, "task-node", "result_kb").at
        arrivals = scenario.workload.arrivals
        self.has_rate = scenario.workload.has_rate
        deadline = scenario.workload.deadline_s
        self._deadline = None if deadline is None else Series(deadline, scenario.seed, "task-node", "deadline_s").at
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
            self._anchor_at(self._times_s[0] + (0.0 if has_own_times else self._lead_s()))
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
        index = self._index
        file = int(self._file_draws.at(index) * len(self._file_sizes)) if self._file_sizes else None
        size_kb = self._size(index) if file is None else size_kb_of(self._file_sizes[file])
        deadline_s = self._deadline(index) if self._deadline else None
        task = Task(size_kb, self._complexity(index), deadline_s, self._result(index), file)
        self._index += 1
        self._schedule()
        return task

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


class MergedArrivals:
    """The arrivals of all devices in time order. The scenario's `tasks` and `duration_s` end them."""

    def __init__(self, scenario: Scenario, devices: Sequence[DevicePlan]) -> None:
        sizes = {folder: list(list_files(folder).values()) for folder in scenario.payload_folders()}
        self.each = {
            device.name: ArrivalProcess(device, sizes.get(device.scenario.workload.payloads or "", ()))
            for device in devices
        }
        self.end_s = scenario.duration_s or math.inf
        self._before_s = self.end_s - rounding_s(scenario.duration_s or 0)  # No task arrives at the very end.
        self._tasks_left = scenario.tasks or math.inf
        self._generating = {name for name, source in self.each.items() if source.has_more}
        self._due: Timers[str] = Timers()
        self._plan_all()

    @property
    def is_exhausted(self) -> bool:
        return self._tasks_left <= 0

    def pop(self) -> tuple[str, Task]:
        """The task due at `next_s`, and its device."""
        device = self._due.first
        task = self.each[device].pop()
        self._tasks_left -= 1
        self._plan(device)
        return device, task

    def resume(self, device: str, *, generated: int, last_s: float, rate: float) -> None:
        """After a restart: the device continues after `generated` tasks, the last of which arrived at `last_s`."""
        self.each[device].resume(generated=generated, last_s=last_s, rate=rate)
        self._tasks_left -= generated
        self._plan(device)

    def skip_overdue(self, now: float) -> None:
        """After a pause or a restart: no tasks are generated for the time that was missed."""
        for source in self.each.values():
            source.skip_overdue(now)
        self._plan_all()

    def set_rate(self, device: str, rate: float, now: float) -> None:
        self.each[device].set_rate(rate, now)
        self._plan(device)

    def end(self, device: str) -> None:
        """The device has left. If it was the last device that generates tasks, the arrivals are exhausted."""
        if self._generating == {device}:
            self._tasks_left = 0
        self._generating.discard(device)
        self.each[device].leave()
        self._plan(device)

    def end_if_over(self, now: float) -> bool:
        """Whether the duration has passed, with no task still due. The arrivals are then exhausted."""
        if now < self.end_s or self.next_s < math.inf:
            return False
        self._tasks_left, self.end_s = 0, math.inf
        return True

    def postpone(self, now: float) -> None:
        """After a stall: the next task is due now, and the tasks of all present devices are delayed equally."""
        seconds = now - self.next_s
        for source in self.each.values():
            if source.from_s <= now:
                source.postpone(seconds)
        self._plan_all()

    def _plan_all(self) -> None:
        for device in self.each:
            self._plan(device)

    def _plan(self, device: str) -> None:
        self._due.set(device, self.each[device].next_s)
        first_s = self._due.first_s
        self.next_s: float = first_s if self._tasks_left > 0 and first_s < self._before_s else math.inf


class _Span(NamedTuple):
    start_s: float
    end_s: float
    rate: float
    devices: list[str]


class RateEvents:
    """The scenario's events that change a rate. As with injections, a device follows its newest active event."""

    def __init__(self, scenario: Scenario, devices: Sequence[DevicePlan], start_s: float) -> None:
        events = [event for event in scenario.events if isinstance(event, RateEvent)]
        targets = {node: scenario.devices_to_change("rate", node) for node in {event.node for event in events}}
        self._spans = [
            _Span(event.at, event.at + (event.duration_s or math.inf), event.rate, targets[event.node])
            for event in sorted(events, key=lambda event: event.at)
        ]
        self._usual = {device.name: device.scenario.rate for device in devices}
        times_s = {time_s for span in self._spans for time_s in (span.start_s, span.end_s)}
        self._times_s = deque(sorted(time_s for time_s in times_s | {math.inf} if time_s >= start_s))
        self.next_s = self._times_s.popleft()

    def pop(self) -> dict[str, float]:
        """The rates from `next_s` on, for the devices whose events begin or end at that time."""
        at_s, self.next_s = self.next_s, self._times_s.popleft()
        changing = [span for span in self._spans if at_s in (span.start_s, span.end_s)]
        rates = {device: self._usual[device] for span in changing for device in span.devices}
        for span in self._spans:
            if span.start_s <= at_s < span.end_s:
                rates.update((device, span.rate) for device in span.devices if device in rates)
        return {device: float(f"{rate:.10g}") for device, rate in rates.items()}  # The digits that a journal keeps.
