"""The link between a helper and the task node, with delay, jitter and loss. Emulated, as many kernels lack netem."""

import heapq
import math
from collections import Counter
from dataclasses import fields
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar, get_args

from toof_shared.model.draws import Draws
from toof_shared.protocol.messages import HelperMessage, Offer

T = TypeVar("T")

_MAX_IN_FLIGHT = 10_000
_VALUES_OF = {kind: attrgetter(*(each.name for each in fields(kind))) for kind in get_args(HelperMessage)}


class Impairment(NamedTuple):
    """What a link does to each message, each way."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    loss: float = 0.0


class LinkDirection(Generic[T]):
    """One direction of the link."""

    def __init__(self, draws: Draws, dropped: Counter[str]) -> None:
        self.next_s = math.inf
        self._draws = draws
        self._dropped = dropped
        self._sent = 0  # Breaks ties between items that are due at the same time.
        self._heap: list[tuple[float, int, T]] = []

    def put(self, item: T, now: float, impairment: Impairment) -> float | None:
        """Returns when the item will arrive, or None if it is lost."""
        if impairment.loss and self._draws.next() < impairment.loss:
            self._dropped["injected loss"] += 1
            return None
        if len(self._heap) >= _MAX_IN_FLIGHT:
            self._dropped["link full"] += 1
            return None
        jitter_s = impairment.jitter_s * (2 * self._draws.next() - 1) if impairment.jitter_s else 0.0
        due_s = now + max(0.0, impairment.delay_s + jitter_s)
        self._sent += 1
        heapq.heappush(self._heap, (due_s, self._sent, item))
        self.next_s = self._heap[0][0]
        return due_s

    def pop(self) -> T:
        """The item that is due at `next_s`."""
        item = heapq.heappop(self._heap)[2]
        self.next_s = self._heap[0][0] if self._heap else math.inf
        return item


class ImpairedLink:
    """Both directions. In lockstep a message may be collected after its arrival, and `held_s` is how long after."""

    def __init__(self, seed: int, name: str, dropped: Counter[str], *, lockstep: bool) -> None:
        self.inbound: LinkDirection[tuple[Offer, float]] = LinkDirection(Draws(seed, name, "link in"), dropped)
        self.outbound: LinkDirection[HelperMessage] = LinkDirection(Draws(seed, name, "link out"), dropped)
        self.is_busy = False  # Whether any message is in transit, or waiting to be collected.
        self._lockstep = lockstep
        self._arrived: list[tuple[float, HelperMessage]] = []
        self._urgent_s: list[float] = []  # A heap of the arrival times of urgent messages in transit.
        self.impair(Impairment())

    def impair(self, impairment: Impairment) -> None:
        """Applies to the messages that are sent from now on."""
        self._impairment = impairment
        self.is_clear = not any(impairment)

    def send_in(self, offer: Offer, now: float) -> None:
        """Sends an offer to the helper. `inbound` delivers it together with the time at which it was sent."""
        self.is_busy = True
        self.inbound.put((offer, now), now, self._impairment)

    def send(self, message: HelperMessage, now: float, *, urgent: bool = False) -> None:
        """Sends a message to the task node. It is `urgent` if the task node must act as soon as it arrives."""
        self.is_busy = True
        if self.is_clear:
            self._arrived.append((now, message))
            return
        due_s = self.outbound.put(message, now, self._impairment)
        if urgent and due_s is not None:
            heapq.heappush(self._urgent_s, due_s)

    def collect(self, now: float) -> list[HelperMessage]:
        """The messages that have reached the task node by now."""
        arrived, self._arrived = self._arrived, []
        while self.outbound.next_s <= now:
            arrived.append((self.outbound.next_s, self.outbound.pop()))
        while self._urgent_s and self._urgent_s[0] <= now:
            heapq.heappop(self._urgent_s)
        self.is_busy = self.inbound.next_s < math.inf or self.outbound.next_s < math.inf
        return [_with_held_s(message, now - at) if at < now and self._lockstep else message for at, message in arrived]

    def next_urgent_s(self) -> float:
        """When the next urgent message arrives, or an offer that may cause one."""
        return min([self.inbound.next_s, *self._urgent_s[:1]])


def _with_held_s(message: HelperMessage, held_s: float) -> HelperMessage:
    """A copy with this `held_s`. `dataclasses.replace` would take a twentieth of a simulation's time."""
    copy = type(message)(*_VALUES_OF[type(message)](message))
    object.__setattr__(copy, "held_s", held_s)
    return copy
