"""What the checks of a run's results are given, and the thresholds that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from toof_shared.scenario.recorded import RecordedScenario

LARGE_SHARE = 0.1  # Of a run's tasks or of its time.
LARGE_LATENCY_SHARE = 0.25
FEW = 20  # Fewer tasks than this are too few to judge by.


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    """What the monitor knows of a run so far."""

    scenario: RecordedScenario
    summary: Mapping[str, Any]
    arrived: int  # All tasks, with those of the warm-up.
    clipped: Mapping[str, Mapping[str, float]]  # By feature: the `tasks` outside its range, and the `low` and `high`.
    stays: Mapping[str, Sequence[float]]  # Of the helpers and devices that come and go.
    tallies: Mapping[str, Mapping[str, int]]  # By node, as in a journal's `Tally`.
    failing: Mapping[str, str]  # The latest warning about each node that keeps failing.
    errors: Mapping[str, str | None]  # Each node's last error, or None once it has done a task.
    open_tasks: Sequence[int]  # The number of open tasks, sampled at evenly spaced arrivals.
    generated: int  # The generated tasks after the warm-up.
