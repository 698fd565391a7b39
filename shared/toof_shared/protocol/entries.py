"""The journal's entries: all that happens to a task, in the order in which the task node saw it."""

import struct
from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import Field

from toof_shared.limits import MAX_DEVICES, MAX_NODES
from toof_shared.model.devices import limited_stays
from toof_shared.protocol.wire_types import (
    Amount,
    Cores,
    Count,
    Extras,
    Id,
    Name,
    Payload,
    Text,
    Ticket,
    Time,
    on_the_wire,
)
from toof_shared.scenario.fields import ONLY_DEVICE
from toof_shared.scenario.scenario import Scenario


@on_the_wire
class Start:
    """Always the first entry."""

    time_s: Time
    scenario: dict[str, Any]
    version: Text
    started_at: Time  # Seconds since 1970.
    # From when to when each helper or device exists, if it comes and goes.
    stays: Annotated[dict[Name, tuple[Time, Time]], Field(max_length=MAX_NODES + MAX_DEVICES)] = field(
        default_factory=dict
    )
    kind: Literal["start"] = "start"

    @classmethod
    def of(cls, scenario: Scenario, *, version: str, started_at: float) -> "Start":
        stays = limited_stays(scenario)
        return cls(time_s=0.0, scenario=scenario.resolved(), version=version, started_at=started_at, stays=stays)


@on_the_wire
class Arrival:
    """A new task."""

    time_s: Time
    task: Count
    size_kb: Amount
    complexity: Amount
    ticket: Ticket = ""  # Set on a submitted task.
    payload: Payload = b""
    deadline_s: Time | None = None  # The largest latency that is on time.
    device: Name = ONLY_DEVICE
    result_kb: Amount = 0.0  # As modelled. A real result has its own size.
    file: Count | None = None  # Which of the scenario's `payloads` it carries.
    kind: Literal["arrival"] = "arrival"


NAMED_A_CAUSE = 10
# For each cause: how many nodes were not on offer, and the first of their names.
LeftOut = Annotated[
    dict[Text, tuple[Count, Annotated[list[Name], Field(max_length=NAMED_A_CAUSE)]]], Field(max_length=32)
]


@on_the_wire
class Decision:
    """An offer and why it was made. `features` and `scores` are little-endian float64."""

    time_s: Time
    task: Count
    attempt: Count
    node: Name
    boot: Id
    policy: Text
    queue_length: Count
    cpu_ghz: Amount
    cqi: Count
    stale_s: Time  # The age of the chosen node's status.
    nodes: list[Name]
    models: list[Id]
    features: bytes  # A row a node.
    scores: bytes  # Every estimate, then every bonus; empty if the policy has none.
    cores: Cores = 1
    extras: Extras | None = None  # The chosen node's.
    link_mbps: Amount | None = None  # The chosen node's. None for `local`.
    by_radio: bool = False  # Whether the offer leaves only after an upload.
    # The rest is only shown to people.
    readings: bytes = b""  # If a feature was clipped: each node's true queue, speed, CQI and extras, as float32.
    left_out: LeftOut | None = None
    aim: Literal["bits", "latency", ""] = ""  # What the policy optimises, if that is known.
    in_ms: bool = False  # Whether the scores are milliseconds.
    kind: Literal["decision"] = "decision"

    def is_consistent(self, width: int) -> bool:
        """Whether the lengths of the fields agree, with `width` features in each row, all from -1 to 1."""
        rows = len(self.nodes)
        return (
            self.node in self.nodes
            and len(self.models) == rows
            and len(self.features) == 8 * width * rows
            and len(self.scores) in (0, 16 * rows)
            and all(-1 <= x <= 1 for x in struct.unpack(f"<{width * rows}d", self.features))
        )


@on_the_wire
class Upload:
    """The end of an offer's upload over the radio. If `sent`, the offer leaves now; otherwise it never leaves."""

    time_s: Time
    task: Count
    attempt: Count
    started_s: Time  # The same as `ended_s` if the upload never started.
    ended_s: Time
    energy_j: Amount
    sent: bool
    kind: Literal["upload"] = "upload"


@on_the_wire
class LearnedBit:
    """A node has accepted an offer. Its bit is the one update that the policy made from that."""

    time_s: Time
    task: Count
    attempt: Count
    happy: bool | None  # None with `feedback: none`.
    wait_s: Time  # From sending the offer to receiving the bit.
    kind: Literal["lesson"] = "lesson"


