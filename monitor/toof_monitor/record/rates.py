"""The measures that are a number per second, such as throughput."""

from collections.abc import Collection, Mapping

from toof_shared.model.measures import MEASURES, PerSecond
from toof_shared.model.task_row import TaskRow

_VALUES = {key: each.rule.of for key, each in MEASURES.items() if isinstance(each.rule, PerSecond)}


class Rates:
    """Totals by measure and device, over the tasks that ended up to the last arrival.

    What ends later is left out. Otherwise an overloaded node would seem to do as many tasks a second as it is given.
    """

    def __init__(self, saved: Mapping[str, Mapping[str, Mapping[str, float]]] | None = None) -> None:
        """`saved` is what `dump` returned. A measure that it lacks stays unknown, as its earlier tasks are missing."""
        saved = {key: {"totals": {}, "later": {}} for key in _VALUES} if saved is None else saved
        self._totals = {key: dict(saved[key]["totals"]) for key in _VALUES if key in saved}
        self._later = {key: dict(saved[key]["later"]) for key in self._totals}  # The part since the last arrival.

    def note_arrival(self) -> None:
        for later in self._later.values():
            later.clear()

    def add(self, *rows: TaskRow) -> None:
        for key, totals in self._totals.items():
            later = self._later[key]
            for row, value in zip(rows, map(_VALUES[key], rows), strict=True):
                if value:
                    totals[row.device] = totals.get(row.device, 0) + value
                    later[row.device] = later.get(row.device, 0) + value

    def summary(self, devices: Collection[str], arrivals_s: float) -> dict[str, float | None]:
        """`arrivals_s` is the length of the time in which tasks arrived."""
        summary: dict[str, float | None] = dict.fromkeys(_VALUES)
        if arrivals_s > 0:
            for key, totals in self._totals.items():
                later = self._later[key]
                summary[key] = sum(totals.get(device, 0) - later.get(device, 0) for device in devices) / arrivals_s
        return summary

    def dump(self) -> dict[str, dict[str, dict[str, float]]]:
        return {key: {"totals": totals, "later": self._later[key]} for key, totals in self._totals.items()}
