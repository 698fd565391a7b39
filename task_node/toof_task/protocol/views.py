"""What one device knows of the nodes, and how it tells which of two pieces of news is the fresher.

Devices share the helpers' statuses (`candidates.py`). What a bit or a result says of a queue is news only to the
device that got it, so that is kept here. The real clock has one exception. There statuses are paced, where in the model
one follows each answer at once. So the queue's length in an answer stands in for that status, in the shared table.

A link may delay, lose and reorder messages, and no clock is shared. So freshness goes by number:

- A node counts its statuses in `seq`, anew in each `boot`. A status with a lower `seq` than the table's is dropped.
- An answer carries the `seq` of the last status before it. So it is fresher than that status and all before it, and
  older than any later one. It is laid over the table until a status with a higher `seq` has come.
- Among answers between two statuses, the last to arrive counts. If that is wrong it is brief, as a node's next status
  after an answer is sent even if it shows no change (`toof_helper/protocol/pacer.py`), and one comes every second.
- An answer with no `seq`, from an older helper, counts as fresher than the table's status.

A node's stated `room` may not yet reflect offers that are on their way. So a device takes off it those of its own that
have had no answer. It cannot know of other devices' offers; those cost it a refusal.
"""

from bisect import insort
from collections.abc import Mapping
from dataclasses import dataclass

from toof_shared.protocol.messages import Bit, Result, Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_task.model.candidates import Candidate, CandidateList
from toof_task.model.distances import Distances


class StatusTable:
    """A table of statuses: the helpers', which all devices read, or that of one device's own queue."""

    def __init__(self, device: str = "", *, shares_answers: bool = False) -> None:
        self.device = device
        self.shares_answers = shares_answers  # Whether the queue's length in an answer is news to every device.
        self.known: dict[str, Candidate[Status]] = {}  # Offline ones too.
        self.online: list[Candidate[Status]] = []  # In the order that policies see.
        self.silent_s: dict[str, float] = {}  # For each known node: when it will count as silent.
        self.run_has_handler = False  # Then a submitted task is not for a node that has none.
        self._with_room: CandidateList[Status] | None = (
            None  # Kept while it holds, as it seldom changes from task to task.
        )

    def add(self, status: Status, now: float) -> None:
        """Begins anew with a node that is online or offline."""
        self.forget(status.node)
        node = Candidate(status.node, status, now, status.queue_length, status.room, status.cqi)
        self.known[status.node] = node
        if status.state == "online":
            insort(self.online, node, key=lambda each: node_order(each.name))
        self.update(status, now)
        self._with_room = None

    def update(self, status: Status, now: float) -> Status | None:
        """Takes in a status, and returns the one before. None if the node is new, or its boot or its state is."""
        node = self.known.get(status.node)
        if node is None:
            return None
        last = node.status
        if status.boot != last.boot:
            return None
        if status.seq < last.seq and status.state not in GONE:
            return status  # A link with jitter has let a later one overtake it, so nothing changes.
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
class _Answered:
    """A queue as this device's own answers have shown it. It holds while the node's `seq` is at most `after_seq`."""

    after_seq: int
    queue_length: int
    room: int


class DeviceView:
    """The shared statuses and its own queue's, with its own answers and distances laid over them."""

    def __init__(self, device: str, helpers: StatusTable, own: StatusTable, distances: Distances | None) -> None:
        self.own = own
        self._device, self._helpers, self._distances = device, helpers, distances
        self._answered: dict[Candidate[Status], _Answered] = {}  # A node that begins anew is another `Candidate`.

    @property
    def run_has_handler(self) -> bool:
        return self._helpers.run_has_handler

    def take_answer(self, answer: Bit | Result) -> None:
        """Takes in what a bit or a result says of the queue, unless a later status has overtaken it."""
        node = self._known(answer.node)
        if node is None:
            return
        seq = node.status.seq if answer.seq is None else answer.seq
        if seq < node.status.seq:
            return
        answered = self._answered.get(node)
        if answered is None or answered.after_seq < node.status.seq:
            answered = self._answered[node] = _Answered(seq, node.queue_length, node.room)
        elif seq > answered.after_seq:
            answered.after_seq = seq
        if answer.queue_length is not None:
            answered.queue_length = answer.queue_length
            if self._helpers.shares_answers:
                node.queue_length, node.features = answer.queue_length, b""
        if isinstance(answer, Bit):
            answered.room = 0 if answer.happy is None else answer.room

    def find(self, name: str) -> Candidate[Status] | None:
        """None if it is unknown, or out of range."""
        node = self._known(name)
        return node and self._as_seen(node)

    def in_range(self) -> list[Candidate[Status]]:
        """Those that are online, be they full or not."""
        return list(filter(None, map(self._as_seen, self._helpers.online + self.own.online)))

    def usable(self) -> list[str]:
        """Of those, the ones that hold tasks at all."""
        return [node.name for node in self.in_range() if node.status.room or node.status.queue_length]

    def without_handler(self) -> list[str]:
        """The nodes that would answer a submitted task with a hash, in a run whose user expects a handler's result."""
        if not self.run_has_handler:
            return []
        return [node.name for node in self._helpers.online + self.own.online if node.status.has_handler is False]

    def with_room(self, unanswered: Mapping[str, int]) -> CandidateList[Status]:
        """`unanswered` counts, for each node, this device's offers that its stated room does not reflect yet."""
        if self._answered:
            self._answered = {
                node: each
                for node, each in self._answered.items()
                if node.status.seq <= each.after_seq and node is self._known(node.name)
            }
        if self._answered or self._distances:
            free = CandidateList.of([node for node in self.in_range() if node.room])
        else:
            free = self._helpers.with_room().then(self.own.with_room())
        if not unanswered:
            return free
        taken = [node.name for node in free.members if node.room <= unanswered.get(node.name, 0)]
        return free.without(taken) if taken else free

    def _known(self, name: str) -> Candidate[Status] | None:
        return (self.own if name == LOCAL else self._helpers).known.get(name)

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