@on_the_wire
class Withdrawal:
    """An offer that the task node has given up."""

    time_s: Time
    task: Count
    attempt: Count
    reason: Text
    upload_wait_s: Time = 0.0  # These four are as in a `TaskEnd`.
    upload_s: Time = 0.0
    download_s: Time = 0.0
    modelled_download_s: Time = 0.0
    kind: Literal["withdrawal"] = "withdrawal"


@on_the_wire
class TaskEnd:
    """How a task ended. The fields from `attempt` to `transfer_s` are set if a helper sent a result."""

    time_s: Time
    task: Count
    outcome: Literal["done", "rejected", "failed"]
    reason: Text = ""
    attempt: Count | None = None
    latency_s: Time | None = None
    queued_s: Time | None = None
    started_s: Time | None = None
    finished_s: Time | None = None
    payload: Payload = b""
    transfer_s: Time | None = None  # Under a free uplink: what was added to the latency for sending.
    energy_j: Amount | None = None
    device_energy_j: Amount | None = None  # The device's part of `energy_j`.
    cause: Text = ""  # For a lost task: a `Cause`. `reason` has the details.
    upload_wait_s: Time = 0.0  # Measured: how long its last offer's payload waited for the helper's real link.
    upload_s: Time = 0.0  # Measured: how long that payload then took.
    download_s: Time = 0.0  # Measured: how long its result took.
    modelled_download_s: Time = 0.0  # Its result's time at the receiver, or what a free uplink has added for it.
    result_kb: Amount | None = None  # None unless its node returned a result.
    by_handler: bool = False  # Whether that result came from a handler or a service.
    kind: Literal["outcome"] = "outcome"


@on_the_wire
class LateEnergy:
    """The energy of a dropped task, which its node reported after the task's outcome was written."""

    time_s: Time
    task: Count
    energy_j: Amount | None
    device_energy_j: Amount | None
    device: Name = ONLY_DEVICE
    kind: Literal["late_energy"] = "late_energy"


# The first three count background tasks, as `Status.own_tasks` does. A task is *shut out* if it arrives while every
# place of an idle node is held by an offer that is still on the link. `in_range` and `out_of_range` count how often
# the node was found in each state. An offer is *misinformed* if it finds a queue whose length has changed, and no
# status or answer has reported the change.
Tallied = Literal["own_tasks", "own_lost", "own_pushed_out", "shut_out", "in_range", "out_of_range", "misinformed"]
BACKGROUND_COUNTS: tuple[Tallied, ...] = ("own_tasks", "own_lost", "own_pushed_out")


@on_the_wire
class Tally:
    """Counts of what has happened at each node since the last tally, and that no task's entries show."""

    time_s: Time
    nodes: Annotated[dict[Name, dict[Tallied, Count]], Field(max_length=MAX_NODES)]
    kind: Literal["tally"] = "tally"


@on_the_wire
class NodeChange:
    """A node has come or gone. After a restart of the task node, each node's state is logged again."""

    time_s: Time
    node: Name
    state: Text  # `online`, or why it takes no work.
    kind: Literal["node_change"] = "node_change"


SAMPLED_FIELDS = ("queue_length", "room", "load", "cpu_ghz", "cqi", "cores")
SampledNode = tuple[Count, Count, Amount, Amount, Count, Cores]


@on_the_wire
class NodeSample:
    """The latest status of each node that is online."""

    time_s: Time
    nodes: Annotated[dict[Name, SampledNode], Field(max_length=MAX_NODES + 1)]
    kind: Literal["node_sample"] = "node_sample"


@on_the_wire
class Note:
    """A change to the run itself."""

    time_s: Time
    what: Literal["policy", "rate", "paused", "resumed", "restarted", "unreproducible", "failing", "ended"]
    value: Text = ""
    device: Name | None = None  # The device or group that it is for. None: all.
    kind: Literal["note"] = "note"


_OfATask = Arrival | Decision | Upload | LearnedBit | Withdrawal | TaskEnd | LateEnergy
Entry = Annotated[Start | _OfATask | Tally | NodeChange | NodeSample | Note, Field(discriminator="kind")]
