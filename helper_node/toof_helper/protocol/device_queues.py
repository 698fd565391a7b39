"""The devices' local queues. The task node drives them itself, on the run's time, so they need no broker.

A task must cost no more among a thousand devices than among ten, so a queue that no device is waiting for *sleeps*.
What must hold:

- A sleeping queue holds none of its device's tasks, and has room unless its capacity is 0. So no status from it could
  unblock the device. It is visited only when an injection begins or ends, and when its device is about to decide.
- A visit computes every event since the previous visit. So sleeping changes nothing for any task.
- With no `devices`, the only queue never sleeps, since the monitor follows its statuses.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_helper.protocol.core import BACKGROUND_REFUSED, HelperCore, as_applied
from toof_helper.protocol.lockstep import Stepper
from toof_shared.limits import MAX_INJECTIONS, MAX_MODELS
from toof_shared.model.devices import plan_devices
from toof_shared.protocol.messages import Applied, HelperMessage, Inject, Offer, Report, Reset, Status
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_shared.timers import Timers


class DeviceQueues:
    """A `HelperCore` for each device. Each is named `local`, which is the name that its device uses for it."""

    def __init__(self, scenario: Scenario, *, run: str, boot: str, lockstep: bool, start_s: float = 0.0) -> None:
        dropped: Counter[str] = Counter()
        self.cores: dict[str, HelperCore] = {}
        self.owners: dict[str, str] = {}  # From each queue's `boot` to its device.
        for number, plan in enumerate(plan_devices(scenario), 1):
            own_boot = boot if number == 1 else f"{boot}.{number}"
            self.owners[own_boot] = plan.name
            self.cores[plan.name] = HelperCore(
                plan.scenario,
                LOCAL,
                run=run,
                boot=own_boot,
                lockstep=lockstep,
                start_s=start_s,
                appears_s=plan.stay.from_s,
                dropped=dropped,
            )
        self.are_declared = scenario.devices is not None
        self.first_device = scenario.first_device()
        self.asleep: set[str] = set()
        self.next_visit, self.urgent = Timers[str](), Timers[str]()  # With `place_s`, three of the times in a `Step`.
        self.needs_report = True
        self.last_status: Status | None = None  # On the real clock.
        self._places = Timers[str]()
        self._visited: set[str] = set()  # Since the last update of `_places`, which is seldom needed.
        self._steppers = {device: Stepper(core) for device, core in self.cores.items()} if lockstep else {}
        for device, core in self.cores.items():
            if self.are_declared and core.can_sleep:
                self._plan(device)
            else:
                self.next_visit.set(device, start_s)

    @property
    def place_s(self) -> float:
        while self._visited:
            device = self._visited.pop()
            self._places.set(device, math.inf if device in self.asleep else self._steppers[device].place_s)
        return self._places.first_s

    def server_of(self, device: str) -> Server:
        return self.cores[device].server

    def visit(self, device: str, now: float, offers: Sequence[Offer] = ()) -> list[HelperMessage]:
        """Advances a queue to `now`, and gives it these offers. Returns the messages that have reached its device."""
        core = self.cores[device]
        if self._steppers:
            messages = self._steppers[device].play(now, offers)
            self._visited.add(device)
        else:
            messages = [message for offer in offers for message in core.take(offer, now)] + core.tick(now)
            self.last_status = next((each for each in reversed(messages) if isinstance(each, Status)), self.last_status)
        self.needs_report |= core.needs_report
        self._plan(device)
        return messages

    def refresh(self, device: str, now: float) -> list[HelperMessage]:
        """Visits a sleeping queue, if it may have a new status for its device."""
        core = self.cores[device]
        if core.seq and not core.server.queue.capacity:
            return []
        if self._steppers and self._steppers[device].news_s > now:
            return []
        return self.visit(device, now)

    def apply(self, request: Inject | Reset, now: float) -> str:
        """Applies a request to every queue that it names. If it is invalid, changes no queue and returns the reason."""
        names = list(self.cores) if request.devices is None else request.devices
        if unknown := [name for name in names if name not in self.cores]:
            return f"there is no device {unknown[0]!r}"
        if isinstance(request, Inject):
            for core in map(self.cores.__getitem__, names):
                error = core.server.validation_error(request.injection)
                if error and not core.server.injections.knows(request.id):
                    return error
        errors = [self.cores[name].apply(request, now) for name in names]
        for name in names:
            self.next_visit.set(name, now)
        self.needs_report = True
        return errors[0] if errors and all(errors) else ""  # A reset may name an injection that only some queues have.

    def finish(self, device: str, job: Job, now: float) -> None:
        """A worker has finished this job."""
        self.cores[device].finish(job, now)
        self.next_visit.set(device, now)

    def _plan(self, device: str) -> None:
        core = self.cores[device]
        if self.are_declared and core.can_sleep:
            self.asleep.add(device)
            news_s = urgent_s = core.server.next_overrides_s
        else:
            self.asleep.discard(device)
            stepper = self._steppers.get(device)
            news_s, urgent_s = (stepper.news_s, stepper.urgent_s) if stepper else (core.wake_at(), math.inf)
        self.next_visit.set(device, news_s)
        self.urgent.set(device, urgent_s)


def status_of(queues: DeviceQueues) -> Status:
    """One status for all queues: total length and room, mean speed and load. A sleeping queue counts as last seen."""
    cores = list(queues.cores.values())
    first = cores[0].status()
    if len(cores) == 1:
        return first
    return replace(
        first,
        queue_length=sum(core.server.queue.length for core in cores),
        room=sum(core.server.room for core in cores),
        cpu_ghz=fmean(core.server.conditions.cpu_ghz for core in cores),
        load=fmean(core.server.conditions.load for core in cores),
        state="offline" if all(core.server.conditions.is_offline for core in cores) else "online",
        own_tasks=None,
    )


def report_of(queues: DeviceQueues, now: float) -> Report:
    """One report with the true weights and injections of all queues. Its `model` is that of the first device."""
    queues.needs_report = False
    first = queues.cores[queues.first_device].report()
    if not queues.are_declared:
        return first
    models: dict[str, list[float]] = {}
    holders: dict[str, dict[str, Applied]] = {}
    kept = MAX_MODELS // len(queues.cores)
    for device, core in queues.cores.items():
        core.needs_report = False
        models.update(list(core.server.preferences.models.items())[-kept:])
        for applied in core.server.injections.recent():
            holders.setdefault(applied.id, {})[device] = as_applied(applied)
    injections = [_merge_copies(by_device, len(queues.cores)) for by_device in holders.values()]
    injections.sort(key=lambda applied: applied.start_s)
    dropped = dict(first.dropped)
    if refused := sum(core.server.queue.background_refused for core in queues.cores.values()):
        dropped[BACKGROUND_REFUSED] = refused
    return replace(first, time_s=now, models=models, injections=injections[-2 * MAX_INJECTIONS :], dropped=dropped)


def _merge_copies(by_device: dict[str, Applied], all_devices: int) -> Applied:
    """Merges the queues' copies of one injection. While any copy is active, only the active copies' devices count."""
    shown = {device: applied for device, applied in by_device.items() if applied.active} or by_device
    return replace(next(iter(shown.values())), devices=None if len(shown) == all_devices else list(shown))
