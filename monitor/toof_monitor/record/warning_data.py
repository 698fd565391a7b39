"""What the monitor gathers for a run's warnings, beside the sums."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from operator import attrgetter
from typing import Any

from toof_shared.errors import one_line
from toof_shared.limits import MAX_NODES
from toof_shared.model.channel import transfer_s
from toof_shared.model.task_row import Cause, TaskRow
from toof_shared.protocol.entries import Tallied
from toof_shared.scenario.features import NAMES, TASK_NAMES, Features
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings.run_facts import OpenTasks, RunFacts

_SAMPLES = 256


@dataclass
class OpenTaskSamples:
    """The number of open tasks at evenly spaced arrivals, in bounded memory."""

    under_way: list[int] = field(default_factory=list)  # At every `stride`-th arrival.
    stride: int = 1
    arrivals: int = 0

    def add(self, open_tasks: int) -> None:
        if self.arrivals % self.stride == 0:
            if len(self.under_way) == _SAMPLES:
                self.under_way, self.stride = self.under_way[::2], 2 * self.stride
            self.under_way.append(open_tasks)
        self.arrivals += 1

    def facts(self) -> OpenTasks:
        return OpenTasks(self.under_way, self.arrivals)


@dataclass
class WarningData:
    """Plain data, so that it is saved with the run's progress."""

    tallies: dict[str, dict[str, int]] = field(default_factory=dict)  # By node, over the whole run.
    failing: dict[str, str] = field(default_factory=dict)  # The latest warning about each node that keeps failing.
    errors: dict[str, str | None] = field(default_factory=dict)  # Each node's last error. None once it has done a task.
    airtime_s: dict[str, float] = field(default_factory=dict)  # By node: the time that uploads to it took, in all.
    downlink_s: dict[str, float] = field(default_factory=dict)  # The same for its results, at the link's whole rate.
    samples: OpenTaskSamples = field(default_factory=OpenTaskSamples)
    # The next two are by group, and only if there are several.
    open_now: dict[str, int] = field(default_factory=dict)
    group_samples: dict[str, OpenTaskSamples] = field(default_factory=dict)

    def dump(self) -> dict[str, Any]:
        data = asdict(self)
        samples: dict[str, Any] = data.pop("samples")
        return data | samples

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> "WarningData":
        data = dict(saved)
        samples = OpenTaskSamples(**{key: data.pop(key) for key in ("under_way", "stride", "arrivals") if key in data})
        by_group = {group: OpenTaskSamples(**each) for group, each in data.pop("group_samples", {}).items()}
        return cls(**data, samples=samples, group_samples=by_group)

    def add(self, tally: Mapping[str, Mapping[Tallied, int]]) -> None:
        for node, counts in tally.items():
            if node in self.tallies or len(self.tallies) < MAX_NODES:
                sums = self.tallies.setdefault(node, {})
                sums.update({what: sums.get(what, 0) + count for what, count in counts.items()})

    def add_rows(self, rows: Sequence[TaskRow]) -> None:
        for row in rows:
            node = row.node
            if node is None or (node not in self.errors and len(self.errors) >= MAX_NODES):
                continue
            if row.outcome == "done":
                self.errors[node] = None
                self.airtime_s[node] = self.airtime_s.get(node, 0.0) + (row.transfer_s or 0.0)
                if row.result_kb and row.link_mbps:
                    self.downlink_s[node] = self.downlink_s.get(node, 0.0) + transfer_s(row.result_kb, row.link_mbps)
            elif row.cause == Cause.ERROR and self.errors.get(node, "") is not None:
                self.errors[node] = one_line(row.reason or "")

    def note_arrival_in(self, group: str | None, *, is_sampled: bool) -> None:
        """Only if there are several groups."""
        if group:
            self.open_now[group] = self.open_now.get(group, 0) + 1
            if is_sampled:
                self.group_samples.setdefault(group, OpenTaskSamples()).add(self.open_now[group])

    def note_end_in(self, group: str | None) -> None:
        if group in self.open_now:
            self.open_now[group] = max(0, self.open_now[group] - 1)

    def facts(
        self,
        scenario: RecordedScenario,
        summary: Mapping[str, Any],
        *,
        arrived: int,
        arrivals_s: float,
        clipped: Mapping[str, Mapping[str, float]],
        stays: Mapping[str, Sequence[float]],
    ) -> RunFacts:
        return RunFacts(
            scenario=scenario,
            summary=summary,
            arrived=arrived,
            arrivals_s=arrivals_s,
            clipped=clipped,
            stays=stays,
            tallies=self.tallies,
            failing=self.failing,
            errors=self.errors,
            airtime_s={node: max(up_s, self.downlink_s.get(node, 0.0)) for node, up_s in self.airtime_s.items()},
            open_tasks=self.samples.facts(),
            open_tasks_by_group={group: samples.facts() for group, samples in self.group_samples.items()},
        )

    def own_lost_rate(self) -> float | None:
        """The share of the background tasks that found their node full."""
        came, lost = (sum(sums.get(what, 0) for sums in self.tallies.values()) for what in ("own_tasks", "own_lost"))
        return lost / came if came else None


def count_clipped(
    arrivals: Sequence[Any], decisions: Sequence[Any], features: Features, clipped: dict[str, dict[str, float]]
) -> None:
    """For each feature with values outside its range, adds their count and their extremes to `clipped`.

    Each arrival has the task's features as attributes. Each of the tasks' first decisions has the node's, and `extras`.
    """
    for name in features.use:
        if name in NAMES:
            values = list(map(attrgetter(name), arrivals if name in TASK_NAMES else decisions))
        else:
            values = [each.extras[name] for each in decisions if each.extras and name in each.extras]
        low, high = features.range_of(name)
        if values and not (low <= min(values) and max(values) <= high):
            outside = [value for value in values if not low <= value <= high]
            seen = clipped.setdefault(name, {"tasks": 0, "low": outside[0], "high": outside[0]})
            seen["tasks"] += len(outside)
            seen["low"], seen["high"] = min(seen["low"], *outside), max(seen["high"], *outside)
