"""The two ways to drive the core from a network: the real clock and lockstep. Each `now` is wall-clock time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from toof_shared.protocol.entries import Note
from toof_shared.protocol.messages import HelperMessage, Message, Offer, Slot, Status, Step, Turn
from toof_shared.protocol.roster import Roster
from toof_shared.protocol.timings import GIVE_UP_ON_STEP_S, REPEAT_REQUEST_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_shared.warnings.live import needs_every_slot
from toof_task.model.question import Question
from toof_task.protocol.core import TaskCore
from toof_task.protocol.rounds import Round, Rounds
from toof_task.protocol.state import RunState

_STEPS_A_TICK = 64  # Arrivals and decisions, so that a task node that is behind still reads its messages.


class _WakeTimes(NamedTuple):
    """The four times in a node's last step. `_EVERY_SLOT` stands for a node that gave no valid times."""

    news_s: float = math.inf
    place_s: float = math.inf
    urgent_s: float = math.inf
    rate_s: float = math.inf

    @classmethod
    def of(cls, step: Step) -> "_WakeTimes":
        if step.news_s is None or step.place_s is None or step.urgent_s is None:
            return _EVERY_SLOT
        # The run would stall on a round that is not in the future, or that skips the node that needs it.
        first_s = min(step.place_s, step.urgent_s)
        if first_s <= step.slot.time_s:
            return _EVERY_SLOT
        news_s = min(step.news_s, first_s)
        return cls(news_s, step.place_s, step.urgent_s, max(news_s, step.rate_s or news_s))


_EVERY_SLOT = _WakeTimes()


class RealClock:
    """The run's time follows the wall clock."""

    def __init__(self, core: TaskCore, roster: Roster, now: float) -> None:
        self._core = core
        self._origin = now - core.now
        for status in roster.alive(now).values():
            core.receive(status, core.now)

    def run_time(self, now: float) -> float:
        # The nanosecond makes up for rounding: a node woken at `wake_at` must find its work due.
        return now - self._origin + 1e-9

    def receive(self, message: HelperMessage | Step, now: float) -> None:
        if isinstance(message, Step):
            self._core.dropped["stale"] += 1
            return
        if self._core.payloads.large and isinstance(message, Status):
            self._core.payloads.note_status(message)
        self._core.receive(message, self.run_time(now))

    def tick(self, now: float) -> list[Message]:
        core, time_s = self._core, self.run_time(now)
        for device in core.queues.next_visit.take_due(time_s):
            self._visit(device, time_s)
        out = self._deliver(core.advance(time_s))
        steps = 0
        while steps < _STEPS_A_TICK or core.slot_questions:
            steps += 1
            if question := core.question():
                if offer := core.decide(question):
                    out += self._deliver([offer])
            elif not core.admit():
                break
        if core.payloads.uploads:
            out += core.send_chunks()
        if core.payloads.downloads.held_bytes:
            core.payloads.downloads.discard_stalled(time_s)
        return out

    def wake_at(self) -> float:
        core = self._core
        chunks_s = max(core.now, core.payloads.wake_at()) if core.payloads.uploads else math.inf
        return self._origin + min(core.wake_at(), core.queues.next_visit.first_s, chunks_s)

    def discount_pause(self, seconds: float, now: float) -> None:
        """The task node received nothing for this long, because it was paused."""
        self._core.tracker.silence.discount_pause(seconds, self.run_time(now))

    def _deliver(self, offers: list[Offer]) -> list[Message]:
        """Delivers the offers for local queues, and returns the offers for helpers."""
        core = self._core
        for device, offer in [(core.device_of(offer), offer) for offer in offers if offer.node == LOCAL]:
            self._visit(device, core.now, [offer])
        return [offer for offer in offers if offer.node != LOCAL]

    def _visit(self, device: str, time_s: float, offers: Sequence[Offer] = ()) -> None:
        for message in self._core.queues.visit(device, time_s, offers):
            self._core.receive(message, time_s)


