"""A node's queue: offloaded tasks and its own, run one at a time in the order they came."""

import math
from collections import deque
from dataclasses import dataclass

from toof_helper.own_tasks import OwnTasks
from toof_shared.protocol.messages import Offer


@dataclass(slots=True)
class Job:
    """A task in a queue."""

    cycles: float
    queued_s: float
    real: bool = False  # It ends when a worker says so, not at a time worked out here.
    offer: Offer | None = None  # None for the node's own tasks.
    happy: bool = False
    transfer_s: float = 0.0
    started_s: float = 0.0
    finished_s: float = 0.0
    error: str = ""
    output: bytes = b""


class Fifo:
    """Exact in continuous time: it is told of a time, and works out all that has happened since."""

    def __init__(self, capacity: int, own: OwnTasks, *, own_are_real: bool = False) -> None:
        self.capacity = capacity
        self.jobs: deque[Job] = deque()  # The first is in service.
        self.finished: list[Job] = []  # Offloaded ones, for the core to take.
        self.own_refused = 0
        self.next_finish_s = math.inf
        self.next_event_s = math.inf  # That, or the next own task.
        self._own = own
        self._own_are_real = own_are_real
        self._hz = 1e9

    def set_rates(self, now: float, *, cpu_ghz: float, own_ghz: float) -> None:
        """From now on the node runs at `cpu_ghz`, and its own tasks ask for `own_ghz`."""
        hz = cpu_ghz * 1e9
        if self.jobs and hz != self._hz:
            self.next_finish_s = now + (self.next_finish_s - now) * self._hz / hz
        self._hz = hz
        self._own.ask_for(own_ghz, now)
        self._plan()

    def run_until(self, now: float) -> None:
        """Ends jobs and takes in own tasks, in the order of their times."""
        while self.next_event_s <= now:
            if self.next_finish_s <= self._own.next_s:
                self.finish(self.next_finish_s)
            else:
                self.add_own(self._own.pop_time_s())

    def add(self, job: Job) -> None:
        """Queues a job that there is room for."""
        self.jobs.append(job)
        if len(self.jobs) == 1:
            self._start(job, job.queued_s)
        self._plan()

    def add_own(self, now: float) -> None:
        """One of the node's own tasks arrives. A full node loses it."""
        cycles = self._own.pop_cycles()
        if len(self.jobs) < self.capacity:
            self.add(Job(cycles, now, self._own_are_real))
        else:
            self.own_refused += 1
            self._plan()

    def finish(self, now: float) -> None:
        """Ends the job in service, and starts the next."""
        job = self.jobs.popleft()
        if job.offer:
            job.finished_s = now
            self.finished.append(job)
        self.next_finish_s = math.inf
        if self.jobs:
            self._start(self.jobs[0], now)
        self._plan()

    def wait_s(self, now: float, hz: float) -> float:
        """How long a job that came now would wait."""
        if not self.jobs:
            return 0.0
        first = self.jobs[0]
        left_s = max(0.0, first.started_s + first.cycles / hz - now) if first.real else self.next_finish_s - now
        return left_s + (sum(job.cycles for job in self.jobs) - first.cycles) / hz

    def clear(self) -> None:
        """Drops every job, with no result."""
        self.jobs.clear()
        self.next_finish_s = math.inf
        self._plan()

    def _start(self, job: Job, now: float) -> None:
        job.started_s = now
        self.next_finish_s = math.inf if job.real else now + job.cycles / self._hz

    def _plan(self) -> None:
        own_s = self._own.next_s
        self.next_event_s = own_s if own_s < self.next_finish_s else self.next_finish_s
