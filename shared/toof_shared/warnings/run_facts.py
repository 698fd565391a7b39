"""What the checks of a run's results are given, and the thresholds that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from toof_shared.scenario.recorded import RecordedScenario

LARGE_SHARE = 0.1  # Of a run's tasks or of its time.
LARGE_LATENCY_SHARE = 0.25
OVERLOAD = 1.1  # The airtime that tasks need, as a share of the time that there is.
FEW = 20  # Fewer tasks than this are too few to judge by.


class OpenTasks(NamedTuple):
    """How the number of open tasks went, after the warm-up."""

    samples: Sequence[int]  # At evenly spaced arrivals.
    generated: int  # How many tasks were generated meanwhile.


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    """What the monitor knows of a run so far."""

    scenario: RecordedScenario
    summary: Mapping[str, Any]
    arrived: int  # All tasks, with those of the warm-up.
    arrivals_s: float  # The length of the time in which tasks arrived, after the warm-up.
    clipped: Mapping[str, Mapping[str, float]]  # By feature: the `tasks` outside its range, and the `low` and `high`.
    stays: Mapping[str, Sequence[float]]  # Of the helpers and devices that come and go.
    tallies: Mapping[str, Mapping[str, int]]  # By node, as in a journal's `Tally`.
    failing: Mapping[str, str]  # The latest warning about each node that keeps failing.
    errors: Mapping[str, str | None]  # Each node's last error, or None once it has done a task.
    airtime_s: Mapping[str, float]  # By node: the time that its done tasks took in the link's busier direction.
    open_tasks: OpenTasks
    open_tasks_by_group: Mapping[str, OpenTasks]  # Empty unless there are several groups.
