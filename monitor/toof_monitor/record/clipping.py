"""Counts the tasks whose features, at the node first chosen, lay outside the scenario's ranges."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

from toof_shared.model.features import NODE_NAMES, TASK_NAMES
from toof_shared.protocol.entries import Arrival, Decision, Entry


def count_clipped(entries: Sequence[Entry], ranges: Mapping[str, Any], clipped: dict[str, dict[str, float]]) -> None:
    """Adds to `clipped`, for each such feature, the number of tasks and the furthest values."""
    arrivals = [entry for entry in entries if type(entry) is Arrival]
    decisions = [entry for entry in entries if type(entry) is Decision and entry.attempt == 1]
    for names, holders in ((TASK_NAMES, arrivals), (NODE_NAMES, decisions)):
        for name in names:
            low, high = ranges[name]
            if outside := [value for value in map(attrgetter(name), holders) if not low <= value <= high]:
                seen = clipped.setdefault(name, {"tasks": 0, "low": outside[0], "high": outside[0]})
                seen["tasks"] += len(outside)
                seen["low"], seen["high"] = min(seen["low"], *outside), max(seen["high"], *outside)