class LockstepClock:
    """Plays the rounds over a network that may lose messages and nodes."""

    def __init__(self, core: TaskCore, roster: Roster, boot: str) -> None:
        self._core, self._roster = core, roster
        self._reproducible = True
        self._expected = set(core.scenario.helper_names())
        self._boots: dict[str, str] = {}  # The helpers present.
        self._wake_times: dict[str, _WakeTimes] = {}
        self._rounds = Rounds(core, self._wake_times)
        self._slot = Slot(run=core.run, boot=boot, round=0, time_s=0.0)
        self._steps: dict[str, Step | None] | None = None  # By node, for the current round. None between rounds.
        self._awaited: set[str] = set()
        self._requests: list[Slot | Turn] = []
        self._give_up_at = self._wake_at = 0.0

    def run_time(self, now: float) -> float:
        return self._core.now

    def receive(self, message: HelperMessage | Step, now: float) -> None:
        if isinstance(message, Step):
            if self._steps is not None and message.slot == self._slot and message.node in self._awaited:
                self._steps[message.node] = message
                self._awaited.remove(message.node)
                if not self._awaited:
                    self._wake_at = 0.0
        elif not isinstance(message, Status):  # Outside a step, a status only shows that the node is alive.
            self._core.dropped["stale"] += 1

    def tick(self, now: float) -> list[Message]:
        if now < self.wake_at():
            return []
        self._wake_at = now + REPEAT_REQUEST_S
        alive = self._roster.alive(now)
        self._give_up_on_silent_nodes(alive, now)
        if self._awaited:
            return [each for each in self._requests if isinstance(each, Slot) or each.node in self._awaited]
        if self._steps is not None:
            self._end_round([step for step in self._steps.values() if step])
        return self._begin_round({name: s.boot for name, s in alive.items() if s.run == self._core.run}, now)

    def wake_at(self) -> float:
        return math.inf if self._core.state is RunState.ENDED else self._wake_at

    def discount_pause(self, seconds: float, now: float) -> None:
        """The task node received nothing for this long, because it was paused."""
        self._give_up_at += seconds

    def mark_unreproducible(self, why: str) -> None:
        """Logs the first reason why the simulator would not repeat this run's decisions."""
        self._core.dispatcher.expect_losses(self._core.now)
        if self._reproducible and self._core.state is not RunState.ENDED:
            self._reproducible = False
            self._core.log(Note(time_s=self._core.now, what="unreproducible", value=why))

    def _give_up_on_silent_nodes(self, alive: dict[str, Status], now: float) -> None:
        for node in sorted(self._awaited):
            if node not in alive or now > self._give_up_at:
                self._awaited.remove(node)
                self.mark_unreproducible(f"{node} did not answer in time")
                self._core.lose(node, "silent")

    def _end_round(self, steps: list[Step]) -> None:
        self._steps = None
        self._wake_times.update({step.node: _WakeTimes.of(step) for step in steps})
        if not all(step.is_undisturbed for step in steps):
            self._core.dispatcher.expect_losses(self._slot.time_s)
        self._rounds.receive([message for step in steps for message in step.said])
        without_times = next((node for node, times in self._wake_times.items() if times is _EVERY_SLOT), None)
        self._rounds.every_slot = without_times is not None
        if without_times and (self._core.ledger.waiting or self._core.dispatcher.downloads.held):
            self._core.warnings |= needs_every_slot(without_times)

    def _begin_round(self, boots: dict[str, str], now: float) -> list[Message]:
        core = self._core
        has_lost_helpers = bool(self._expected) and not boots  # The devices alone would race through the run.
        if core.state is RunState.PAUSED or (has_lost_helpers and core.state is not RunState.STOPPING):
            return []
        if boots != self._boots:
            if self._slot.round or boots.keys() != self._expected:
                self.mark_unreproducible("the nodes present are not the scenario's from start to end")
            for node in sorted(self._boots.keys() - boots.keys()):
                core.lose(node, "silent")
            self._boots = boots
            self._wake_times.clear()
            self._wake_times.update(dict.fromkeys(sorted(boots, key=node_order), _EVERY_SLOT))
            self._rounds.every_slot = True
        next_round = self._rounds.next()
        if isinstance(next_round, Question):
            next_round = self._decide(next_round)
        return self._request(next_round, now) if next_round else []

    def _decide(self, question: Question[Status]) -> Round:
        """The policies answer this question, and any others of its slot."""
        next_round = self._rounds.answer(question)
        while self._core.slot_questions:
            next_round = self._rounds.answer(self._core.slot_questions[0])
        return next_round or Round(question.time_s, [])

    def _request(self, next_round: Round, now: float) -> list[Message]:
        self._slot = slot = Slot(
            run=self._slot.run, boot=self._slot.boot, round=self._slot.round + 1, time_s=next_round.time_s
        )
        self._steps, self._awaited = dict.fromkeys(next_round.nodes), set(next_round.nodes)
        self._give_up_at = now + GIVE_UP_ON_STEP_S
        if not next_round.nodes:
            self._requests, self._wake_at = [], 0.0
        elif not next_round.offers and len(next_round.nodes) == len(self._boots):
            self._requests = [slot]
        else:
            self._requests = [
                Turn(node=node, slot=slot, offers=[o for o in next_round.offers if o.node == node])
                for node in next_round.nodes
            ]
        return [*self._requests]
