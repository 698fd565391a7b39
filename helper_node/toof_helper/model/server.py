"""The model of one node: a queue that runs under changing conditions, and gives a bit for each accepted task."""

import math
from collections.abc import Mapping
from typing import Protocol

from toof_helper.model.background import BackgroundTasks
from toof_helper.model.conditions import Conditions
from toof_helper.model.injections import Injections
from toof_helper.model.preferences import Preferences
from toof_helper.model.queue import FifoQueue, Job, QueueSampler
from toof_helper.model.running_times import RunningTimes
from toof_shared.limits import MAX_INJECTIONS
from toof_shared.model.channel import transfer_s
from toof_shared.model.draws import Draws
from toof_shared.model.mobility import Point, make_track
from toof_shared.scenario.features import NAMES
from toof_shared.scenario.fields import BITS_PER_KB, DEAD_LINK, SLOWEST_MBPS
from toof_shared.scenario.injection import Injection
from toof_shared.scenario.scenario import Scenario


class Listener(Protocol):
    """Receives a server's events. During each call, the server's `now` is the time of the event."""

    def job_ended(self, job: Job) -> None:
        """An offloaded task has finished, or was dropped at its deadline."""

    def before_overrides(self, overrides: Mapping[str, float]) -> None:
        """These injected values are about to take effect. The server has not changed yet."""

    def after_overrides(self) -> None:
        """The injected values have taken effect. If the server is now offline, it has lost its whole queue."""


