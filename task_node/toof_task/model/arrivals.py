"""The arrivals of all the devices, and the scenario's changes to their rates."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from toof_shared.files.payload_folder import list_files
from toof_shared.model.devices import DevicePlan
from toof_shared.model.latency import rounding_s
from toof_shared.scenario.injection import RateEvent
from toof_shared.scenario.scenario import Scenario
from toof_shared.timers import Timers
from toof_task.model.arrival_process import ArrivalProcess, Task
from toof_task.model.slotted_arrivals import SlottedArrivals

EARLY_S = 1e-9  # A task that is due this soon arrives now. That makes up for rounding.


def _process_of(device: DevicePlan, file_sizes: Mapping[str, Sequence[int]]) -> ArrivalProcess | SlottedArrivals:
    workload = device.scenario.workload
    sizes = file_sizes.get(workload.payloads or "", ())
    return SlottedArrivals(device, workload.slots, sizes) if workload.slots else ArrivalProcess(device, sizes)


class MergedArrivals:
    """The arrivals of all devices in time order. The scenario's `tasks` and `duration_s` end them."""

    def __init__(self, scenario: Scenario, devices: Sequence[DevicePlan]) -> None:
        sizes = {folder: list(list_files(folder).values()) for folder in scenario.payload_folders()}
        self.each = {device.name: _process_of(device, sizes) for device in devices}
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
