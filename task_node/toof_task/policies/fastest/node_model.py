"""What `fastest` has learned of one node, and what it expects that node's queue to do."""

import heapq
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from toof_shared.model.latency import PAST_DEADLINE
from toof_task.policies.context import Outcome, round_trip_s, upload_s
from toof_task.policies.fastest.estimates import Estimate, RealCycles

_USUAL_RATE = 0.01
_MAX_GONE = 64


class NodeSnapshot(NamedTuple):
    """A node at one decision."""

    now_s: float
    queue_length: int
    hz: float  # As it says.
    cores: int
    in_flight: int
    radio_wait_s: float
    transfer_s: float  # As the link's rate promises.
    by_radio: bool  # Whether the offer leaves only after those two.
    queue_age_s: float  # Since it read its queue, if it does so only now and then.


class Sizes(NamedTuple):
    """Of other people's tasks, in cycles. We take them to be like ours."""

    mean: float
    left: float  # Of one that is found running, which is more often a long one: E[c²] / 2E[c].


class Estimates(NamedTuple):
    """A value for each of a `NodeModel`'s estimates."""

    slowness: float
    sending: float
    delay_s: float
    wasted_s: float


@dataclass(slots=True)
class SentTask:
    """A task of ours that is at the node, or on its way."""

    task: int
    sent_s: float  # When its offer left, or is expected to.
    cycles: float
    transfer_s: float  # As the link's rate promised.
    ahead: int  # At most so many of other people's tasks.
    started_s: float | None = None  # When a status could first have shown it running.
    foreseen_s: float = 0.0  # How long it was expected to take, if its offer came to something.
    shares_air: bool = False
    is_real_work: bool = False
    is_measured: bool = False  # Whether `transfer_s` came from measurements, which need no correction.


@dataclass(slots=True)
class NodeModel:
    slowness: Estimate = field(default_factory=lambda: Estimate(1.0))  # True running time ÷ what it says.
    delay_s: Estimate = field(default_factory=lambda: Estimate(0.0))  # There and back, beyond sending.
    sending: Estimate = field(default_factory=lambda: Estimate(1.0))  # True sending time ÷ the promised one.
    wasted_s: Estimate = field(default_factory=lambda: Estimate(0.0))  # On offers that come to nothing.
    device_w: float = 0.0  # While sending; for `local`, while running.
    usual_cycles: float = 0.0  # Of other people's work in its queue.
    sent: list[SentTask] = field(default_factory=list)
    gone: list[tuple[float, float]] = field(default_factory=list)  # Ours that a stale reading may hold: sent, ended.
    real_cycles: RealCycles = field(default_factory=RealCycles)  # `slowness` then follows only what changes quickly.

    def expected(self) -> Estimates:
        return Estimates(self.slowness.value, self.sending.value, self.delay_s.value, self.wasted_s.value)

    def optimistic(self, now: int, *, real_work: bool, is_measured: bool = False) -> Estimates:
        """A modelled node is at best as fast as it says. Real work may be far quicker, and so may a real link."""
        return Estimates(
            self.slowness.optimistic(0 if real_work else 1, now),
            self.sending.optimistic(0 if is_measured else 1, now),
            self.delay_s.optimistic(0, now),
            self.wasted_s.optimistic(0, now),
        )

    def others(self, seen: NodeSnapshot) -> int:
        """How many tasks in the status are not ours. It has those that we sent a round trip before it was read."""
        read_s = seen.now_s - seen.queue_age_s
        sent_by_s = read_s - self.delay_s.value
        ours = sum(job.sent_s <= sent_by_s for job in self.sent)
        if seen.queue_age_s:
            ours += sum(sent_s <= sent_by_s and read_s < ended_s <= seen.now_s for sent_s, ended_s in self.gone)
        return max(0, seen.queue_length - ours)

    def tasks(self, seen: NodeSnapshot) -> int:
        """Those, and all of ours that are there or on their way."""
        return self.others(seen) + len(self.sent)

    def leaves_s(self, seen: NodeSnapshot) -> float:
        """When the offer of a task that is decided now would leave."""
        if not seen.by_radio:
            return seen.now_s
        return seen.now_s + seen.radio_wait_s + self.sending.value * seen.transfer_s

    def wait_s(self, seen: NodeSnapshot, sizes: Sizes) -> float:
        """How long a task that is decided now would wait for a core.

        Times are as they reach us: the status shows `now_s`, and an offer lands a round trip after it leaves.
        """
        del self.sent[: max(0, len(self.sent) - seen.in_flight)]  # Those whose outcomes we were not told of.
        if self.gone:  # Those that ended before this reading are in no later one either.
            self.gone = [times for times in self.gone if times[1] > seen.now_s - seen.queue_age_s]
        now_s, delay_s, others = seen.now_s, self.delay_s.value, self.others(seen)
        cycle_s = self.slowness.value / seen.hz
        running = min(others, seen.cores)
        cycles = running * sizes.left + (others - running) * sizes.mean
        self.usual_cycles += _USUAL_RATE * (cycles - self.usual_cycles)
        if others + len(self.sent) < seen.cores and (seen.cores > 1 or not (delay_s or seen.queue_age_s)):
            return 0.0
        # The older the status, the more other people's work has gone back to its usual level.
        fresh = math.exp(-(delay_s + seen.queue_age_s) / (sizes.left * cycle_s + 1e-12))
        others_s = (fresh * cycles + (1 - fresh) * self.usual_cycles) * cycle_s
        busy = max(running, 1)
        free_s = [now_s] * (seen.cores - busy) + [now_s + others_s / busy + delay_s * (others_s > 0)] * busy
        for place, job in enumerate(self.sent):
            lands_s, job.ahead = job.sent_s + delay_s, min(job.ahead, others)
            if job.started_s is None and lands_s <= now_s and place + job.ahead < seen.cores:
                job.started_s = now_s
            # One that is overdue is taken to need as long again as it is late.
            left_s = job.cycles * cycle_s
            if job.started_s is not None:
                left_s = abs(job.started_s + left_s - max(now_s, job.sent_s))
            heapq.heapreplace(free_s, max(free_s[0], lands_s) + left_s)
        return max(0.0, free_s[0] - self.leaves_s(seen) - delay_s)

    def send(self, job: SentTask, seen: NodeSnapshot) -> None:
        if job.ahead + len(self.sent) < seen.cores and not job.ahead:
            job.started_s = job.sent_s + self.delay_s.value
        self.sent.append(job)

    def remove_sent(self, outcome: Outcome) -> SentTask | None:
        """Our note of the task that has ended. After a restart there may be none."""
        job = next((job for job in self.sent if job.task == outcome.task), None)
        if job:
            self.sent.remove(job)
            self.gone = [*self.gone[-_MAX_GONE:], (job.sent_s, outcome.now_s)]
        return job

    def learn(self, outcome: Outcome, job: SentTask | None, now: int, *, failure_s: float) -> None:
        """`failure_s` is the least that an offer which came to nothing has cost."""
        if outcome.cause == PAST_DEADLINE:
            # It would have taken at least this long. That is news only as far as the queues did not foretell it.
            if job and outcome.response_s > job.foreseen_s:
                self.wasted_s.add(outcome.response_s - job.foreseen_s, now)
            return
        self.wasted_s.add(0.0 if outcome.outcome == "done" else max(outcome.response_s, failure_s), now)
        link_s = round_trip_s(outcome)
        if link_s is None or outcome.service_s is None:
            return
        transfer_s = upload_s(outcome)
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
        if outcome.device_energy_j is not None and (seconds := transfer_s or outcome.service_s):
            self.device_w = outcome.device_energy_j / seconds
