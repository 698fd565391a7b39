"""The tables of statuses, each device's view of them, and how a device tells which of two messages is newer.

Devices share the helpers' statuses, in a `StatusTable`. Only the device that receives an *answer* (a bit or a result)
learns what it reports of the queue, so answers are kept in that device's `DeviceView`. The real clock has one
exception. There statuses are paced, whereas in the model a status follows each answer at once. So the queue length in
an answer goes into the shared table, in place of that status.

A link may delay, lose and reorder messages, and no clock is shared. So sequence numbers decide which message is newer:

- A node numbers its statuses in `seq`, anew in each `boot`. A status with a lower `seq` than the table's is dropped.
- An answer carries the `seq` of the last status before it. So the answer is newer than that status, and older than any
  later status. It overrides the table until a status with a higher `seq` arrives.
- Among answers between two statuses, the last to arrive counts. An error here is brief: after an answer, a node sends
  a status even if nothing has changed (`toof_helper/protocol/pacer.py`), and it sends one at least every second.
- An answer with no `seq`, from an older helper, counts as newer than the table's status.

A node's reported `room` may not yet reflect offers in transit. So a device subtracts its own unanswered offers. It
cannot know of other devices' offers, which may cause a refusal.
"""

from bisect import insort
from dataclasses import dataclass

from toof_shared.protocol.messages import Bit, Result, Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_task.model.candidates import Candidate, CandidateList
from toof_task.model.distances import Distances


class StatusTable:
    """The latest statuses: either of the helpers, which all devices read, or of one device's local queue."""

    def __init__(self, device: str = "", *, shares_answers: bool = False) -> None:
        self.device = device
        self.shares_answers = shares_answers  # Whether every device sees the queue length in an answer.
        self.known: dict[str, Candidate[Status]] = {}  # Offline ones too.
        self.online: list[Candidate[Status]] = []  # In the order that policies see.
        self.silent_s: dict[str, float] = {}  # For each known node: when it will count as silent.
        self.run_has_handler = False  # If so, tasks with the user's own bytes avoid the nodes that have no handler.
        self._with_room: CandidateList[Status] | None = None  # Cached, as it seldom changes from task to task.

    def add(self, status: Status, now: float) -> None:
        """Adds a node that is online or offline, and forgets what was known of it."""
        self.forget(status.node)
        node = Candidate(status.node, status, now, status.queue_length, status.room, status.cqi)
        self.known[status.node] = node
        if status.state == "online":
            insort(self.online, node, key=lambda each: node_order(each.name))
        self.update(status, now)
        self._with_room = None

    def update(self, status: Status, now: float) -> Status | None:
        """Stores a status, and returns the previous one. None if the node is new, or has a new boot or state."""
        node = self.known.get(status.node)
        if node is None:
            return None
        last = node.status
        if status.boot != last.boot:
            return None
        if status.seq < last.seq and status.state not in GONE:
            return status  # A later status has overtaken this one, so nothing changes.
        if status.state != last.state:
            return None
        if status.model != last.model or not (status.room and last.room):
            self._with_room = None
        self.silent_s[status.node] = now + SILENT_S
        node.status, node.received_s = status, now
        node.queue_length, node.room, node.cqi = status.queue_length, status.room, status.cqi
        node.features = b""
        return last

    def forget(self, name: str) -> None:
        if node := self.known.pop(name, None):
            del self.silent_s[name]
            self.online = [each for each in self.online if each is not node]
            self._with_room = None

    def with_room(self) -> CandidateList[Status]:
        if self._with_room is None:
            self._with_room = CandidateList.of([node for node in self.online if node.room])
        return self._with_room


@dataclass(slots=True)
class _AnsweredQueue:
    """A queue as this device's answers have shown it. Valid while the node's `seq` is at most `after_seq`."""

    after_seq: int
    queue_length: int
    room: int


class DeviceView:
    """One device's view: the statuses of the helpers and its local queue, overridden by its answers and distances."""

    def __init__(self, device: str, helpers: StatusTable, local: StatusTable, distances: Distances | None) -> None:
        self.local = local
        self._device, self._helpers, self._distances = device, helpers, distances
        self._answered: dict[Candidate[Status], _AnsweredQueue] = {}  # A node added anew is another `Candidate`.

    @property
    def run_has_handler(self) -> bool:
        return self._helpers.run_has_handler

    def has_handler(self, name: str) -> bool:
        """A node that does not report this is assumed to be like the run."""
        node = self._known(name)
        if node is None or node.status.has_handler is None:
            return self.run_has_handler
        return node.status.has_handler

    def take_answer(self, answer: Bit | Result) -> None:
        """Notes what a bit or a result reports of the queue, unless a later status has overtaken it."""
        node = self._known(answer.node)
        if node is None:
            return
        seq = node.status.seq if answer.seq is None else answer.seq
        if seq < node.status.seq:
            return
        answered = self._answered.get(node)
        if answered is None or answered.after_seq < node.status.seq:
            answered = self._answered[node] = _AnsweredQueue(seq, node.queue_length, node.room)
        elif seq > answered.after_seq:
            answered.after_seq = seq
        if answer.queue_length is not None:
            answered.queue_length = answer.queue_length
            if self._helpers.shares_answers:
                node.queue_length, node.features = answer.queue_length, b""
        if isinstance(answer, Bit):
            answered.room = 0 if answer.happy is None else answer.room

    def find(self, name: str) -> Candidate[Status] | None:
        """The node as this device sees it. None if the node is unknown or out of range."""
        node = self._known(name)
        return self._as_seen(node) if node else None

    def in_range(self) -> list[Candidate[Status]]:
        """The nodes that are online and in range, including full ones."""
        return list(filter(None, map(self._as_seen, self._helpers.online + self.local.online)))

    def usable(self) -> list[str]:
        """The nodes in range whose capacity is above 0."""
        return [node.name for node in self.in_range() if node.status.room or node.status.queue_length]

    def without_handler(self) -> list[str]:
        """The nodes that would answer a submitted task with a hash, in a run whose user expects a handler's result."""
        if not self.run_has_handler:
            return []
        return [node.name for node in self._helpers.online + self.local.online if node.status.has_handler is False]

    def with_room(self) -> CandidateList[Status]:
        """The reported room does not reflect the device's unanswered offers yet."""
        if self._answered:
            self._answered = {
                node: each
                for node, each in self._answered.items()
                if node.status.seq <= each.after_seq and node is self._known(node.name)
            }
        if self._answered or self._distances:
            return CandidateList.of([node for node in self.in_range() if node.room])
        return self._helpers.with_room().then(self.local.with_room())

    def _known(self, name: str) -> Candidate[Status] | None:
        return (self.local if name == LOCAL else self._helpers).known.get(name)

    def _as_seen(self, node: Candidate[Status]) -> Candidate[Status] | None:
        cqi = self._distances.cqi(self._device, node) if self._distances else node.cqi
        if not cqi:
            return None
        answered = self._answered.get(node)
        if answered and node.status.seq <= answered.after_seq:
            queue_length = node.queue_length if self._helpers.shares_answers else answered.queue_length
            return Candidate(node.name, node.status, node.received_s, queue_length, answered.room, cqi)
        if cqi == node.cqi:
            return node
        return Candidate(node.name, node.status, node.received_s, node.queue_length, node.room, cqi)
