"""Tests a twin on tasks that it was not fitted on."""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from toof import scenarios
from toof.calibration.fit import NodeFit, fit_nodes
from toof.calibration.measured import MeasuredRun
from toof.calibration.twin import Data, groups_in, nodes_in, twin_of
from toof.simulator import Simulation
from toof_shared.errors import InputError
from toof_shared.model.arrays import Array
from toof_shared.model.task_row import TaskRow
from toof_task.policies.base import Policy
from toof_task.policies.context import Context, require_context
from toof_task.policies.loading.factory import TOP_LEVEL

_FEWEST_HELD_BACK = 10
_SIMULATED_TASKS, _MOST_SEEDS = 10_000, 20  # A short run is simulated with more seeds.


class Latencies(NamedTuple):
    """Of the tasks that were held back."""

    mean_s: float
    p95_s: float
    lost_rate: float


class Check(NamedTuple):
    """The last third of the run, live and in a twin that was fitted on the first two thirds."""

    tasks: int
    live: Latencies
    twin: Latencies
    repeats_choices: bool  # Whether the twin repeated the recorded choices, and did not run the policy.


class _RecordedChoices(Policy):
    """Sends each task where the run did. If that node is full, it takes the shortest queue."""

    def __init__(self, nodes: Sequence[str | None]) -> None:
        self._nodes = nodes

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        context = require_context(context)
        node = self._nodes[context.task - 1]
        return nodes.index(node) if node in nodes else int(context.queue_length.argmin())


def check_twin(run: MeasuredRun, whole_fits: Sequence[NodeFit]) -> Check | None:
    """Simulates the run's own arrivals. None if too few tasks were done. No code that a record names is ever run."""
    fitted = 2 * len(run.tasks) // 3
    live_s = [task.latency_s for task in run.tasks[fitted:]]
    if len(live_s) - live_s.count(None) < _FEWEST_HELD_BACK:
        return None
    fits = fit_nodes(run, run.tasks[:fitted])
    fits = [whole if fit.mean_s is None else fit for fit, whole in zip(fits, whole_fits, strict=True)]
    repeats_choices = _names_own_code(run) or "a change of policy" in run.changes_by_hand
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        data = twin_of(run, fits, Path(folder, "tasks.csv"), replays_arrivals=True)
        if repeats_choices:
            _remove_own_code(data)
        seeds = range(max(1, min(_MOST_SEEDS, _SIMULATED_TASKS // len(run.tasks))))
        # Each is summed up alone, as the live run is: a percentile of few tasks differs from that of many.
        simulated = [_summed(_simulate(run, data, seed, repeats_choices)[fitted:], run) for seed in seeds]
    twin = Latencies(*np.mean(simulated, axis=0).tolist())
    return Check(len(live_s), _summed(live_s, run), twin, repeats_choices)


def _names_own_code(run: MeasuredRun) -> bool:
    """A saved state may be a pickle, which is code too."""
    scenario = run.scenario
    return bool(scenario.plugins()) or any(policy.options.get("start_from") for policy in scenario.policies())


def _remove_own_code(data: Data) -> None:
    data["policy"] = "round-robin"  # Only a name, as `_RecordedChoices` takes its place.
    for group in groups_in(data):
        group.pop("policy", None)
    for node in nodes_in(data):
        if ":" in node.get("feedback", ""):
            node["feedback"] = "deadline"


def _simulate(run: MeasuredRun, data: Data, seed: int, repeats_choices: bool) -> list[float | None]:
    """Each task's latency."""
    try:
        scenario = scenarios.load(data | {"seed": run.scenario.seed + seed})
    except InputError as error:
        raise InputError(f"{error}\nAfter a run under Compose, calibrate in the folder that it mounted.") from None
    latencies_s: list[float | None] = [None] * len(run.tasks)

    def note(row: TaskRow, _ended_s: float) -> None:
        latencies_s[row.task - 1] = row.latency_s

    choices = _RecordedChoices([task.node for task in run.tasks]) if repeats_choices else None
    Simulation(scenario, {TOP_LEVEL: choices}).run(on_end=note)
    return latencies_s


def _summed(latencies_s: Sequence[float | None], run: MeasuredRun) -> Latencies:
    done_s = [latency_s for latency_s in latencies_s if latency_s is not None]
    lost_rate = 1 - len(done_s) / len(latencies_s)
    done_s = done_s or [run.scenario.timeout_s]
    return Latencies(mean_s=float(np.mean(done_s)), p95_s=float(np.percentile(done_s, 95)), lost_rate=lost_rate)
