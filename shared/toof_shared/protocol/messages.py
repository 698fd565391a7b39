"""What the nodes say to each other.

These are plain dataclasses so that the simulator pays nothing for validation; `wire` validates all that comes over
the network against the same annotations.
"""

from dataclasses import field
from typing import Annotated, Literal, Protocol

from pydantic import Field

from toof_shared.limits import MAX_DEVICES, MAX_INJECTIONS, MAX_MODELS, MAX_NODES, MAX_PAYLOAD_BYTES
from toof_shared.protocol.entries import Entry
from toof_shared.protocol.wire_types import (
    Amount,
    Cores,
    Count,
    Counts,
    Extras,
    Id,
    Name,
    Payload,
    PayloadBytes,
    Score,
    Text,
    Ticket,
    Time,
    on_the_wire,
)
from toof_shared.scenario.fields import ONLY_DEVICE, Clock, Rate, Weights
from toof_shared.scenario.injection import Injection

NodeState = Literal["online", "offline", "left", "lost"]
Cqi = Annotated[int, Field(ge=1, le=15)]
Devices = Annotated[list[Name], Field(max_length=MAX_DEVICES)]


@on_the_wire
class Status:
    """A helper's state: on change, and at least every second. Its will is a status with the state `lost`."""

    node: Name
    boot: Id
    seq: Count
    queue_length: Count
    room: Count
    cpu_ghz: Amount
    cqi: Cqi
    load: Amount = 0.0
    extras: Extras | None = None  # Named values of the node's own, which may be features.
    link_mbps: Amount | None = None  # Its link's true rate. None: what the CQI carries.
    state: NodeState = "online"
    model: Id = ""  # Stands for the weights in force; only the referee learns what they are.
    run: Id = ""
    cores: Cores = 1
    out_of_range: bool = False  # Why it is offline, if no injection made it so.
    takes_chunks: bool = False
    has_handler: bool | None = None  # None: it does not say.
    # Counts of its own tasks in this run: all, those that found it full, and of those, the ones that found it mostly
    # full of offloaded tasks.
    own_tasks: tuple[Count, Count, Count] | None = None
    refresh_s: Time = 0.0  # If it reads its `queue_length` only at multiples of this.
    held_s: Time = 0.0  # Lockstep only: how long before its round it reached the task node.


@on_the_wire
class Offer:
    """A task for one helper. It is repeated until its result is in, and must be run only once."""

    node: Name
    boot: Id
    run: Id
    task: Count
    attempt: Count
    size_kb: Amount
    complexity: Amount
    payload: Payload = b""
    left_s: Time | None = None  # If it is to be dropped at its deadline: how long after this offer left.
    cqi: Cqi | None = None  # The sender's, where that follows from its own distance.
    payload_bytes: PayloadBytes = 0  # The size of a payload that has been sent before this, and so is left out.


@on_the_wire
class Bit:
    """The answer to an offer, sent on receipt. `happy: null` is a refusal by a full node."""

    node: Name
    run: Id
    task: Count
    attempt: Count
    happy: bool | None
    room: Count
    queue_length: Count | None = None  # Fresher than the last status, and at the cost of no message.
    seq: Count | None = None  # That of the last status before it, which shows if a later one has overtaken it.
    held_s: Time = 0.0  # As in a status.


@on_the_wire
class Result:
    """A finished task. The three times are on the helper's own clock."""

    node: Name
    run: Id
    task: Count
    attempt: Count
    queued_s: Time
    started_s: Time
    finished_s: Time
    happy: bool | None = None  # The bit again, in case it was lost or overtaken.
    transfer_s: Time = 0.0
    error: Text = ""
    payload: Payload = b""
    queue_length: Count | None = None  # As in a bit.
    seq: Count | None = None  # As in a bit.
    energy_j: Amount | None = None  # Of running it; the task node adds that of sending it.
    payload_bytes: PayloadBytes = 0  # As in an offer.
    held_s: Time = 0.0  # As in a status.


HelperMessage = Status | Bit | Result  # What a helper says to the task node, over the link that injections shape.


