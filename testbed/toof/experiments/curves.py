"""A run against its tasks' numbers, in a bounded number of points."""

from collections.abc import Sequence
from typing import Any

POINTS = 200
QUANTITIES = ("regret", "happy", "latency_s", "queue_length", "on_time", "device_energy_j")
Json = dict[str, Any]


class Curves:
    """Sums and counts in bins of consecutive tasks. Tasks may come in any order."""

    def __init__(self, tasks: int | None) -> None:
        """If the number of tasks is not known, the bins double in width whenever a task lies beyond the last."""
        self._tasks = tasks or POINTS
        self._points = min(POINTS, self._tasks)
        self._sums = [[0.0] * self._points for _ in QUANTITIES]
        self._counts = [[0.0] * self._points for _ in QUANTITIES]

    def add(self, task: int, values: Sequence[float | None]) -> None:
        """The values of `QUANTITIES`, each None if unknown."""
        while task > self._tasks:
            self._tasks *= 2
            self._sums, self._counts = [*map(_widened, self._sums)], [*map(_widened, self._counts)]
        at = (task - 1) * self._points // self._tasks
        for sums, counts, value in zip(self._sums, self._counts, values, strict=True):
            if value is not None:
                sums[at] += value
                counts[at] += 1

    def data(self) -> Json:
        last_tasks = [-(-(at + 1) * self._tasks // self._points) for at in range(self._points)]
        return {"task": last_tasks, **dict(zip(QUANTITIES, zip(self._sums, self._counts, strict=True), strict=True))}


def tasks_of(run: Json) -> int:
    """The number of a stored run's tasks, with those of its warm-up."""
    return int(run["summary"]["tasks"] + run["summary"].get("warmup_tasks", 0))


def aligned(runs: list[Json]) -> list[Json]:
    """One case's runs, with curves that have the same bins and that end at the last task of the longest run."""
    most = max(map(tasks_of, runs))
    widest = max((run["curves"]["task"] for run in runs), key=lambda last_tasks: last_tasks[-1])
    last_tasks = [task for task in widest if task < most] + [most]

    def align(bins: list[float], tasks: int) -> list[float]:
        while tasks < widest[-1]:
            bins, tasks = _widened(bins), 2 * tasks
        return bins[: len(last_tasks)]

    def align_all(curves: Json) -> Json:
        names = [name for name in QUANTITIES if name in curves]
        return {name: [align(bins, curves["task"][-1]) for bins in curves[name]] for name in names}

    return [run | {"curves": {"task": last_tasks, **align_all(run["curves"])}} for run in runs]


def _widened(bins: list[float]) -> list[float]:
    """Each two bins become one, and empty bins follow."""
    return [first + second for first, second in zip(bins[::2], bins[1::2], strict=True)] + [0.0] * (len(bins) // 2)
