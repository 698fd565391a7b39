"""All the devices' tasks as one stream, and the scenario's changes to their rates."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from toof_shared.model.devices import DevicePlan
from toof_shared.protocol.timings import CATCH_UP_S
from toof_shared.scenario.injection import RateEvent
from toof_shared.scenario.scenario import Scenario
from toof_shared.timers import Timers
from toof_task.journal.ledger import Books
from toof_task.model.arrivals import Task, TaskSource


class Sources:
    """The next task is due at `next_s`. The scenario's `tasks` is the limit of all together."""

    def __init__(self, scenario: Scenario, devices: Sequence[DevicePlan]) -> None:
        self.each = {device.name: TaskSource(device) for device in devices}
        self._left = scenario.tasks or math.inf
        self._generating = {name for name, source in self.each.items() if source.has_more}
        self._due = Timers()
        self._plan_all()

    @property
    def is_spent(self) -> bool:
        return self._left <= 0

    def pop(self, now: float) -> tuple[str, Task]:
        """The task due at `next_s`, and its device."""
        if now - self.next_s > CATCH_UP_S:
            self._skip(now - self.next_s, now)
        device = self._due.first
        task = self.each[device].pop()
        self._left -= 1
        self._plan(device)
        return device, task

    def resume(self, books: Mapping[str, Books]) -> None:
        """Carries on from where the ledger stands."""
        for device, source in self.each.items():
            own = books[device]
            source.resume(generated=own.generated, last_s=own.generated_s, rate=own.rate)
            self._left -= own.generated
        self._plan_all()

    def drop_debt(self, now: float) -> None:
        """After a gap: the tasks that fell due in it are not made up for."""
        for source in self.each.values():
            source.drop_debt(now)
        self._plan_all()

    def set_rate(self, device: str, rate: float, now: float) -> None:
        self.each[device].set_rate(rate, now)
        self._plan(device)

    def end(self, device: str) -> None:
        """It has left. With the last that made tasks, the stream is spent."""
        if self._generating == {device}:
            self._left = 0
        self._generating.discard(device)
        self.each[device].leave()
        self._plan(device)

    def _skip(self, seconds: float, now: float) -> None:
        for source in self.each.values():
            if source.from_s <= now:
                source.put_off(seconds)
        self._plan_all()

    def _plan_all(self) -> None:
        for device in self.each:
            self._plan(device)

    def _plan(self, device: str) -> None:
        self._due.set(device, self.each[device].next_s)
        self.next_s: float = math.inf if self._left <= 0 else self._due.first_s


class _Span(NamedTuple):
    start_s: float
    end_s: float
    rate: float
    devices: list[str]


class RateEvents:
    """The scenario's events that change a rate. As with injections, the newest active one rules each device."""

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
        """The rates from `next_s` on, of the devices that an event begins or ends for."""
        at_s, self.next_s = self.next_s, self._times_s.popleft()
        changing = [span for span in self._spans if at_s in (span.start_s, span.end_s)]
        rates = {device: self._usual[device] for span in changing for device in span.devices}
        for span in self._spans:
            if span.start_s <= at_s < span.end_s:
                rates.update((device, span.rate) for device in span.devices if device in rates)
        return rates
