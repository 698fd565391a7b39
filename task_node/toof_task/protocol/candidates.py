"""Nodes as their statuses show them. Every time here is the run's."""

import math
from bisect import insort
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from toof_shared.model.channel import rate_mbps
from toof_shared.protocol.messages import Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import LOCAL, node_order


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
    silent_s: float = math.inf  # When it will count as silent.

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


class Candidates:
    """A table of statuses: the helpers', which all devices read, or that of one device's own queue."""

    def __init__(self, device: str = "", *, shares_answers: bool = False) -> None:
        self.device = device
        self.shares_answers = shares_answers  # Whether the queue's length in an answer is news to every device.
        self.known: dict[str, Candidate] = {}  # Offline ones too.
        self.online: list[Candidate] = []  # In the order that policies see.
        self.run_has_handler = False  # Then a submitted task is not for a node that has none.
        self._with_room: Lineup | None = None  # Kept while it holds, as it seldom changes from task to task.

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
        node.status, node.heard_s, node.silent_s = status, now, now + SILENT_S
        node.queue_length, node.room, node.cqi = status.queue_length, status.room, status.cqi
        node.features = b""
        return last

    def forget(self, name: str) -> None:
        if node := self.known.pop(name, None):
            self.online = [each for each in self.online if each is not node]
            self._with_room = None

    def with_room(self) -> Lineup:
        if self._with_room is None:
            self._with_room = Lineup.of([node for node in self.online if node.room])
        return self._with_room
