"""Nodes as their statuses show them. Every time here is the run's."""

import math
from bisect import insort
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from toof_shared.model.channel import rate_mbps
from toof_shared.model.fields import LOCAL, node_order
from toof_shared.protocol.messages import Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S


@dataclass(slots=True, eq=False)
class Candidate:
    """A node by its latest status. A device that knows better of its queue or its channel has a copy."""

    name: str
    status: Status
    heard_s: float
    queue_length: int
    room: int
    cqi: int
    features: bytes = b""  # Its part of a row of features, kept until anything above changes.

    def link_mbps(self, bandwidth_mhz: float) -> float:
        """The rate at which a task reaches it: as it says, or else as its CQI implies."""
        if self.name == LOCAL:
            return math.inf
        if self.status.link_mbps is None:
            return rate_mbps(self.cqi, bandwidth_mhz)
        return self.status.link_mbps


class Lineup(NamedTuple):
    """The candidates for one task, in the order that policies see. Decisions share its lists, so they never change."""

    members: list[Candidate]
    names: list[str]
    models: list[str]

    @classmethod
    def of(cls, members: list[Candidate]) -> "Lineup":
        return cls(members, [node.name for node in members], [node.status.model for node in members])

    def then(self, other: "Lineup") -> "Lineup":
        return Lineup(self.members + other.members, self.names + other.names, self.models + other.models)

    def without(self, names: Collection[str]) -> "Lineup":
        return Lineup.of([node for node in self.members if node.name not in names])


class Silence:
    """When each node that should be heard from will count as silent."""

    def __init__(self) -> None:
        self._due: OrderedDict[Candidate, tuple[float, str]] = OrderedDict()  # The longest unheard first.

    def heard(self, node: Candidate, now: float, device: str) -> None:
        """`device` is the one whose own queue it is, or empty for a helper."""
        self._due[node] = now + SILENT_S, device
        self._due.move_to_end(node)

    def forget(self, node: Candidate | None) -> None:
        self._due.pop(node, None)  # type: ignore[arg-type]

    def first_s(self) -> float:
        for due_s, _ in self._due.values():
            return due_s
        return math.inf

    def first(self) -> tuple[str, str]:
        """The name of that node, and its device."""
        node, (_, device) = next(iter(self._due.items()))
        return node.name, device

    def excuse(self, seconds: float, now: float) -> None:
        """Leaves out of every node's silence a time in which no one was listening."""
        for node, (due_s, device) in self._due.items():
            self._due[node] = min(due_s + seconds, now + SILENT_S), device


class Candidates:
    """A table of statuses: the helpers', which all devices read, or that of one device's own queue."""

    def __init__(self, silence: Silence, device: str = "") -> None:
        self.device = device
        self.known: dict[str, Candidate] = {}  # Offline ones too.
        self.online: list[Candidate] = []  # In the order that policies see.
        self._silence = silence
        self._with_room: Lineup | None = None  # Kept while it holds, as it seldom changes from task to task.

    def add(self, status: Status, now: float) -> None:
        """Begins anew with a node that is online or offline."""
        self.forget(status.node)
        node = Candidate(status.node, status, now, status.queue_length, status.room, status.cqi)
        self.known[status.node] = node
        if status.state == "online":
            insort(self.online, node, key=lambda each: node_order(each.name))
        self._silence.heard(node, now, self.device)
        self._with_room = None

    def update(self, status: Status, now: float) -> bool:
        """Takes in a status. False if it cannot, since the node is new or its boot or state has changed."""
        node = self.known.get(status.node)
        if node is None:
            return False
        last = node.status
        if status.boot != last.boot:
            return False
        if status.seq < last.seq and status.state not in GONE:
            return True  # A link with jitter has let a later one overtake it.
        if status.state != last.state:
            return False
        if status.model != last.model or not (status.room and node.room):
            self._with_room = None
        node.status, node.heard_s, node.features = status, now, b""
        node.queue_length, node.room, node.cqi = status.queue_length, status.room, status.cqi
        self._silence.heard(node, now, self.device)
        return True

    def forget(self, name: str) -> None:
        if node := self.known.pop(name, None):
            self._silence.forget(node)
            self.online = [each for each in self.online if each is not node]
            self._with_room = None

    def with_room(self) -> Lineup:
        if self._with_room is None:
            self._with_room = Lineup.of([node for node in self.online if node.room])
        return self._with_room
