"""What the task node must remember. It changes only by journal entries, so replaying them rebuilds it."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from toof_shared.model.arrays import FLOAT
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Arrival, Cause, Decision, Entry, LearnedBit, Note, Outcome, Upload, Withdrawal
from toof_shared.protocol.wire_types import MOST
from toof_task.journal.learners import Learners
from toof_task.journal.observing import observed
from toof_task.journal.open_task import OpenTask
from toof_task.policies.guarded import GuardedPolicy

COMPLETE, STOPPED = "complete", "stopped"

_SAVED = ("seq", "time_s", "tasks", "generated", "policy_name", "rate", "paused", "ended")
_TICKETS = 10_000


class Ledger:
    """The run's books: its open tasks, its settings, and through `learners` what has been learned."""

    def __init__(self, scenario: Scenario, learners: Learners | None) -> None:
        """With no `learners` it keeps the books and teaches no one."""
        self.learners = learners
        self.seq = 0
        self.time_s = 0.0
        self.tasks = 0
        self.generated = 0
        self.generated_s = 0.0  # When the last one was.
        self.policy_name = scenario.policy.name
        self.rate = scenario.rate
        self.paused = False
        self.ended = ""
        self.tickets: OrderedDict[str, None] = OrderedDict()  # The latest, to know a repeat by.
        self.payload_bytes = 0
        self.open: OrderedDict[int, OpenTask] = OrderedDict()  # The oldest first.
        self.backlog: OrderedDict[int, OpenTask] = OrderedDict()
        self.unanswered: dict[str, int] = {}  # Offers that a node's stated room does not reflect yet.
        self.in_flight: dict[str, int] = {}  # All the offers for each node, those at the radio too.

    @property
    def policy(self) -> GuardedPolicy:
        """The one in charge."""
        assert self.learners
        return self.learners[self.policy_name]

    def is_submitted(self, task: int) -> bool:
        """Whether it is a user's own task, and still open."""
        return task in self.open and bool(self.open[task].arrival.ticket)

    def apply(self, entry: Entry) -> None:
        """The one way in which the books change."""
        if type(entry) is Arrival:
            self.open[entry.task] = self.backlog[entry.task] = OpenTask(entry, self.seq + 1)
            self.tasks = entry.task
            if entry.ticket:
                self._admit(entry)
            else:
                self.generated, self.generated_s = self.generated + 1, entry.time_s
        elif type(entry) is Decision:
            task = self.backlog.pop(entry.task)
            task.attempts, task.decision = entry.attempt, entry
            self.in_flight[entry.node] = self.in_flight.get(entry.node, 0) + 1
            self.unanswered[entry.node] = self.unanswered.get(entry.node, 0) + 1
        elif type(entry) is LearnedBit:
            self._learn(self.open[entry.task], entry.happy)
        elif type(entry) is Withdrawal:
            task = self.backlog[entry.task] = self.open[entry.task]
            self.backlog.move_to_end(entry.task, last=False)
            self._end_offer(task, entry)
        elif type(entry) is Outcome:
            task = self.open.pop(entry.task)
            self._end_offer(task, entry)
            self.payload_bytes -= len(task.arrival.payload)
            self.backlog.pop(entry.task, None)
        elif type(entry) is Upload:
            task = self.open[entry.task]
            task.upload, task.sending_j = entry, min((task.sending_j or 0.0) + entry.energy_j, MOST)
        elif type(entry) is Note:
            self._note(entry)
        self.seq += 1
        self.time_s = entry.time_s

    def snapshot(self) -> dict[str, Any] | None:
        """All but the open tasks, which are rebuilt from their entries. None if a policy cannot be saved."""
        policies = self.learners.save() if self.learners else None
        if policies is None:
            return None
        return {key: getattr(self, key) for key in _SAVED} | {
            "policies": policies,
            "generated_s": self.generated_s,
            "open": list(self.open),
            "tickets": list(self.tickets),
            "needs_from": min((task.seq for task in self.open.values()), default=self.seq + 1),
        }

    def recover(self, snapshot: dict[str, Any] | None, entries: Callable[[int], Iterable[tuple[int, Entry]]]) -> None:
        """`entries(seq)` reads the journal from that number on."""
        if snapshot:
            learners, self.learners = self.learners, None  # The snapshot has what these entries taught.
            still_open = set(snapshot["open"])
            for seq, entry in entries(snapshot["needs_from"]):
                if seq <= snapshot["seq"] and getattr(entry, "task", None) in still_open:
                    self.seq = seq - 1
                    self.apply(entry)
            self.learners = learners
            for key in _SAVED:
                setattr(self, key, snapshot[key])
            self.tickets = OrderedDict.fromkeys(snapshot["tickets"])
            self.generated_s = snapshot.get("generated_s", self.generated_s)  # The first release did not keep it.
            if learners:
                learners.restore(snapshot["policies"])
        for _, entry in entries(self.seq + 1):
            self.apply(entry)

    def closing_entries(self, now: float, why: str) -> list[Entry]:
        """What ends the run at once, with an outcome for every task."""
        if self.ended:
            return []
        return [*(task.lost(now, Cause.STOPPED, why) for task in self.open.values()), Note(now, "ended", STOPPED)]

    def _admit(self, arrival: Arrival) -> None:
        self.payload_bytes += len(arrival.payload)
        self.tickets[arrival.ticket] = None
        if len(self.tickets) > _TICKETS:
            self.tickets.popitem(last=False)

    def _learn(self, task: OpenTask, happy: bool) -> None:
        decision = task.decision
        assert decision
        if self.learners and (policy := self.learners[decision.policy]).learns:
            # However late the bit is, it teaches the policy that decided, with the features it decided on.
            size = len(decision.features) // len(decision.nodes)
            at = size * decision.nodes.index(decision.node)
            features = np.ndarray(size // FLOAT.itemsize, FLOAT, bytearray(decision.features[at : at + size]))
            policy.learn(decision.node, features, happy)
        task.happy = happy
        _count_down(self.unanswered, decision.node)

    def _end_offer(self, task: OpenTask, end: Outcome | Withdrawal) -> None:
        """The one way in which an offer ends, so that its policy observes each just once."""
        if (decision := task.decision) is None:
            return
        if self.learners and (policy := self.learners[decision.policy]).observes:
            policy.observe(observed(task.arrival, decision, task.upload, task.happy, end))
        if not task.answered:
            _count_down(self.unanswered, decision.node)
        _count_down(self.in_flight, decision.node)
        task.decision = task.upload = task.happy = None
        task.avoid = decision.node

    def _note(self, note: Note) -> None:
        if note.what == "policy":
            self.policy_name = note.value
        elif note.what == "rate":
            self.rate = float(note.value)
        elif note.what in ("paused", "resumed"):
            self.paused = note.what == "paused"
        elif note.what in ("ended", "restarted"):
            self.ended = note.value


def _count_down(counts: dict[str, int], node: str) -> None:
    counts[node] -= 1
    if not counts[node]:
        del counts[node]
