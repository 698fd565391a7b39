"""Time that jumps from event to event. The simulator and live lockstep both play these rounds, so they decide alike.

In a *round*, some nodes advance to one time, take their offers, and return the messages that they have sent since
their last round. On the wire a round is a `Slot`, and a node's answer is a `Step`.

Why time may jump: between rounds no offer is sent, so each node's future follows from its own state, and the node can
compute it later. So a round is needed only when the task node could act. A message that would have arrived meanwhile
carries `held_s`, and is processed in the order and at the time that it would have arrived.

With each step a node makes four promises, which hold until its next step:

| time | before it, the node does not | a round comes at that time |
|---|---|---|
| `news_s` | send any message | never for this alone; any round from then on visits the node |
| `urgent_s` | refuse a task, drop its queue, join or leave | always |
| `place_s` | report a free place | while a task waits or the run drains; always if results have downloads |
| `rate_s` | report a new rate | while an upload to the node, or a download from it, is under way |

What must hold:

- `news_s` is no later than the other three times. Otherwise a round would skip the node that needed it.
- `urgent_s` and `place_s` are later than the step's own time. Otherwise the run would stall.
- A time that is too early costs only an extra round. A time that is too late delays a task, and no error shows it.
- At one time, the order is: the nodes' messages, the timers, the waiting tasks, and then the arrivals one by one. An
  offer gets its own round at that same time, before the next decision. Only the offers of a slot's arrivals share a
  round (`model/slot_questions.py`).

If any helper makes no promises, there is a round in every slot, and it visits every helper.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Protocol

from toof_shared.protocol.messages import HelperMessage, Offer, Result, Status
from toof_shared.scenario.fields import LOCAL, node_order
from toof_task.model.question import Question
from toof_task.protocol.core import TaskCore
from toof_task.protocol.state import RunState

_HELD_S, _PLACE_S, _URGENT_S = map(attrgetter, ("held_s", "place_s", "urgent_s"))


class WakeTimes(Protocol):
    """A node's four promises."""

    @property
    def news_s(self) -> float: ...

    @property
    def place_s(self) -> float: ...

    @property
    def urgent_s(self) -> float: ...

    @property
    def rate_s(self) -> float: ...


@dataclass(slots=True)
class Round:
    """These helpers advance to this time, and each takes its offers."""

    time_s: float
    nodes: list[str]
    offers: Sequence[Offer] = ()


class Rounds:
    """A round comes at the next moment when the task node could act, and visits the nodes whose `news_s` is due."""

    def __init__(self, core: TaskCore, wake_times: Mapping[str, WakeTimes]) -> None:
        """The caller keeps `wake_times` up to date, with the helpers in the order that policies see."""
        self.every_slot = False  # Set if a helper makes no promises. Then every slot has a round for all helpers.
        self._core = core
        self._wake_times = wake_times
        self._has_downloads = core.scenario.models_downloads
        self._time_s: float | None = None
        self._timers_done = False  # Whether the timers have run at `_time_s`.
        self._local_offers: dict[str, list[Offer]] = {}  # By device: this round's offers for its local queue.
        self._held: list[Offer] = []  # Until the slot's last question has its answer.

    def next(self, until_s: float = math.inf) -> Round | Question[Status] | None:
        """The round to play or the question to answer. None if the run has ended, or has done all up to `until_s`."""
        core, now = self._core, self._time_s
        if now is None:
            return self._round_at(core.now)
        if not self._timers_done:
            self._timers_done = True
            if offers := core.advance(now):
                return self._round_for(offers, now)
        while (question := core.question()) is None:
            if core.state is RunState.ENDED:
                return None
            if not core.admit():
                return None if now >= until_s else self._round_at(min(self._next_moment_s(now), until_s))
        return question

    def answer(self, question: Question[Status], row: int | None = None) -> Round | None:
        """The round that takes the task to its node. So on a clear link, each bit arrives before the next question.

        The round visits no helper if the task stays local. There is no round if it is rejected or goes to the radio.
        """
        if offer := self._core.decide(question, row):
            self._held.append(offer)
        if self._core.slot_questions or not self._held:
            return None
        offers, self._held = self._held, []
        return self._round_for(offers, question.time_s)

    def receive(self, messages: list[HelperMessage]) -> None:
        """Takes the helpers' messages of the last round, in the helpers' order, and processes each at its own time.

        The local queues play their part of the round here, and their messages are appended to `messages`.
        """
        now, core = self._time_s, self._core
        assert now is not None
        if self._local_offers:
            offers, self._local_offers = self._local_offers, {}
            for device, local_offers in offers.items():
                messages += core.queues.visit(device, now, local_offers)
        if core.queues.next_visit.first_s <= now:
            for device in sorted(core.queues.next_visit.take_due(now)):
                messages += core.queues.visit(device, now)
        messages.sort(key=_HELD_S, reverse=True)
        receive = core.receive
        for message in messages:
            receive(message, _arrival_s(message, now) if message.held_s else now)
        core.end_if_drained()

    def _round_for(self, offers: Sequence[Offer], now: float) -> Round:
        remote = []
        for offer in offers:
            if offer.node == LOCAL:
                self._local_offers.setdefault(self._core.device_of(offer), []).append(offer)
            else:
                remote.append(offer)
        if len(remote) == 1:  # The usual case, after a decision.
            return Round(now, [remote[0].node], remote)
        return Round(now, sorted({offer.node for offer in remote}, key=node_order), remote)

    def _next_moment_s(self, now: float) -> float:
        core, wake_times = self._core, self._wake_times.values()
        moment_s = min([core.wake_at(), core.queues.urgent.first_s, *map(_URGENT_S, wake_times)])
        # Each result frees a place. So these are also the rounds that end the run, and that begin downloads.
        if core.ledger.waiting or core.state is not RunState.RUNNING or (self._has_downloads and core.ledger.open):
            moment_s = min([moment_s, core.queues.place_s, *map(_PLACE_S, wake_times)])
        for name in (*core.dispatcher.uplinks.active, *core.dispatcher.downloads.links.active):
            node = self._wake_times.get(name)
            if node is None or node.news_s >= moment_s:
                continue
            if now < node.rate_s < moment_s:
                moment_s = node.rate_s
        # The extra half slot avoids a second round if an arrival is a rounding error away from its slot.
        if self.every_slot and moment_s >= now + 1.5 * core.scenario.slot_s:
            return now + core.scenario.slot_s
        return moment_s

    def _round_at(self, time_s: float) -> Round:
        self._time_s, self._timers_done = time_s, False
        if self.every_slot:
            return Round(time_s, list(self._wake_times))
        return Round(time_s, [node for node, wake_times in self._wake_times.items() if wake_times.news_s <= time_s])


def _arrival_s(message: HelperMessage, now: float) -> float:
    """On a clear link a result arrives as its task ends. Subtracting `held_s` would add a rounding error to that."""
    if type(message) is Result and now - message.finished_s == message.held_s:
        return message.finished_s
    return now - message.held_s
