"""What the task node knows of each node, from what has come over that node's link. Every time here is the run's."""

import math
from bisect import insort
from collections import OrderedDict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from toof_shared.model.channel import rate_mbps
from toof_shared.model.fields import LOCAL, node_order
from toof_shared.protocol.messages import Bit, Result, Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S


@dataclass(slots=True)
class Candidate:
    """A node by its latest status, and by what its bits and results have said of its queue since."""

    name: str
    status: Status
    heard_s: float = 0.0
    silent_s: float = 0.0  # When it will count as silent.
    queue_length: int = 0
    room: int = 0
    answered_after: int = -1  # The latest status that a bit or a result is known to be fresher than.
    features: bytes = b""  # Its part of a row of features, kept until anything above changes.

    def link_mbps(self, bandwidth_mhz: float) -> float:
        """The rate at which a task reaches it: as it says, or else as its CQI implies."""
        if self.name == LOCAL:
            return math.inf
        if self.status.link_mbps is None:
            return rate_mbps(self.status.cqi, bandwidth_mhz)
        return self.status.link_mbps


class Lineup(NamedTuple):
    """The candidates for one task, in the order that policies see. Decisions share its lists, so they never change."""

    members: list[Candidate]
    names: list[str]
    models: list[str]

    @classmethod
    def of(cls, members: list[Candidate]) -> "Lineup":
        return cls(members, [node.name for node in members], [node.status.model for node in members])

    def without(self, names: Collection[str]) -> "Lineup":
        return Lineup.of([node for node in self.members if node.name not in names])


class Candidates:
    """The nodes that tasks can be offered to."""

    def __init__(self) -> None:
        self.known: OrderedDict[str, Candidate] = OrderedDict()  # The longest unheard first; offline ones too.
        self._online: list[Candidate] = []  # In the order that policies see.
        self._with_room: Lineup | None = None  # Kept while it holds, as it seldom changes from task to task.

    def add(self, status: Status, now: float) -> None:
        """Begins anew with a node that is online or offline."""
        self.forget(status.node)
        node = self.known[status.node] = Candidate(status.node, status)
        if status.state == "online":
            insort(self._online, node, key=lambda each: node_order(each.name))
        self.update(status, now)
        self._with_room = None

    def update(self, status: Status, now: float) -> bool:
        """Takes in a status. False if it cannot, since the node is new or its boot or state has changed."""
        node = self.known.get(status.node)
        if node is None or status.boot != node.status.boot:
            return False
        if status.seq < node.status.seq and status.state not in GONE:
            return True  # A link with jitter has let a later one overtake it.
        if status.state != node.status.state:
            return False
        if status.model != node.status.model or not (status.room and node.room):
            self._with_room = None
        self.known.move_to_end(status.node)
        node.status, node.heard_s, node.silent_s, node.features = status, now, now + SILENT_S, b""
        if status.seq > node.answered_after:
            node.queue_length, node.room = status.queue_length, status.room
        return True

    def take_answer(self, answer: Bit | Result) -> None:
        """Takes in what a bit or a result says of the queue, unless a later status has overtaken it."""
        node = self.known.get(answer.node)
        if node is None or (answer.seq is not None and answer.seq < node.status.seq):
            return
        if answer.seq is not None:
            node.answered_after = max(node.answered_after, answer.seq)
        if answer.queue_length is not None:
            node.queue_length, node.features = answer.queue_length, b""
        if isinstance(answer, Bit):
            had_room, node.room = node.room, 0 if answer.happy is None else answer.room
            if not (had_room and node.room):
                self._with_room = None

    def forget(self, name: str) -> None:
        if self.known.pop(name, None):
            self._online = [node for node in self._online if node.name != name]
            self._with_room = None

    def with_room(self, unanswered: Mapping[str, int]) -> Lineup:
        """`unanswered` counts, for each node, the offers that its stated room does not reflect yet."""
        if self._with_room is None:
            self._with_room = Lineup.of([node for node in self._online if node.room])
        if not unanswered:
            return self._with_room
        taken = {name for name, count in unanswered.items() if name in self.known and self.known[name].room <= count}
        return self._with_room.without(taken) if taken else self._with_room

    def usable(self) -> list[str]:
        """Those that are online and hold tasks at all, be they full or not."""
        return [node.name for node in self._online if node.status.room or node.status.queue_length]

    def quietest(self) -> tuple[float, str]:
        """When a node will next count as silent, and which."""
        for node in self.known.values():
            return node.silent_s, node.name
        return math.inf, ""

    def excuse(self, seconds: float, now: float) -> None:
        """Leaves out of every node's silence a time in which no one was listening."""
        for node in self.known.values():
            node.silent_s = min(node.silent_s + seconds, now + SILENT_S)
