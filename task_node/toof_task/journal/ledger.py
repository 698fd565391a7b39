"""The task node's state. It changes only by journal entries, so replaying the entries rebuilds it."""

from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from toof_shared.limits import capped
from toof_shared.model.task_row import Cause
from toof_shared.protocol.entries import Arrival, Decision, Entry, LearnedBit, Note, TaskEnd, Upload, Withdrawal
from toof_shared.scenario.fields import ONLY_DEVICE
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.open_task import OpenTask, observed
from toof_task.model.device import count_down
from toof_task.model.question import features_of
from toof_task.policies.loading.guarded import GuardedPolicy

COMPLETE, STOPPED = "complete", "stopped"

_SAVED = ("seq", "time_s", "tasks", "paused", "ended")
_SAVED_OF_A_DEVICE = ("generated", "generated_s", "policy_name", "rate")
_MAX_TICKETS = 10_000


@dataclass(slots=True)
class DeviceLedger:
    """One device's part of the ledger."""

    policy_name: str
    rate: float
    generated: int = 0
    generated_s: float = 0.0  # When the last task was generated.
    backlog: OrderedDict[int, OpenTask] = field(default_factory=OrderedDict)
    unanswered: dict[str, int] = field(default_factory=dict)  # By node: offers that have no bit yet.
    in_flight: dict[str, int] = field(default_factory=dict)  # By node: all open offers, including uploads.