@on_the_wire
class Chunk:
    """The part of a payload of `size` bytes that begins at `offset`."""

    node: Name
    run: Id
    task: Count
    attempt: Count
    number: Count  # A sender counts its chunks from 1.
    offset: PayloadBytes
    size: PayloadBytes
    data: Payload = b""

    @property
    def is_last(self) -> bool:
        return self.offset + len(self.data) == self.size


@on_the_wire
class UploadChunk(Chunk):
    """A part of an offer's payload. The message is a line of JSON without `data`, and then those bytes, raw."""


@on_the_wire
class DownloadChunk(Chunk):
    """A part of a result's payload. The message is a line of JSON without `data`, and then those bytes, raw."""


@on_the_wire
class Ack:
    """The answer to the chunk with this `number`."""

    node: Name
    run: Id
    task: Count
    attempt: Count
    number: Count
    received: PayloadBytes  # From the payload's start, with no gap.
    time_s: Time  # On the receiver's clock.


@on_the_wire
class UploadAck(Ack):
    """A helper's answer to a chunk. With the `number` 0, it asks for the payload of an offer that came without."""


@on_the_wire
class DownloadAck(Ack):
    """The task node's answer to a chunk."""


@on_the_wire
class Applied:
    """An injection as its node keeps it. The times are the run's."""

    id: Id
    injection: Injection
    start_s: Time
    end_s: Time | None
    active: bool = True
    devices: Devices | None = None  # Of `local`: those whose queues have it. None: all.


@on_the_wire
class Report:
    """What a helper tells only the monitor: its true weights, its injections and where it is."""

    node: Name
    boot: Id
    run: Id
    time_s: Time
    model: Id
    models: Annotated[dict[Id, Weights], Field(max_length=MAX_MODELS)]
    injections: Annotated[list[Applied], Field(max_length=2 * MAX_INJECTIONS)]
    dropped: Counts
    position: tuple[Score, Score] | None = None  # Metres east and north.


@on_the_wire
class Inject:
    """Asks a node to apply an injection. A repeated id is confirmed again, not applied again."""

    node: Name
    id: Id
    injection: Injection
    devices: Devices | None = None  # For `local`: those whose queues it changes. None: all.


@on_the_wire
class Reset:
    """Ends one injection of a node, or all of them."""

    node: Name
    id: Id
    injection: Id | None = None
    devices: Devices | None = None  # As in an `Inject`.


@on_the_wire
class Confirm:
    """A node's answer to a request with the same id."""

    node: Name
    id: Ticket
    error: Text = ""


@on_the_wire
class Evict:
    """Tells a helper that another one already has its name."""

    node: Name
    boot: Id


BeaconState = Literal["starting", "running", "paused", "draining", "ended"]


@on_the_wire
class Beacon:
    """The task node's heartbeat, by which helpers join the run and set their clocks."""

    run: Name
    boot: Id
    clock: Clock
    state: BeaconState
    time_s: Time
    uptime_s: Time
    chunk_bytes: PayloadBytes = 0  # The largest chunk that is known to pass the broker. 0: it takes no chunks.


@on_the_wire
class Slot:
    """Lockstep: one round, not a signal's slot. Every node advances to this time and answers with a step."""

    run: Id
    boot: Id
    round: Count
    time_s: Time


@on_the_wire
class Turn:
    """Lockstep: one node advances to the slot's time, takes these offers, and answers with a step."""

    node: Name
    slot: Slot
    offers: list[Offer]


@on_the_wire
class Step:
    """Lockstep: all that a node has to say in one round, and when it next needs one. Without that, every slot."""

    node: Name
    boot: Id
    slot: Slot
    said: list[HelperMessage]
    news_s: Time | None = None  # Before this it has nothing to say, so rounds may pass it by.
    place_s: Time | None = None  # Before this it tells of no free place; a waiting task gets a round then.
    urgent_s: Time | None = None  # There must be a round then: it may refuse a task, or drop one.
    rate_s: Time | None = None  # Before this it tells of no new rate; an upload gets a round then. None: `news_s`.


@on_the_wire
class Control:
    """Asks the task node for a change. `policy` is a name that it knows already, never a file."""

    id: Id
    paused: bool | None = None
    rate: Rate | None = None
    policy: Text | None = None
    device: Text | None = None  # The device, group or glob that the rate or the policy is for.


