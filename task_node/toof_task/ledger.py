"""What the task node must remember. It changes only by journal entries, so replaying them rebuilds it."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from toof_shared.model.arrays import FLOAT
from toof_shared.model.logit import NAMES
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Arrival, Decision, Entry, LearnedBit, Note, Outcome, Withdrawal
from toof_task.guarded_policy import GuardedPolicy
from toof_task.policies import Policy

PolicyFactory = Callable[[Scenario, str], Policy]

_ROW_BYTES = 8 * len(NAMES)
_SAVED = ("seq", "time_s", "tasks", "generated", "policy_name", "rate", "paused", "ended")
_TICKETS = 10_000


@dataclass(slots=True)
class OpenTask:
    arrival: Arrival
    seq: int
    attempts: int = 0
    decision: Decision | None = None  # The offer that is out.
    answered: bool = False
    asked_s: float = 0.0
    avoid: str = ""  # The node that let it down last.


class Ledger:
    def __init__(self, scenario: Scenario, make_policy: PolicyFactory | None) -> None:
        """With no `make_policy` it keeps the books and learns nothing."""
        self.seq = 0
        self.time_s = 0.0
        self.tasks = 0
        self.generated = 0
        self.policy_name = scenario.policy.name
        self.rate = scenario.rate
        self.paused = False
        self.ended = ""
        self.tickets: OrderedDict[str, None] = OrderedDict()  # The latest, to know a repeat by.
        self.payload_bytes = 0
        self.open: dict[int, OpenTask] = {}
        self.backlog: OrderedDict[int, OpenTask] = OrderedDict()
        self.unanswered: dict[str, int] = {}  # Offers that a node's stated room does not reflect yet.
        self._scenario = scenario
        self._make_policy = make_policy
        self._policies: dict[str, GuardedPolicy] = {}
        self._learning = make_policy is not None

    def policy(self, name: str) -> GuardedPolicy:
        """A policy that is switched back to still knows what it learned."""
        if name not in self._policies:
            assert self._make_policy
            self._policies[name] = GuardedPolicy(name, self._make_policy(self._scenario, name))
        return self._policies[name]

    def apply(self, entry: Entry) -> None:
        if type(entry) is Arrival:
            self.open[entry.task] = self.backlog[entry.task] = OpenTask(entry, self.seq + 1)
            self.tasks = entry.task
            if entry.ticket:
                self._admit(entry)
            else:
                self.generated += 1
        elif type(entry) is Decision:
            task = self.backlog.pop(entry.task)
            task.attempts, task.decision, task.answered, task.asked_s = entry.attempt, entry, False, entry.time_s
            self.unanswered[entry.node] = self.unanswered.get(entry.node, 0) + 1
        elif type(entry) is LearnedBit:
            self._learn(self.open[entry.task], entry.happy)
        elif type(entry) is Withdrawal:
            task = self.backlog[entry.task] = self.open[entry.task]
            self.backlog.move_to_end(entry.task, last=False)
            task.avoid = self._settle(task)
            task.decision = None
        elif type(entry) is Outcome:
            task = self.open.pop(entry.task)
            self._settle(task)
            self.payload_bytes -= len(task.arrival.payload)
            self.backlog.pop(entry.task, None)
        elif type(entry) is Note:
            self._note(entry)
        self.seq += 1
        self.time_s = entry.time_s

    def snapshot(self) -> dict[str, Any] | None:
        """All but the open tasks, which are rebuilt from their entries. None if a policy cannot be saved."""
        if not all(policy.can_save for policy in self._policies.values()):
            return None
        return {key: getattr(self, key) for key in _SAVED} | {
            "policies": {name: policy.save() for name, policy in self._policies.items()},
            "open": list(self.open),
            "tickets": list(self.tickets),
            "needs_from": min((task.seq for task in self.open.values()), default=self.seq + 1),
        }

    def recover(self, snapshot: dict[str, Any] | None, entries: Callable[[int], Iterable[tuple[int, Entry]]]) -> None:
        """`entries(seq)` reads the journal from that number on."""
        if snapshot:
            learning, self._learning = self._learning, False
            still_open = set(snapshot["open"])
            for seq, entry in entries(snapshot["needs_from"]):
                if seq <= snapshot["seq"] and getattr(entry, "task", None) in still_open:
                    self.seq = seq - 1
                    self.apply(entry)
            self._learning = learning
            for key in _SAVED:
                setattr(self, key, snapshot[key])
            self.tickets = OrderedDict.fromkeys(snapshot["tickets"])
            for name, saved in snapshot["policies"].items() if learning else ():
                self.policy(name).restore(saved)
        for _, entry in entries(self.seq + 1):
            self.apply(entry)

    def _admit(self, arrival: Arrival) -> None:
        self.payload_bytes += len(arrival.payload)
        self.tickets[arrival.ticket] = None
        if len(self.tickets) > _TICKETS:
            self.tickets.popitem(last=False)

    def _learn(self, task: OpenTask, happy: bool) -> None:
        decision = task.decision
        assert decision
        if self._learning:
            # However late the bit is, it teaches the policy that decided, with the features it decided on.
            at = _ROW_BYTES * decision.nodes.index(decision.node)
            features = np.frombuffer(bytearray(decision.features[at : at + _ROW_BYTES]), FLOAT)
            self.policy(decision.policy).learn(decision.node, features, happy)
        self._settle(task)

    def _settle(self, task: OpenTask) -> str:
        """Stops counting the task's offer as unanswered. Returns its node."""
        if task.decision is None:
            return ""
        node = task.decision.node
        if not task.answered:
            task.answered = True
            self.unanswered[node] -= 1
            if not self.unanswered[node]:
                del self.unanswered[node]
        return node

    def _note(self, note: Note) -> None:
        if note.what == "policy":
            self.policy_name = note.value
        elif note.what == "rate":
            self.rate = float(note.value)
        elif note.what in ("paused", "resumed"):
            self.paused = note.what == "paused"
        elif note.what in ("ended", "restarted"):
            self.ended = note.value
