"""Time that follows events. The simulator and a live lockstep run both play these rounds, so they decide alike."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple, Protocol

from toof_shared.model.fields import node_order
from toof_shared.protocol.messages import Offer, Said
from toof_task.device.deciding import Question
from toof_task.run.core import TaskCore
from toof_task.run.state import RunState

_HELD_S, _PLACE_S, _URGENT_S = map(attrgetter, ("held_s", "place_s", "urgent_s"))


class Needs(Protocol):
    """When a node next needs a round. `Step` explains the three times."""

    @property
    def news_s(self) -> float: ...

    @property
    def place_s(self) -> float: ...

    @property
    def urgent_s(self) -> float: ...


class Round(NamedTuple):
    """These nodes advance to this time, and take the offers that are theirs."""

    time_s: float
    nodes: list[str]
    offers: Sequence[Offer] = ()


class Rounds:
    """A round comes at the next moment when the task node could act, and visits the nodes that have news by then."""

    def __init__(self, core: TaskCore, needs: Mapping[str, Needs]) -> None:
        """Whoever plays the rounds keeps `needs` up to date, with the nodes in the order that policies see."""
        self.every_slot = False  # For nodes that do not say what they need: a round each slot, and all are visited.
        self._core = core
        self._needs = needs
        self._time_s: float | None = None
        self._timers_done = False  # At this time.

    def next(self) -> Round | Question | None:
        """The round to play or the question to answer; None once the run has ended."""
        core, now = self._core, self._time_s
        if now is None:
            return self._round_at(core.now)
        if not self._timers_done:
            self._timers_done = True
            if offers := core.advance(now):
                return Round(now, sorted({offer.node for offer in offers}, key=node_order), offers)
        while (question := core.question()) is None:
            if core.state is RunState.ENDED:
                return None
            if not core.admit():
                return self._round_at(self._next_moment_s(now))
        return question

    def answer(self, question: Question, row: int | None = None) -> Round:
        """The round that takes the task to its node. So on a clear link, each bit is in before the next question.

        It visits no node if the task goes to the radio first.
        """
        offer = self._core.decide(question, row)
        if offer is None:
            return Round(question.time_s, [])
        return Round(question.time_s, [offer.node], [offer])

    def hear(self, said: list[Said]) -> None:
        """Takes what the last round's nodes said, in their order, and plays each message at its own time."""
        now, hear = self._time_s, self._core.hear
        assert now is not None
        for message in sorted(said, key=_HELD_S, reverse=True):
            hear(message, now - message.held_s)

    def _next_moment_s(self, now: float) -> float:
        core, needs = self._core, self._needs.values()
        moment_s = min([core.wake_at(), *map(_URGENT_S, needs)])
        # After the last task, the run itself waits for the places that results free.
        if core.ledger.backlog or core.state is not RunState.RUNNING:
            moment_s = min([moment_s, *map(_PLACE_S, needs)])
        # Any news of the node that the radio is sending to may be a new rate.
        if (receiver := self._needs.get(core.radio.node or "")) and receiver.news_s > now:
            moment_s = min(moment_s, receiver.news_s)
        # The half spares a second round where an arrival is a rounding error away from its slot.
        if self.every_slot and moment_s >= now + 1.5 * core.scenario.slot_s:
            return now + core.scenario.slot_s
        return moment_s

    def _round_at(self, time_s: float) -> Round:
        self._time_s, self._timers_done = time_s, False
        if self.every_slot:
            return Round(time_s, list(self._needs))
        return Round(time_s, [node for node, needs in self._needs.items() if needs.news_s <= time_s])
