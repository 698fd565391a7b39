"""Counts the tasks whose features, at the node first chosen, lay outside the scenario's ranges."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

from toof_shared.protocol.entries import Arrival, Decision, Entry
from toof_shared.scenario.features import NAMES, TASK_NAMES, features_in_use


def count_clipped(entries: Sequence[Entry], scenario: Mapping[str, Any], clipped: dict[str, dict[str, float]]) -> None:
    """Adds to `clipped`, for each such feature, the number of tasks and the furthest values."""
    arrivals = [entry for entry in entries if type(entry) is Arrival]
    decisions = [entry for entry in entries if type(entry) is Decision and entry.attempt == 1]
    for name in features_in_use(scenario):
        if name in NAMES:
            values = list(map(attrgetter(name), arrivals if name in TASK_NAMES else decisions))
        else:
            values = [each.extras[name] for each in decisions if each.extras and name in each.extras]
        low, high = map(float, scenario["features"][name])
        if outside := [value for value in values if not low <= value <= high]:
            seen = clipped.setdefault(name, {"tasks": 0, "low": outside[0], "high": outside[0]})
            seen["tasks"] += len(outside)
            seen["low"], seen["high"] = min(seen["low"], *outside), max(seen["high"], *outside)
