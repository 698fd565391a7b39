"""What `fastest` has learned about one node, and its prediction of that node's queue."""

import heapq
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from toof_shared.model.latency import PAST_DEADLINE
from toof_task.policies.context import Outcome, modelled_download_s, round_trip_s
from toof_task.policies.fastest.estimates import Estimate, RealCycles

_USUAL_RATE = 0.01
_MAX_GONE = 64


@dataclass(slots=True)
class NodeSnapshot:
    """A node at one decision."""

    now_s: float
    queue_length: int
    hz: float  # As the node reports it.
    cores: int
    in_flight: int
    radio_wait_s: float
    transfer_s: float  # At the link's reported rate.
    by_radio: bool  # Whether the offer leaves only after `radio_wait_s` and `transfer_s`.
    queue_age_s: float  # Since the node sampled its queue; 0 if it does not sample.
    downloads: int = 0  # How many of `in_flight` the node has finished.


class Sizes(NamedTuple):
    """The sizes of other senders' tasks, in cycles. They are assumed to be like this device's tasks."""

    mean: float
    left: float  # What remains of a running task, which is more often a long task: E[c²] / 2E[c].


Estimates = tuple[float, float, float, float]  # Values for a `NodeModel`'s slowness, sending, delay and waste.


@dataclass(slots=True)
class SentTask:
    """A task of this device that is at the node, or in transit."""

    task: int
    sent_s: float  # When its offer left, or is expected to.
    cycles: float
    transfer_s: float  # At the link's reported rate.
    ahead: int  # At most this many tasks of other senders are ahead of it.
    started_s: float | None = None  # When a status could first have shown it running.
    foreseen_s: float = 0.0  # How long it was expected to take, if its offer succeeded.
    shares_air: bool = False  # Whether its uplink is shared.
    is_real_work: bool = False
    is_measured: bool = False  # Whether `transfer_s` came from measurements, which need no correction.
    download_s: float = 0.0  # As the context predicted it, with the wait for the receiver.


