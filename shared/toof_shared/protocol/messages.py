"""What the nodes say to each other.

These are plain dataclasses so that the simulator pays nothing for validation; `wire` validates all that comes over
the network against the same annotations.
"""

from dataclasses import dataclass, field
from typing import Annotated, Literal, Protocol

from pydantic import Field

from toof_shared.limits import MAX_INJECTIONS, MAX_NODES
from toof_shared.model.fields import Clock, Rate, Weights
from toof_shared.model.injection import Injection
from toof_shared.protocol.entries import Entry
from toof_shared.protocol.wire_types import Amount, Count, Counts, Id, Name, Payload, Score, Text, Time, on_the_wire


@on_the_wire
@dataclass(slots=True)
class Status:
    """A helper's state: on change, and at least every second. Its will is a status with the state `lost`."""

    node: Name
    boot: Id
    seq: Count
    queue_length: Count
    room: Count
    cpu_ghz: Amount
    cqi: Annotated[int, Field(ge=1, le=15)]
    load: Amount = 0.0
    state: Literal["online", "offline", "left", "lost"] = "online"  # Offline: by an injection.
    model: Id = ""  # Stands for the weights in force; only the referee learns what they are.
    run: Id = ""


@on_the_wire
@dataclass(slots=True)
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


@on_the_wire
@dataclass(slots=True)
class Bit:
    """The answer to an offer, sent on receipt. `happy: null` is a refusal by a full node."""

    node: Name
    run: Id
    task: Count
    attempt: Count
    happy: bool | None
    room: Count
    queue_length: Count | None = None  # Fresher than the last status, and at the cost of no message.


@on_the_wire
@dataclass(slots=True)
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
    held_s: Time = 0.0  # Lockstep only: how long the result waited for its slot.
    error: Text = ""
    payload: Payload = b""
    queue_length: Count | None = None  # As in a bit.


@on_the_wire
@dataclass(slots=True)
class Applied:
    """An injection as its node keeps it. The times are the run's."""

    id: Id
    injection: Injection
    start_s: Time
    end_s: Time | None
    active: bool = True


@on_the_wire
@dataclass(slots=True)
class Report:
    """What a helper tells only the monitor: its true weights and its injections."""

    node: Name
    boot: Id
    run: Id
    time_s: Time
    model: Id
    models: Annotated[dict[Id, Weights], Field(max_length=256)]
    injections: Annotated[list[Applied], Field(max_length=2 * MAX_INJECTIONS)]
    dropped: Counts


@on_the_wire
@dataclass(slots=True)
class Inject:
    """Asks a node to apply an injection. A repeated id is confirmed again, not applied again."""

    node: Name
    id: Id
    injection: Injection


@on_the_wire
@dataclass(slots=True)
class Reset:
    """Ends one injection of a node, or all of them."""

    node: Name
    id: Id
    injection: Id | None = None


@on_the_wire
@dataclass(slots=True)
class Confirm:
    """A node's answer to a request with the same id."""

    node: Name
    id: Id
    error: Text = ""


@on_the_wire
@dataclass(slots=True)
class Evict:
    """Tells a helper that another one already has its name."""

    node: Name
    boot: Id


@on_the_wire
@dataclass(slots=True)
class Beacon:
    """The task node's heartbeat, by which helpers join the run and set their clocks."""

    run: Name
    boot: Id
    clock: Clock
    state: Literal["starting", "running", "paused", "draining", "ended"]
    time_s: Time
    uptime_s: Time


@on_the_wire
@dataclass(slots=True)
class Slot:
    """Lockstep: every node advances to this time and answers with a step."""

    run: Id
    boot: Id
    round: Count
    time_s: Time


@on_the_wire
@dataclass(slots=True)
class Turn:
    """Lockstep: one node takes these offers and answers with a step."""

    node: Name
    slot: Slot
    offers: list[Offer]


@on_the_wire
@dataclass(slots=True)
class Step:
    """Lockstep: all that a node has to say in one round."""

    node: Name
    boot: Id
    slot: Slot
    said: list[Status | Bit | Result]


@on_the_wire
@dataclass(slots=True)
class Control:
    """Asks the task node for a change. `policy` is a name that it knows already, never a file."""

    id: Id
    paused: bool | None = None
    rate: Rate | None = None
    policy: Text | None = None


@on_the_wire
@dataclass(slots=True)
class Submit:
    """A user's own task. It is confirmed once it is in the journal; a repeated id is not a second task."""

    id: Annotated[Id, Field(min_length=1)]
    size_kb: Amount
    complexity: Amount
    payload: Payload


BACKLOG_FULL = "the backlog is full; try again shortly"
NOT_RUNNING = "the run has not started yet, or has ended"


@on_the_wire
@dataclass(slots=True)
class TaskNodeState:
    """The task node's working state, for the dashboard."""

    beacon: Beacon
    policy: Text
    policies: list[Text]
    rate_asked: Amount | None
    rate_held: Amount
    behind: bool
    backlog: Count
    weights: Annotated[dict[Name, list[Score]], Field(max_length=MAX_NODES)]
    dropped: Counts


@on_the_wire
@dataclass(slots=True)
class Batch:
    """Journal entries numbered from `first`, on their way to the monitor."""

    run: Name
    first: Count
    entries: list[Entry] = field(default_factory=list)


@on_the_wire
@dataclass(slots=True)
class Cursor:
    """The monitor wants entries from `next` on, and has those before `stored` on disk."""

    run: Name
    next: Count
    stored: Count


Message = (
    Status | Offer | Bit | Result | Report | Inject | Reset | Confirm | Evict
    | Beacon | Slot | Turn | Step | Control | Submit | TaskNodeState | Batch | Cursor
)  # fmt: skip


class Node(Protocol):
    """What a service or a simulator drives: it takes a message and the time, and returns messages to send."""

    def handle(self, message: Message, now: float) -> list[Message]: ...

    def tick(self, now: float) -> list[Message]: ...

    def wake_at(self) -> float:
        """When `tick` is next needed."""
