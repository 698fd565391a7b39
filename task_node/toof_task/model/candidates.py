"""The nodes that a device can choose from, as that device sees them."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from toof_shared.model.channel import rate_mbps
from toof_shared.scenario.fields import LOCAL


class NodeReport(Protocol):
    """The fields of a node's status that the model reads. `Status` explains each field."""

    @property
    def cpu_ghz(self) -> float: ...
    @property
    def cores(self) -> int: ...
    @property
    def extras(self) -> Mapping[str, float] | None: ...
    @property
    def link_mbps(self) -> float | None: ...
    @property
    def refresh_s(self) -> float: ...
    @property
    def model(self) -> str: ...


Report = TypeVar("Report", bound=NodeReport)


@dataclass(slots=True, eq=False)
class Candidate(Generic[Report]):
    """A node as its latest status reports it. A device with newer facts about the queue or channel makes a copy."""

    name: str
    status: Report
    received_s: float
    queue_length: int
    room: int
    cqi: int
    features: bytes = b""  # Caches the node's part of a row of features. Clear it when any field above changes.

    def upload_mbps(self, bandwidth_mhz: float) -> float:
        return upload_mbps(self.name, self.status.link_mbps, self.cqi, bandwidth_mhz)


def upload_mbps(name: str, reported_mbps: float | None, cqi: int, bandwidth_mhz: float) -> float:
    """The upload rate to a node: the rate in its status, or else the rate of its CQI."""
    if name == LOCAL:
        return math.inf
    return rate_mbps(cqi, bandwidth_mhz) if reported_mbps is None else reported_mbps


@dataclass(slots=True, eq=False)
class CandidateList(Generic[Report]):
    """The candidates for one task, in the order that policies see. Decisions share the lists, so never change them."""

    members: list[Candidate[Report]]
    names: list[str]
    models: list[str]

    @staticmethod
    def of(members: list[Candidate[Report]]) -> "CandidateList[Report]":
        return CandidateList(members, [node.name for node in members], [node.status.model for node in members])

    def then(self, other: "CandidateList[Report]") -> "CandidateList[Report]":
        return CandidateList(self.members + other.members, self.names + other.names, self.models + other.models)

    def avoiding(self, name: str) -> "CandidateList[Report]":
        """For a task whose offer was withdrawn: its last node is left out, unless no other has room."""
        return self if self.names == [name] else self.without([name])

    def without(self, names: Collection[str]) -> "CandidateList[Report]":
        return CandidateList.of([node for node in self.members if node.name not in names])
