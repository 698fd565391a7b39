"""A node's injections. For each quantity the newest active injection applies. When it ends, the previous one does."""

import math
from collections import deque
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from toof_shared.limits import MAX_INJECTIONS
from toof_shared.scenario.injection import Injection
from toof_shared.scenario.scenario import Scenario


@dataclass(frozen=True, slots=True)
class TimedInjection:
    """An injection with the run's times at which it starts and ends."""

    id: str
    injection: Injection
    start_s: float
    end_s: float | None  # None: it lasts until it is reset.
    active: bool = True


class Injections:
    """The scenario's events for one node, and the injections that users have requested."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        self.active: list[TimedInjection] = []
        self._ended: deque[TimedInjection] = deque(maxlen=MAX_INJECTIONS)
        events = [
            _timed(f"event-{index}", event.injection(), event.at)
            for index, event in scenario.node_events()
            # An event that is only a burst, and was before the node joined, must not appear in the node's reports.
            if fnmatchcase(name, event.node) and (event.at >= start_s or event.changes().keys() != {"burst"})
        ]
        self._pending = deque(sorted(events, key=lambda event: event.start_s))
        self.next_change_s = start_s

    def advance(self, now: float) -> list[TimedInjection]:
        """Starts and ends the injections that are due. Returns the injections that it started."""
        started = []
        while self._pending and self._pending[0].start_s <= now:
            started.append(self._pending.popleft())
        self.active += started
        for applied in [a for a in self.active if a.end_s is not None and a.end_s <= now]:
            self.active.remove(applied)
            self._ended.append(replace(applied, active=False))
        ends = [applied.end_s for applied in self.active if applied.end_s is not None]
        self.next_change_s = min([*ends, self._pending[0].start_s if self._pending else math.inf])
        return started

    def add(self, id_: str, injection: Injection, now: float) -> None:
        """The injection starts at the next `advance`."""
        self._pending.appendleft(_timed(id_, injection, now))

    def cancel(self, id_: str | None, now: float) -> None:
        """Ends one injection at the next `advance`, or all injections if `id_` is None."""
        self.active = [replace(a, end_s=now) if id_ in (None, a.id) else a for a in self.active]

    def in_force(self, quantity: str) -> TimedInjection | None:
        """The newest active injection that sets this quantity."""
        return next((a for a in reversed(self.active) if getattr(a.injection, quantity) is not None), None)

    def overrides(self) -> dict[str, float]:
        """The current value of each injected quantity."""
        return {name: value for applied in self.active for name, value in applied.injection.changes().items()}

    def knows(self, id_: str) -> bool:
        return any(applied.id == id_ for applied in self.recent())

    def recent(self) -> list[TimedInjection]:
        """The active injections, and the latest that have ended."""
        return [*self._ended, *self.active][-2 * MAX_INJECTIONS :]


def _timed(id_: str, injection: Injection, start_s: float) -> TimedInjection:
    end_s: float | None = None
    if injection.changes().keys() == {"burst"}:
        end_s = start_s
    elif injection.duration_s is not None:
        end_s = start_s + injection.duration_s
    return TimedInjection(id=id_, injection=injection, start_s=start_s, end_s=end_s)