class Server:
    """Call `advance` to move the server to a time, and then `accept` the tasks that arrive at that time.

    The queue is exact only while speed and load are constant. So `advance` stops at each change of speed or load
    (`next_stop_s`), and runs the queue up to that time first.
    """

    def __init__(
        self, scenario: Scenario, name: str, *, start_s: float = 0.0, appears_s: float = 0.0, is_live: bool = False
    ) -> None:
        """Only a server that `is_live` does real work. It has no background load before `appears_s`."""
        spec = scenario.node(name)
        uses_cpu = is_live and scenario.work == "cpu"
        self.name, self.now = name, start_s
        self.listener: Listener | None = None
        self.conditions = Conditions(scenario, name, spec, start_s, appears_s)
        self.injections = Injections(scenario, name, start_s)
        self.queue = FifoQueue(spec, BackgroundTasks(scenario, name), background_is_real=uses_cpu)
        self.preferences = Preferences(scenario, name, start_s)
        self.sampler = QueueSampler(spec.refresh_s, start_s) if spec.refresh_s else None
        self.efficiency = 1.0  # The measured speed of real work, as a share of the speed that is set.
        self.has_handler = is_live and spec.has_handler
        self.does_real_work = uses_cpu or self.has_handler
        self._running_times: RunningTimes | None = None
        modelled = None if self.does_real_work else spec.running_time
        if self.has_handler or modelled:
            self._running_times = RunningTimes(modelled, Draws(scenario.seed, name, "running_time"))
        self.is_service_down = False
        self._has_radio = scenario.has_radio
        self._track = make_track(scenario, name, start_s) if spec.position else None
        self._apply_overrides()

    @property
    def room(self) -> int:
        return self.queue.capacity - self.queue.length

    @property
    def reported_length(self) -> int:
        """The queue's length as devices see it, which may be an old sample or a signal."""
        if self.conditions.shown_length is not None:
            return self.conditions.shown_length
        return self.sampler.length if self.sampler else self.queue.length

    @property
    def reported_ghz(self) -> float:
        """The speed as devices see it, which leaves out any `slowdown`."""
        return self.conditions.cpu_ghz * self.efficiency

    @property
    def position(self) -> Point | None:
        """None if the node has no position, or does not exist at this time."""
        if self._track and self.conditions.stay.holds(self.now):
            return self._track(self.now)
        return None

    def advance(self, now: float) -> None:
        """Computes every event up to `now`."""
        while self.next_stop_s <= now:
            self.now = max(self.now, self.next_stop_s)
            self._run_queue()
            if self.next_overrides_s <= self.now:
                self._apply_overrides()
            self._follow_conditions()
            if self.sampler and self.sampler.next_s <= self.now:
                self.sampler.read(self.queue.length, self.now)
            self._plan_stop()
        if now > self.now:
            self.now = now
        if self.queue.next_event_s <= now or self.queue.finished:
            self._run_queue()
        if self.conditions.rates_until_s <= now:
            self._follow_conditions()
        elif self.conditions.until_s <= now:
            self.conditions.update_readings(now)

    def accept(
        self, task: int, *, size_kb: float, complexity: float, sender_cqi: int | None = None, drop_s: float = math.inf
    ) -> Job:
        """Queues an offloaded task, and gives it its bit. The server must be online and have `room`."""
        conditions, preferences = self.conditions, self.preferences
        cqi, link_mbps = conditions.channel_from(sender_cqi)
        job = Job(BITS_PER_KB * size_kb * complexity, self.now, self.does_real_work)
        job.task, job.size_kb = task, size_kb
        job.drop_s = drop_s if drop_s > self.now else self.now
        if link_mbps is not None:
            job.transfer_s = transfer_s(size_kb, link_mbps)
        if self._running_times:
            job.fixed_s = self._running_times.draw_s(task, size_kb)

        facts: tuple[float, ...] = size_kb, complexity, self.reported_length, self.reported_ghz, cqi  # As in `NAMES`.
        if conditions.extras:
            facts += tuple(conditions.extras.values())
        if preferences.model:
            job.happy = preferences.is_happy(task, facts)
        elif not preferences.has_bits:
            job.happy = True  # It only says that the task is accepted.
        else:
            expected_s = job.transfer_s + self.queue.wait_s(self.now, self._expected_s) + self._expected_s(job)
            by_name = dict(zip((*NAMES, *(conditions.extras or ())), facts, strict=True))
            job.happy = preferences.judge(task, by_name, expected_s, self.now)
        self.queue.add(job)
        self._plan_stop()
        return job

    def finish(self, job: Job) -> None:
        """Ends a real job that a worker has finished, unless the job has already left the queue."""
        if job in self.queue.running:
            self.queue.finish(job, self.now)

    def validation_error(self, injection: Injection) -> str:
        """Why this injection is invalid for this node. Empty if it is valid."""
        if injection.preferences:
            error = self.preferences.validation_error(injection.preferences)
            if error:
                return error
        if injection.link_mbps is not None and injection.link_mbps < SLOWEST_MBPS and not self._has_radio:
            return f"link_mbps: {DEAD_LINK}"
        if len(self.injections.active) >= MAX_INJECTIONS:
            return f"{self.name} has {MAX_INJECTIONS} active injections, which is the limit; reset it first"
        return ""

    def inject(self, id_: str, injection: Injection) -> None:
        """Starts an injection that has no `validation_error`. A repeated id changes nothing."""
        if not self.injections.knows(id_):
            self.injections.add(id_, injection, self.now)
        self._apply_overrides()

    def reset(self, id_: str | None) -> None:
        """Ends one injection, or all of them."""
        self.injections.cancel(id_, self.now)
        self._apply_overrides()

    def set_service_down(self, is_down: bool) -> None:
        """While its service does not answer, the node is offline."""
        if is_down != self.is_service_down:
            self.is_service_down = is_down
            self._apply_overrides()

    def _expected_s(self, job: Job) -> float:
        """How long the node expects this job to run."""
        slowdown = self.conditions.slowdown
        if self._running_times and job.task is not None:
            return self._running_times.expected_s(job.size_kb) * slowdown
        return job.cycles / (self.reported_ghz * 1e9 / slowdown)

    def _run_queue(self) -> None:
        self.queue.run_until(self.now)
        while self.queue.finished:
            job = self.queue.finished.pop(0)
            if self._running_times:
                self._running_times.measure(job, self.conditions.slowdown)
            if self.listener:
                self.listener.job_ended(job)

    def _follow_conditions(self) -> None:
        conditions = self.conditions
        conditions.follow(self.now)
        self.queue.set_rates(
            self.now,
            cpu_ghz=conditions.true_ghz,
            slowdown=conditions.slowdown,
            background_ghz=conditions.background_ghz,
        )

    def _apply_overrides(self) -> None:
        """Applies what overrides the signals: injections that start or end, and leaving or entering range."""
        started = self.injections.advance(self.now)
        overrides = self.injections.overrides()
        if self.is_service_down:
            overrides = overrides | {"offline": True}
        if self.listener:
            self.listener.before_overrides(overrides)
        self.conditions.override(overrides, self.now)
        self.next_overrides_s: float = min(self.injections.next_change_s, self.conditions.range_until_s)
        self._follow_conditions()
        self.preferences.follow(self.injections.in_force("preferences"))
        for each in started:
            # A node that joins late applies the rest of an ongoing event, but not the event's burst.
            if each.injection.burst and each.start_s >= self.now:
                for _ in range(each.injection.burst):
                    self.queue.add_background(self.now)
        if self.conditions.is_offline:
            self.queue.clear()
        self._plan_stop()
        if self.listener:
            self.listener.after_overrides()

    def _plan_stop(self) -> None:
        conditions = self.conditions
        has_work = self.queue.length or conditions.background_ghz  # Without work, a change of speed needs no stop.
        signals_s = conditions.rates_until_s if has_work else conditions.load_until_s
        self.next_stop_s: float = signals_s if signals_s < self.next_overrides_s else self.next_overrides_s
        if self.sampler:
            self.next_stop_s = min(self.next_stop_s, self.sampler.next_s)
