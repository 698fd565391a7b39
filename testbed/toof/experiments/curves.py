"""A run against time, in a fixed number of points."""

from typing import Any

POINTS = 200
QUANTITIES = ("regret", "happy", "latency_s", "queue_length", "on_time", "device_energy_j")


class Curves:
    """Sums and counts in bins of consecutive tasks. Tasks may come in any order."""

    def __init__(self, tasks: int) -> None:
        self._tasks, self._points = tasks, min(POINTS, tasks)
        self._sums = [[0.0] * self._points for _ in QUANTITIES]
        self._counts = [[0] * self._points for _ in QUANTITIES]

    def add(self, task: Any, *values: float | None) -> None:
        """The values of `QUANTITIES`, each None if unknown."""
        at = (task - 1) * self._points // self._tasks
        for sums, counts, value in zip(self._sums, self._counts, values, strict=True):
            if value is not None:
                sums[at] += value
                counts[at] += 1

    def data(self) -> dict[str, Any]:
        last_tasks = [-(-(at + 1) * self._tasks // self._points) for at in range(self._points)]
        return {"task": last_tasks, **dict(zip(QUANTITIES, zip(self._sums, self._counts, strict=True), strict=True))}


def tasks_of(run: dict[str, Any]) -> int:
    """The number of a stored run's tasks, with those of its warm-up."""
    return int(run["summary"]["tasks"] + run["summary"].get("warmup_tasks", 0))


def trimmed(runs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One case's runs, with curves that end at its last task. A run with a fleet may end long before its `tasks`."""
    most = max(map(tasks_of, runs))
    last_tasks = [task for task in runs[0]["curves"]["task"] if task < most] + [most]

    def cut(curves: dict[str, Any]) -> dict[str, Any]:
        points = len(last_tasks)
        kept = {name: [part[:points] for part in curves[name]] for name in QUANTITIES if name in curves}
        return {"task": last_tasks, **kept}

    return [run | {"curves": cut(run["curves"])} for run in runs]
