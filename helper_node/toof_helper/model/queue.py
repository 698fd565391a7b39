"""A node's FIFO queue of offloaded and background tasks, and the sampler that reads its length periodically."""

import heapq
import math
from bisect import insort
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from toof_helper.model.background import BackgroundTasks
from toof_shared.limits import capped
from toof_shared.model.latency import PAST_DEADLINE, rounding_s
from toof_shared.scenario.node_spec import NodeSpec


@dataclass(slots=True, eq=False)
class Job:
    """A task in a queue."""

    cycles: float
    queued_s: float
    real: bool = False  # Real work ends when a worker finishes it, not at a computed time.
    fixed_s: float | None = None  # Its running time before any `slowdown`, if that does not follow from its cycles.
    size_kb: float = 0.0
    task: int | None = None  # None for a background task.
    attempt: int = 0  # A task that was withdrawn may come again while its first copy is still here.
    payload: bytes = b""
    happy: bool = False
    transfer_s: float = 0.0
    drop_s: float = math.inf  # When it is dropped. Infinite again once it has left the queue.
    started_s: float = 0.0
    finished_s: float = math.inf  # While it runs: the estimate at the current speed.
    energy_j: float = 0.0  # While it runs: also an estimate.
    error: str = ""
    output: bytes = b""

    @property
    def spent_j(self) -> float:
        """Once it has ended."""
        return capped(self.energy_j) if self.energy_j > 0 else 0.0

    @property
    def takes_its_cycles(self) -> bool:
        """Whether it runs for cycles ÷ speed, so that its node knows when it will end."""
        return not self.real and self.fixed_s is None


_FINISHED_S = attrgetter("finished_s")


