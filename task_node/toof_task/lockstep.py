"""The paper's time slots. The simulator and a live lockstep run both follow `rounds`, so they decide alike."""

from collections.abc import Generator

from toof_shared.model.fields import LOCAL, node_order
from toof_shared.protocol.entries import Note
from toof_shared.protocol.messages import Bit, Message, Offer, Result, Slot, Status, Step, Turn
from toof_task.core import TaskCore

Round = tuple[float, list[Offer] | None]

_REPEAT_S = 0.5
_PATIENCE_S = 10.0


def rounds(core: TaskCore) -> Generator[Round, list[Status | Bit | Result], None]:
    """Yields (time, None) for every node to advance, or (time, offers). Is sent what the nodes said, in node order."""
    now = core.now
    while not core.ledger.ended:
        offers = None
        while offers is None or offers:
            for message in (yield now, offers):
                core.handle(message, now)
            offers = core.tick(now)
        now = core.next_slot_s()


class Conductor:
    """Plays the rounds over a network that may lose messages and nodes. Its `now` is the wall clock's."""

    def __init__(self, core: TaskCore, boot: str, expected: list[str]) -> None:
        self.reproducible = True
        self._core = core
        self._boot = boot
        self._expected = expected
        self._boots: dict[str, str] = {}
        self._rounds = rounds(core)
        self._next: Round | None = next(self._rounds, None)
        self._slot = Slot(core.run, boot, 0, 0.0)
        self._asked: list[Message] = []
        self._waiting: set[str] = set()
        self._steps: dict[str, Step] = {}
        self._began = self._wake = 0.0

    def take(self, step: Step) -> None:
        if step.slot == self._slot and step.node in self._waiting:
            self._waiting.remove(step.node)
            self._steps[step.node] = step
            if not self._waiting:
                self._wake = 0.0

    def tick(self, now: float, alive: dict[str, Status]) -> list[Message]:
        if now < self._wake:
            return []
        self._wake = now + _REPEAT_S
        for node in sorted(self._waiting):
            if node not in alive or now - self._began > _PATIENCE_S:
                self._waiting.remove(node)
                self._core.lose(node, "silent", self._core.now)
                self.mark_unreproducible(f"{node} did not answer in time")
        if self._waiting:
            return self._asked
        if self._asked:
            self._asked = []
            self._play()
        return self._ask(now, {name: s.boot for name, s in alive.items() if s.run == self._core.run})

    def wake_at(self) -> float:
        return self._wake

    def mark_unreproducible(self, why: str) -> None:
        if self.reproducible and not self._core.ledger.ended:
            self.reproducible = False
            self._core.log(Note(self._core.now, "unreproducible", why))

    def _play(self) -> None:
        said = [message for node in sorted(self._steps, key=node_order) for message in self._steps[node].said]
        self._steps = {}
        try:
            self._next = self._rounds.send(said)
        except StopIteration:
            self._next = None

    def _ask(self, now: float, boots: dict[str, str]) -> list[Message]:
        if self._next is None or self._core.ledger.ended:
            return []
        time_s, offers = self._next
        # With every helper gone, `local` alone would race through the run.
        deserted = boots.keys() <= {LOCAL} and len(self._expected) > 1
        if offers is None and not self._core.stopping and (self._core.ledger.paused or deserted):
            return []
        if boots != self._boots:
            if self._boots or boots.keys() != set(self._expected):
                self.mark_unreproducible("the nodes present are not the scenario's from start to end")
            self._boots = boots
        self._slot = Slot(self._core.run, self._boot, self._slot.round + 1, time_s)
        self._began = now
        if offers is None:
            self._waiting, self._asked = set(boots), [self._slot]
        else:
            self._waiting = {offer.node for offer in offers}
            self._asked = [Turn(n, self._slot, [o for o in offers if o.node == n]) for n in sorted(self._waiting)]
        return self._asked
