"""The messages between nodes, and the interface of a node that exchanges them.

Messages are plain dataclasses, so that the simulator pays nothing for validation. `wire` validates every message from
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
from toof_shared.scenario.fields import ONLY_DEVICE, Clock, Rate, Weights, size_kb_of
from toof_shared.scenario.injection import Injection

NodeState = Literal["online", "offline", "left", "lost"]
Cqi = Annotated[int, Field(ge=1, le=15)]
Devices = Annotated[list[Name], Field(max_length=MAX_DEVICES)]


@on_the_wire
class Status:
    """A helper's state, sent on change and at least every second. Its MQTT will is a status with the state `lost`."""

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
    model: Id = ""  # The id of the current true weights. Only the referee learns their values.
    run: Id = ""
    cores: Cores = 1
    out_of_range: bool = False  # The node is offline because of its distance, not because of an injection.
    takes_chunks: bool = False
    has_handler: bool | None = None  # None: not reported.
    # Counts of background tasks in this run: all, those that found the node full, and those that found it full with
    # mostly offloaded tasks.
    own_tasks: tuple[Count, Count, Count] | None = None
    refresh_s: Time = 0.0  # If not 0, `queue_length` is sampled only at multiples of this time.
    held_s: Time = 0.0  # Lockstep only: how long before the round this message reached the task node.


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
    left_s: Time | None = None  # From sending until the task is to be dropped, at its deadline or its timeout.
    cqi: Cqi | None = None  # The sending device's CQI, if it depends on that device's distance.
    payload_bytes: PayloadBytes = 0  # The size of a payload that was sent ahead in chunks, and so is left out.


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
    seq: Count | None = None  # The `seq` of the last status before this bit. It shows if a status has overtaken it.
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
    energy_j: Amount | None = None  # For running the task. The task node adds the energy for sending it.
    payload_bytes: PayloadBytes = 0  # As in an offer.
    held_s: Time = 0.0  # As in a status.


HelperMessage = Status | Bit | Result  # From a helper to the task node, over the link that injections affect.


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
    """A helper's answer to a chunk. `number` 0 asks for the payload of an offer that arrived without its payload."""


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
    devices: Devices | None = None  # For `local`: the devices whose queues have the injection. None: all.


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
    devices: Devices | None = None  # For `local`: the devices whose queues are to be changed. None: all.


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
    """Lockstep: a node's messages in one round, and when it next needs a round. By default it gets one every slot."""

    node: Name
    boot: Id
    slot: Slot
    said: list[HelperMessage]
    news_s: Time | None = None  # The node sends nothing before this time, so earlier rounds may skip it.
    place_s: Time | None = None  # No place comes free before this time. A waiting task gets a round then.
    urgent_s: Time | None = None  # There must be a round at this time, as the node may refuse or drop a task.
    rate_s: Time | None = None  # The link's rate holds until then, when an upload gets a round. None: `news_s`.
    is_undisturbed: bool = False  # Only the scenario has changed the node, so it has lost no message or task unawares.


@on_the_wire
class Control:
    """Asks the task node for a change. `policy` is a name that the task node already knows, never a file."""

    id: Id
    paused: bool | None = None
    rate: Rate | None = None
    policy: Text | None = None
    device: Text | None = None  # The device, group or glob that the rate or the policy is for.


@on_the_wire
class Submit:
    """A task from a user. It is confirmed once it is in the journal; a repeated id is not a second task."""

    id: Annotated[Ticket, Field(min_length=1)]
    size_kb: Amount
    complexity: Amount
    payload: Payload
    deadline_s: Time | None = None
    device: Text | None = None  # None: the first.

    @classmethod
    def of(cls, id_: str, payload: bytes, *, device: str | None) -> "Submit":
        """A task of which only the bytes are known."""
        size_kb = size_kb_of(len(payload))
        return cls(id=id_, size_kb=size_kb, complexity=USUAL_COMPLEXITY, payload=payload, device=device)


@on_the_wire
class DeviceMessage:
    """A message between a device's account and the monitor. The topic holds `device` and `id`; the body is raw."""

    device: str
    id: str
    payload: bytes


@on_the_wire
class DeviceTask(DeviceMessage):
    """A task. A repeat with the same id is the same task."""


@on_the_wire
class DeviceResult(DeviceMessage):
    """The result of a device's task."""


@on_the_wire
class DeviceError(DeviceMessage):
    """Why a device's task was refused or has failed, as a line of text."""


TASK_ID_PATTERN = r"^[A-Za-z0-9_-]{1,64}$"
USUAL_COMPLEXITY = 1000
OVERSIZED = f"the payload is larger than the limit of {MAX_PAYLOAD_BYTES >> 20} MiB"
BACKLOG_FULL = "the backlog is full; try again shortly"
TOO_LARGE = "the task cannot pass"  # The cause follows.
NOT_RUNNING = "the run has not started yet, or has ended"


@on_the_wire
class GroupState:
    """The current state of a group of devices."""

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
    in_ms: list[Text] = field(default_factory=list)  # The policies that score in milliseconds, where lower is better.
    set_aside: Annotated[list[Name], Field(max_length=MAX_NODES)] = field(default_factory=list)  # They keep failing.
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