@on_the_wire
class Submit:
    """A user's own task. It is confirmed once it is in the journal; a repeated id is not a second task."""

    id: Annotated[Ticket, Field(min_length=1)]
    size_kb: Amount
    complexity: Amount
    payload: Payload
    deadline_s: Time | None = None
    device: Text | None = None  # None: the first.

    @classmethod
    def of(cls, id_: str, payload: bytes, *, device: str | None) -> "Submit":
        """A task of which only the bytes are known."""
        size_kb = max(1, len(payload)) / 1000
        return cls(id=id_, size_kb=size_kb, complexity=USUAL_COMPLEXITY, payload=payload, device=device)


@on_the_wire
class DeviceMessage:
    """Between a device's account and the monitor. The topic has the first two fields, and the message is raw."""

    device: str
    id: str
    payload: bytes


@on_the_wire
class DeviceTask(DeviceMessage):
    """A task. A repeat with the same id is the same task."""


@on_the_wire
class DeviceResult(DeviceMessage):
    """Its result."""


@on_the_wire
class DeviceError(DeviceMessage):
    """Why it was refused or has failed, as a line of text."""


TASK_ID_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
USUAL_COMPLEXITY = 1000
OVERSIZED = f"the payload is larger than the limit of {MAX_PAYLOAD_BYTES >> 20} MiB"
BACKLOG_FULL = "the backlog is full; try again shortly"
TOO_LARGE = "the task cannot pass"  # The cause follows.
NOT_RUNNING = "the run has not started yet, or has ended"


@on_the_wire
class GroupState:
    """A group's devices just now."""

    rate: Amount | None  # Each device's. None where they differ, or have no rate.
    backlog: Count


@on_the_wire
class TaskNodeState:
    """The task node's working state, for the dashboard."""

    beacon: Beacon
    policy: Text
    policies: list[Text]
    rate_asked: Amount | None  # Of all the devices together.
    rate_held: Amount
    behind: bool
    backlog: Count
    weights: Annotated[dict[Name, list[Score]], Field(max_length=MAX_NODES)]
    dropped: Counts
    in_ms: list[Text] = field(default_factory=list)  # The policies whose scores are milliseconds, the fewer the better.
    set_aside: Annotated[list[Name], Field(max_length=MAX_NODES)] = field(default_factory=list)  # For failing.
    without_handler: Annotated[list[Name], Field(max_length=MAX_NODES + 1)] = field(default_factory=list)
    device: Name = ONLY_DEVICE  # Whose `policy` and `weights` these are.
    rate_each: Amount | None = None  # Of each device that a control with no `device` is for, if they agree.
    # These two only where the scenario has `devices`.
    groups: Annotated[dict[Name, GroupState], Field(max_length=MAX_DEVICES)] = field(default_factory=dict)
    positions: Annotated[dict[Name, tuple[Score, Score]], Field(max_length=MAX_DEVICES)] = field(default_factory=dict)


@on_the_wire
class Batch:
    """Journal entries numbered from `first`, on their way to the monitor."""

    run: Name
    first: Count
    entries: list[Entry] = field(default_factory=list)


@on_the_wire
class Cursor:
    """The monitor wants entries from `next` on, and has those before `stored` on disk."""

    run: Name
    next: Count
    stored: Count


_ToHelpers = Offer | Inject | Reset | Evict | Beacon | Slot | Turn
_ToTaskNode = HelperMessage | Step | Control | Submit | Cursor
_ToMonitor = Report | Confirm | TaskNodeState | Batch
Message = _ToHelpers | _ToTaskNode | _ToMonitor | Chunk | Ack | DeviceMessage


class Node(Protocol):
    """What a service or a simulator drives: it takes a message and the time, and returns messages to send."""

    def handle(self, message: Message, now: float) -> list[Message]: ...

    def tick(self, now: float) -> list[Message]: ...

    def too_large(self, message: Message, cause: str, now: float) -> list[Message]:
        """The broker cannot carry a message that this node returned."""

    def wake_at(self) -> float:
        """When `tick` is next needed."""
