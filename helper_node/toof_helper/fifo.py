"""A node's queue: offloaded tasks and its own, run one at a time in the order they came."""

import math
from collections import deque
from dataclasses import dataclass

from toof_shared.model.draws import Draws
from toof_shared.model.scenario import Scenario
from toof_shared.model.signals import Series, mean_product
from toof_shared.protocol.messages import Offer

BITS_PER_KB = 8000


@dataclass(slots=True)
class Job:
    cycles: float
    queued_s: float
    offer: Offer | None = None  # None for the node's own tasks.
    happy: bool = False
    transfer_s: float = 0.0
    started_s: float = 0.0
    finished_s: float = 0.0
    error: str = ""
    output: bytes = b""
    real: bool = False  # It ends when a worker says so, not at a time worked out here.


class Fifo:
    """Exact in continuous time: it is told of a time, and works out all that has happened since."""

    def __init__(self, scenario: Scenario, name: str, *, own_are_real: bool) -> None:
        self.capacity = scenario.node(name).capacity
        self.jobs: deque[Job] = deque()  # The first is in service.
        self.finished: list[Job] = []  # Offloaded ones, for the core to take.
        self.own_refused = 0
        self.next_event_s = math.inf
        workload, seed = scenario.workload, scenario.seed
        self._size = Series(workload.size_kb, seed, name, "size_kb").at
        self._complexity = Series(workload.complexity, seed, name, "complexity").at
        self._mean_cycles = BITS_PER_KB * mean_product(workload.size_kb, workload.complexity)
        self._gaps = Draws(seed, name, "own arrivals")
        self._own_count = 0
        self._own_are_real = own_are_real
        self._hz = 1e9
        self._finish_s = math.inf
        self._own_rate = 0.0
        self._own_at_s = math.inf
        self._own_gap = self._draw_gap()  # In a unit-rate stream; kept while the rate is zero.

    def set_rates(self, now: float, cpu_ghz: float, asked_ghz: float) -> None:
        """From now on the node runs at `cpu_ghz`, and its own tasks ask for `asked_ghz`."""
        hz, own_rate = cpu_ghz * 1e9, asked_ghz * 1e9 / self._mean_cycles
        if self.jobs and hz != self._hz:
            self._finish_s = now + (self._finish_s - now) * self._hz / hz
        self._hz = hz
        if own_rate != self._own_rate:
            # Rescaling the wait keeps the stream Poisson without a new draw.
            if self._own_rate:
                self._own_gap = (self._own_at_s - now) * self._own_rate
            self._own_rate = own_rate
            self._own_at_s = now + self._own_gap / own_rate if own_rate else math.inf
        self.next_event_s = min(self._finish_s, self._own_at_s)

    def run_until(self, now: float) -> None:
        while self.next_event_s <= now:
            if self._finish_s <= self._own_at_s:
                self.finish(self._finish_s)
            else:
                at = self._own_at_s
                self._own_at_s = at + self._draw_gap() / self._own_rate
                self.add_own(at)

    def add(self, job: Job) -> None:
        self.jobs.append(job)
        if len(self.jobs) == 1:
            self._start(job.queued_s)
        self.next_event_s = min(self._finish_s, self._own_at_s)

    def add_own(self, now: float) -> None:
        index = self._own_count
        self._own_count += 1
        if len(self.jobs) < self.capacity:
            self.add(Job(BITS_PER_KB * self._size(index) * self._complexity(index), now, real=self._own_are_real))
        else:
            self.own_refused += 1
            self.next_event_s = min(self._finish_s, self._own_at_s)

    def work_s(self, now: float, hz: float) -> float:
        """How long the queue will take to empty."""
        if not self.jobs:
            return 0.0
        first = self.jobs[0]
        left_s = max(0.0, first.started_s + first.cycles / hz - now) if first.real else self._finish_s - now
        return left_s + (sum(job.cycles for job in self.jobs) - first.cycles) / hz

    def clear(self) -> None:
        self.jobs.clear()
        self._finish_s = math.inf
        self.next_event_s = self._own_at_s

    def _start(self, now: float) -> None:
        self.jobs[0].started_s = now
        self._finish_s = math.inf if self.jobs[0].real else now + self.jobs[0].cycles / self._hz

    def finish(self, now: float) -> None:
        job = self.jobs.popleft()
        if job.offer:
            job.finished_s = now
            self.finished.append(job)
        self._finish_s = math.inf
        if self.jobs:
            self._start(now)
        self.next_event_s = min(self._finish_s, self._own_at_s)

    def _draw_gap(self) -> float:
        return -math.log(1 - self._gaps.next())