@dataclass(slots=True)
class NodeModel:
    slowness: Estimate = field(default_factory=lambda: Estimate(1.0))  # True running time ÷ the reported one.
    delay_s: Estimate = field(default_factory=lambda: Estimate(0.0))  # The round trip, apart from sending.
    sending: Estimate = field(default_factory=lambda: Estimate(1.0))  # True sending time ÷ the predicted one.
    wasted_s: Estimate = field(default_factory=lambda: Estimate(0.0))  # Lost on failed or withdrawn offers.
    device_w: float = 0.0  # While sending; for `local`, while running.
    usual_cycles: float = 0.0  # The usual work of other senders in the queue.
    sent: list[SentTask] = field(default_factory=list)
    gone: list[tuple[float, float]] = field(default_factory=list)  # (sent, ended) of tasks that an old sample counts.
    real_cycles: RealCycles = field(default_factory=RealCycles)  # `slowness` then follows only what changes quickly.
    receiving: Estimate = field(default_factory=lambda: Estimate(1.0))  # True download time ÷ the predicted one.

    def expected(self) -> Estimates:
        return self.slowness.value, self.sending.value, self.delay_s.value, self.wasted_s.value

    def optimistic(self, now: int, *, real_work: bool, is_measured: bool = False) -> Estimates:
        """A modelled node is at best as fast as it reports. Real work or a real link may be much faster."""
        return (
            self.slowness.optimistic(0 if real_work else 1, now),
            self.sending.optimistic(0 if is_measured else 1, now),
            self.delay_s.optimistic(0, now),
            self.wasted_s.optimistic(0, now),
        )

    def unfinished(self, seen: NodeSnapshot) -> list[SentTask]:
        """Our tasks that the node has yet to finish. Those whose results are at the receiver are the oldest."""
        return self.sent[seen.downloads :] if seen.downloads else self.sent

    def others(self, seen: NodeSnapshot) -> int:
        """How many tasks in the status are not ours. Ours are in it if sent a round trip before the queue was read."""
        if not (self.sent or seen.queue_age_s):
            return seen.queue_length
        read_s = seen.now_s - seen.queue_age_s
        sent_by_s = read_s - self.delay_s.value
        ours = sum(job.sent_s <= sent_by_s for job in self.unfinished(seen))
        if seen.queue_age_s:
            ours += sum(sent_s <= sent_by_s and read_s < ended_s <= seen.now_s for sent_s, ended_s in self.gone)
        return max(0, seen.queue_length - ours)

    def tasks(self, seen: NodeSnapshot) -> int:
        """The tasks of other senders, plus all of ours that are at the node or in transit."""
        return self.others(seen) + len(self.unfinished(seen))

    def leaves_s(self, seen: NodeSnapshot) -> float:
        """When the offer of a task that is decided now would leave."""
        if not seen.by_radio:
            return seen.now_s
        return seen.now_s + seen.radio_wait_s + self.sending.value * seen.transfer_s

    def wait_s(self, seen: NodeSnapshot, sizes: Sizes) -> float:
        """How long a task that is decided now would wait for a core.

        Times are as the device sees them: the status shows `now_s`, and an offer arrives a round trip after it leaves.
        """
        if len(self.sent) > seen.in_flight:  # The outcomes of the oldest were never observed.
            del self.sent[: len(self.sent) - seen.in_flight]
        if self.gone:  # A task that ended before this sample is in no later sample either.
            self.gone = [times for times in self.gone if times[1] > seen.now_s - seen.queue_age_s]
        now_s, delay_s, others = seen.now_s, self.delay_s.value, self.others(seen)
        cycle_s, ours = self.slowness.value / seen.hz, self.unfinished(seen)
        running = others if others < seen.cores else seen.cores
        cycles = running * sizes.left + (others - running) * sizes.mean
        self.usual_cycles += _USUAL_RATE * (cycles - self.usual_cycles)
        if others + len(ours) < seen.cores and (seen.cores > 1 or not (delay_s or seen.queue_age_s)):
            return 0.0
        # The older the status, the closer other senders' work has returned to its usual level.
        fresh = math.exp(-(delay_s + seen.queue_age_s) / (sizes.left * cycle_s + 1e-12))
        others_s = (fresh * cycles + (1 - fresh) * self.usual_cycles) * cycle_s
        busy = running or 1
        free_s = [now_s] * (seen.cores - busy) + [now_s + others_s / busy + delay_s * (others_s > 0)] * busy
        for place, job in enumerate(ours):
            lands_s = job.sent_s + delay_s
            job.ahead = min(job.ahead, others)
            if job.started_s is None and lands_s <= now_s and place + job.ahead < seen.cores:
                job.started_s = now_s
            # An overdue task is assumed to need as much more time as it is late.
            left_s = job.cycles * cycle_s
            if job.started_s is not None:
                left_s = abs(job.started_s + left_s - max(now_s, job.sent_s))
            heapq.heapreplace(free_s, max(free_s[0], lands_s) + left_s)
        return max(0.0, free_s[0] - self.leaves_s(seen) - delay_s)

    def send(self, job: SentTask, seen: NodeSnapshot) -> None:
        if job.ahead + len(self.unfinished(seen)) < seen.cores and not job.ahead:
            job.started_s = job.sent_s + self.delay_s.value
        self.sent.append(job)

    def remove_sent(self, outcome: Outcome) -> SentTask | None:
        """Removes and returns the record of the task that has ended. After a restart there may be none."""
        job = next((job for job in self.sent if job.task == outcome.task), None)
        if job:
            self.sent.remove(job)
            self.gone = [*self.gone[-_MAX_GONE:], (job.sent_s, outcome.now_s)]
        return job

    def learn(self, outcome: Outcome, job: SentTask | None, now: int, *, failure_s: float) -> None:
        """`failure_s` is the minimum cost of a failed or withdrawn offer."""
        if outcome.cause == PAST_DEADLINE:
            # The task would have taken at least this long. Only the excess over the forecast is new information.
            if job and outcome.response_s > job.foreseen_s:
                self.wasted_s.add(outcome.response_s - job.foreseen_s, now)
            return
        self.wasted_s.add(0.0 if outcome.outcome == "done" else max(outcome.response_s, failure_s), now)
        link_s = round_trip_s(outcome)
        if link_s is None or outcome.service_s is None:
            return
        transfer_s = outcome.transfer_s or 0.0
        true_cycles, expected_cycles = outcome.service_s * outcome.cpu_ghz * 1e9, outcome.cycles
        if job and job.is_real_work:
            self.real_cycles.add(outcome.cycles, true_cycles)
            expected_cycles = self.real_cycles.of(outcome.cycles)
        self.slowness.add(true_cycles / (expected_cycles + 1), now)
        self.delay_s.add(link_s, now)
        if job and job.is_measured:
            self.sending.add(1.0, now)
        elif job and job.transfer_s:
            self.sending.add(transfer_s / job.transfer_s, now)
        if job and job.download_s:
            self.receiving.add(modelled_download_s(outcome) / job.download_s, now)
        seconds = transfer_s or outcome.service_s
        if outcome.device_energy_j is not None and seconds:
            self.device_w = outcome.device_energy_j / seconds