class FifoQueue:
    """Runs one job on each core. It is exact in continuous time: `run_until` computes every event up to a time."""

    def __init__(self, spec: NodeSpec, background: BackgroundTasks, *, background_is_real: bool = False) -> None:
        self.capacity, self.cores = spec.capacity, spec.cores
        self.length = 0  # Running and waiting jobs.
        self.running: list[Job] = []  # The next to end comes first.
        self.finished: list[Job] = []  # Offloaded jobs that have ended, until the server takes them.
        self.background_counts = (0, 0, 0) if spec.capacity else None  # See `Status.own_tasks`.
        self.background_refused = 0
        self.next_end_s = math.inf  # When a job next finishes or is dropped.
        self.next_event_s = math.inf  # The earlier of `next_end_s` and the next background arrival.
        self._offloaded = 0  # How many jobs in the queue are offloaded tasks.
        self._waiting: deque[Job] = deque()
        self._drops: list[tuple[float, int, Job]] = []  # A heap.
        self._added = 0  # Breaks ties between jobs with the same `drop_s`.
        self._kappa = spec.effective_kappa
        self._background = background
        self._background_is_real = background_is_real
        self._hz, self._slowdown = 1e9, 1.0

    def set_rates(self, now: float, *, cpu_ghz: float, slowdown: float, background_ghz: float) -> None:
        """From now on each core runs at `cpu_ghz`, which includes `slowdown`. The load is `background_ghz`."""
        hz = cpu_ghz * 1e9
        for job in self.running:
            if job.fixed_s is not None:
                job.finished_s += (job.finished_s - now) * (slowdown / self._slowdown - 1)
            elif hz != self._hz and not job.real:
                cycles_left = (job.finished_s - now) * self._hz
                job.finished_s = now + cycles_left / hz
                job.energy_j += self._kappa * (hz * hz - self._hz * self._hz) * cycles_left
        self._hz, self._slowdown = hz, slowdown
        if len(self.running) > 1:  # Jobs with a fixed time do not follow the speed, so the order may have changed.
            self.running.sort(key=_FINISHED_S)
        self._background.set_load(background_ghz, now)
        self._plan()

    def run_until(self, now: float) -> None:
        """Ends jobs and adds background tasks, in time order."""
        while self.next_event_s <= now:
            if self._background.next_s < self.next_end_s:
                self.add_background(self._background.pop_time_s())
            elif self.running[0].finished_s <= self.next_end_s:
                self.finish(self.running[0], self.next_end_s)
            else:
                self._drop(self._drops[0][2])

    def add(self, job: Job) -> None:
        """Queues a job that there is room for."""
        self.length += 1
        if job.task is not None:
            self._offloaded += 1
        if job.drop_s < math.inf:
            self._added += 1
            heapq.heappush(self._drops, (job.drop_s, self._added, job))
        if self.length <= self.cores:
            self._start(job, job.queued_s)
        else:
            self._waiting.append(job)
        self._plan()

    def add_background(self, now: float) -> None:
        """A background task arrives. It is lost if the queue is full."""
        cycles = self._background.pop_cycles()
        arrived, _, pushed_out = self.background_counts or (0, 0, 0)
        if self.length < self.capacity:
            self.add(Job(cycles, now, self._background_is_real))
        else:
            self.background_refused += 1
            if 2 * self._offloaded > self.capacity:  # The queue is mostly filled by offloaded tasks.
                pushed_out += 1
            self._plan()
        if self.capacity:
            self.background_counts = arrived + 1, self.background_refused, pushed_out

    def finish(self, job: Job, now: float) -> None:
        """Ends a running job, and starts the one that has waited longest."""
        self.running.remove(job)
        self._leave(job, now)
        if self._waiting:
            self._start(self._waiting.popleft(), now)
        self._plan()

    def wait_s(self, now: float, running_s: Callable[[Job], float]) -> float:
        """How long the node expects a job that arrived now to wait. It expects a job to take `running_s(job)`."""
        if self.length < self.cores:
            return 0.0
        ends_s = sorted(
            job.finished_s if job.takes_its_cycles else max(now, job.started_s + running_s(job)) for job in self.running
        )
        for job in self._waiting:
            heapq.heapreplace(ends_s, ends_s[0] + running_s(job))
        return ends_s[0] - now

    def clear(self) -> None:
        """Drops every job, with no result."""
        self.running.clear()
        self._waiting.clear()
        self._drops.clear()
        self.length = self._offloaded = 0
        self._plan()

    def _drop(self, job: Job) -> None:
        """Ends a job at its deadline. Its energy counts only the cycles that have run."""
        now = job.drop_s
        if job.finished_s <= now + rounding_s(now):
            return self.finish(job, now)
        job.error, job.output = PAST_DEADLINE, b""
        if job in self.running:
            end_s = job.finished_s if job.takes_its_cycles else job.started_s + job.cycles / self._hz
            job.energy_j -= self._kappa * self._hz**3 * max(0.0, end_s - now)
            return self.finish(job, now)
        self._waiting.remove(job)
        job.started_s = now
        self._leave(job, now)
        self._plan()

    def _leave(self, job: Job, now: float) -> None:
        self.length -= 1
        if job.task is not None:
            self._offloaded -= 1
            job.finished_s, job.drop_s = now, math.inf
            self.finished.append(job)

    def _start(self, job: Job, now: float) -> None:
        job.started_s, job.energy_j = now, self._kappa * self._hz * self._hz * job.cycles
        if job.fixed_s is not None:
            job.finished_s = now + job.fixed_s * self._slowdown
        elif not job.real:
            job.finished_s = now + job.cycles / self._hz
        insort(self.running, job, key=_FINISHED_S)

    def _plan(self) -> None:
        background_s, drops = self._background.next_s, self._drops
        end_s = self.running[0].finished_s if self.running else math.inf
        while drops and drops[0][2].drop_s == math.inf:
            heapq.heappop(drops)
        if drops and drops[0][0] < end_s:
            end_s = drops[0][0]
        self.next_end_s = end_s
        self.next_event_s = background_s if background_s < end_s else end_s


class QueueSampler:
    """`length` is the queue's length at the latest multiple of `refresh_s`. The server calls `read` at `next_s`."""

    def __init__(self, refresh_s: float, start_s: float) -> None:
        self.length = 0
        self._refresh_s = refresh_s
        self._plan(start_s)

    def read(self, length: int, now: float) -> None:
        self.length = length
        self._plan(now)

    def _plan(self, now: float) -> None:
        # Slightly early, so that a task that arrives at the same multiple sees the new reading despite rounding.
        at_s = (math.floor((now + 2 * rounding_s(now)) / self._refresh_s) + 1) * self._refresh_s
        self.next_s = at_s - rounding_s(at_s)