class Ledger:
    """A run's open tasks, its settings, and (in `policies`) what has been learned."""

    def __init__(self, scenario: Scenario, policies: DevicePolicies | None) -> None:
        """If `policies` is None, the ledger only tracks tasks and settings."""
        self.policies = policies
        self.seq = 0
        self.time_s = 0.0
        self.tasks = 0
        self.waiting = 0  # The number of tasks in all backlogs.
        self.tickets_ended = 0
        self.paused = False
        self.ended = ""
        self.tickets: OrderedDict[str, None] = OrderedDict()  # The latest tickets, to detect repeated submissions.
        self.payload_bytes = 0
        self.open: OrderedDict[int, OpenTask] = OrderedDict()  # The oldest first.
        self.groups = scenario.groups()
        # An earlier run's journal may name devices that this scenario does not have.
        self.devices: defaultdict[str, DeviceLedger] = defaultdict(
            partial(DeviceLedger, scenario.policy.name, scenario.rate)
        )
        for group, keys in scenario.by_group().items():
            self.devices.update(
                {device: DeviceLedger(keys.policy.name, keys.rate) for device in self.groups.members[group]}
            )

    def policy_of(self, device: str) -> GuardedPolicy:
        """The device's current policy."""
        assert self.policies
        return self.policies.of(device, self.devices[device].policy_name)

    def apply(self, entry: Entry) -> None:
        """The only way in which the ledger changes."""
        if type(entry) is Arrival:
            device_ledger = self.devices[entry.device]
            self.open[entry.task] = device_ledger.backlog[entry.task] = OpenTask(entry, self.seq + 1)
            self.tasks = entry.task
            self.waiting += 1
            if entry.ticket:
                self._admit(entry)
            else:
                device_ledger.generated += 1
                device_ledger.generated_s = entry.time_s
        elif type(entry) is Decision:
            device_ledger = self.devices[self.open[entry.task].arrival.device]
            task = device_ledger.backlog.pop(entry.task)
            self.waiting -= 1
            task.attempts, task.decision = entry.attempt, entry
            device_ledger.in_flight[entry.node] = device_ledger.in_flight.get(entry.node, 0) + 1
            device_ledger.unanswered[entry.node] = device_ledger.unanswered.get(entry.node, 0) + 1
        elif type(entry) is LearnedBit:
            self._learn(self.open[entry.task], entry.happy)
        elif type(entry) is Withdrawal:
            self._withdraw(self.open[entry.task], entry)
        elif type(entry) is TaskEnd:
            self._end_task(self.open.pop(entry.task), entry)
        elif type(entry) is Upload:
            task = self.open[entry.task]
            task.upload = entry
            task.sending_j = capped((task.sending_j or 0.0) + entry.energy_j)
        elif type(entry) is Note:
            self._note(entry)
        self.seq += 1
        self.time_s = entry.time_s

    def snapshot(self) -> dict[str, Any] | None:
        """The state, except the open tasks, which are rebuilt from their entries. None if a policy cannot be saved."""
        policies = self.policies.save() if self.policies else None
        if policies is None:
            return None
        return {key: getattr(self, key) for key in _SAVED} | {
            "devices": {
                device: {key: getattr(device_ledger, key) for key in _SAVED_OF_A_DEVICE}
                for device, device_ledger in self.devices.items()
            },
            "policies": policies,
            "open": list(self.open),
            "tickets": list(self.tickets),
            "needs_from": min((task.seq for task in self.open.values()), default=self.seq + 1),
        }

    def recover(self, snapshot: dict[str, Any] | None, entries: Callable[[int], Iterable[tuple[int, Entry]]]) -> None:
        """`entries(seq)` reads the journal from that number on."""
        if snapshot:
            policies, self.policies = self.policies, None  # The saved policies have already learned from these entries.
            still_open = set(snapshot["open"])
            for seq, entry in entries(snapshot["needs_from"]):
                if seq <= snapshot["seq"] and getattr(entry, "task", None) in still_open:
                    self.seq = seq - 1
                    self.apply(entry)
            self.policies = policies
            for key in _SAVED:
                setattr(self, key, snapshot[key])
            self.tickets = OrderedDict.fromkeys(snapshot["tickets"])
            self._restore_devices(snapshot)
        for _, entry in entries(self.seq + 1):
            self.apply(entry)

    def closing_entries(self, now: float, why: str) -> list[Entry]:
        """The entries that end the run at once, with an outcome for every open task."""
        if self.ended:
            return []
        return [
            *(task.lost(now, Cause.STOPPED, why) for task in self.open.values()),
            Note(time_s=now, what="ended", value=STOPPED),
        ]

    def _restore_devices(self, snapshot: dict[str, Any]) -> None:
        if "devices" not in snapshot:  # A snapshot from a release that had only one device.
            snapshot = {"devices": {ONLY_DEVICE: snapshot}, "policies": {ONLY_DEVICE: snapshot["policies"]}}
        for device, saved in snapshot["devices"].items():
            for key in saved.keys() & _SAVED_OF_A_DEVICE:  # The first release did not keep `generated_s`.
                setattr(self.devices[device], key, saved[key])
        if self.policies:
            self.policies.restore(snapshot["policies"])

    def _admit(self, arrival: Arrival) -> None:
        self.payload_bytes += len(arrival.payload)
        self.tickets[arrival.ticket] = None
        if len(self.tickets) > _MAX_TICKETS:
            self.tickets.popitem(last=False)

    def _learn(self, task: OpenTask, happy: bool | None) -> None:
        decision, device = task.decision, task.arrival.device
        assert decision
        policy = self.policies.of(device, decision.policy) if self.policies else None
        if policy and policy.learns and happy is not None:
            # However late the bit is, it goes to the policy that decided, with the features of that decision.
            features = features_of(decision.features, len(decision.nodes), decision.nodes.index(decision.node))
            policy.learn(decision.node, features, happy)
        task.answered, task.happy = True, happy
        count_down(self.devices[device].unanswered, decision.node)

    def _withdraw(self, task: OpenTask, withdrawal: Withdrawal) -> None:
        backlog = self.devices[task.arrival.device].backlog
        if withdrawal.task not in backlog:
            self.waiting += 1
        backlog[withdrawal.task] = task
        backlog.move_to_end(withdrawal.task, last=False)
        self._end_offer(task, withdrawal)

    def _end_task(self, task: OpenTask, outcome: TaskEnd) -> None:
        arrival = task.arrival
        if task.decision is None:
            del self.devices[arrival.device].backlog[arrival.task]
            self.waiting -= 1
        self._end_offer(task, outcome)
        if arrival.ticket:
            self.payload_bytes -= len(arrival.payload)
            self.tickets_ended += 1

    def _end_offer(self, task: OpenTask, end: TaskEnd | Withdrawal) -> None:
        """Every offer ends here, so that its policy observes it exactly once."""
        decision = task.decision
        if decision is None:
            return
        device_ledger = self.devices[task.arrival.device]
        policy = self.policies.of(task.arrival.device, decision.policy) if self.policies else None
        if policy and policy.observes:
            policy.observe(observed(task, end))
        if not task.answered:
            count_down(device_ledger.unanswered, decision.node)
        count_down(device_ledger.in_flight, decision.node)
        task.decision = task.upload = task.happy = None
        task.answered = False
        task.avoid = decision.node

    def _note(self, note: Note) -> None:
        if note.what == "policy":
            for device in self.groups.meant_by(note.device):
                self.devices[device].policy_name = note.value
        elif note.what == "rate":
            for device in self.groups.meant_by(note.device):
                self.devices[device].rate = float(note.value)
        elif note.what in ("paused", "resumed"):
            self.paused = note.what == "paused"
        elif note.what in ("ended", "restarted"):
            self.ended = note.value
