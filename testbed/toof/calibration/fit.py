"""Fits each node's running time and link to the tasks that it did."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from toof.calibration.measured import MeasuredRun, Place, Task
from toof_shared.limits import MAX_LINK_DELAY_S
from toof_shared.model.arrays import Array
from toof_shared.model.channel import transfer_s
from toof_shared.model.line_fit import MIN_SPREAD
from toof_shared.model.task_row import Cause
from toof_shared.scenario.fields import BITS_PER_KB, BOUNDS, LOCAL, SLOWEST_MBPS
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.signal_specs import Percentiles
from toof_shared.warnings.calibration import ENOUGH_TASKS, Drift, Evidence

_LEVELS = (0, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99, 99.9, 100)
_REWEIGHTINGS = 10
_REAL_SHARE = 0.25  # Above this share of the sending time, the real network sets a link's rate.
_DRIFT, _DRIFT_ERRORS = 0.15, 3.5  # A drift is at least this share of the mean, and this many standard errors.


@dataclass
class NodeFit:
    """What the twin says of one node."""

    place: Place
    label: str
    keys: dict[str, Any] = field(default_factory=dict)  # The node keys that it sets.
    evidence: Evidence | None = None  # None if the node did no real work. Then the next two are None too.
    mean_s: float | None = None  # Of its running times.
    ci95_s: float | None = None  # Half the width of that mean's interval.


def fit_nodes(run: MeasuredRun, tasks: Sequence[Task]) -> list[NodeFit]:
    """A fit for each node, from these tasks. Those of the warm-up are left out, unless no others were done."""
    counted = [task for task in tasks if task.time_s >= run.scenario.warmup_s]
    by_place: defaultdict[Place | None, list[Task]] = defaultdict(list)
    for task in counted if _measured(counted) else tasks:
        by_place[run.place_of(task)].append(task)
    pooled = [task for task in run.tasks if task.service_s and run.ran_by_handler(task)]
    return [_fit_node(run, place, by_place[place], pooled) for place in run.places]


def _fit_node(run: MeasuredRun, place: Place, tasks: list[Task], pooled: list[Task]) -> NodeFit:
    spec, done = run.places[place], _measured(tasks)
    has_several_groups = len(run.scenario.groups().members) > 1
    fit = NodeFit(place, f"{LOCAL} of {place.group}" if place.group and has_several_groups else place.node)
    if place not in run.on_offer:  # It never came, or it had no handler.
        fit.keys = {"capacity": 0} if spec.capacity else {}
        return fit
    if place.node not in run.scenario.node_names() and tasks:  # It joined by name, with keys of its own.
        fit.keys = {"cpu_ghz": _rounded(np.median([task.cpu_ghz for task in tasks])), "cores": tasks[-1].cores}
        fit.keys["capacity"] = max(spec.capacity, tasks[-1].cores)
    if spec.has_handler or any(map(run.ran_by_handler, tasks)):
        sample = done or pooled
        keys, ratios = _fit_running_time(sample, spec) if sample else ({}, np.empty(0))
        only_size_kb = None if not done or _vary(_sizes_kb(done)) else float(_sizes_kb(done).mean())
    elif run.scenario.work == "cpu":
        keys, ratios = _fit_speed(done) if done else ({}, np.empty(0))
        only_size_kb = None
    else:
        fit.keys |= _fit_link(run, done)
        return fit
    fit.keys |= keys | _fit_link(run, done)
    lost = sum(task.cause in (Cause.ERROR, Cause.DEADLINE, Cause.TIMEOUT) for task in tasks)
    fit.evidence = Evidence(
        node=fit.label,
        tasks=len(done),
        lost=lost,
        only_size_kb=only_size_kb,
        drift=_find_drift(done, ratios),
        network_share=sum(task.real_transfers_s for task in done) / (sum(task.latency_s or 0 for task in done) or 1),
    )
    if done:
        fit.mean_s = float(_running_s(done).mean())
        fit.ci95_s = 1.96 * fit.mean_s * float(ratios.std(ddof=1)) / math.sqrt(len(done)) if len(done) > 1 else None
    return fit


def _measured(tasks: Sequence[Task]) -> list[Task]:
    return [task for task in tasks if task.service_s and task.other_s is not None and not task.is_disturbed]


def _fit_running_time(tasks: list[Task], spec: NodeSpec) -> tuple[dict[str, Any], Array]:
    """The node's keys, and each task's time as a ratio to the fitted line."""
    is_constant = isinstance(spec.slowdown, int | float)
    slowdown = spec.slowdown if isinstance(spec.slowdown, int | float) else 1  # The twin applies a constant one again.
    sizes_kb, times_s = _sizes_kb(tasks), _running_s(tasks) / slowdown
    base_s, per_kb_s = fit_line(sizes_kb, times_s)
    ratios = times_s / (base_s + per_kb_s * sizes_kb)
    points = dict(zip(_LEVELS, np.percentile(ratios, _LEVELS).tolist(), strict=True))
    scale = 1 / Percentiles(percentiles=points).mean()  # Straight lines between the percentiles shift the mean.
    spread = {"percentiles": {level: _rounded(scale * value) for level, value in points.items()}}
    running_time = {"base_s": _rounded(base_s), "per_kb_s": _rounded(per_kb_s), "spread": spread}
    return {"running_time": running_time} | ({} if is_constant else {"slowdown": 1}), ratios


def fit_line(sizes_kb: Array, times_s: Array) -> tuple[float, float]:
    """The intercept and the slope, neither negative, of a line that has the times' mean.

    The errors grow with the times. So this is weighted least squares, with weights from the last fit (a gamma GLM).
    """
    mean_kb, mean_s = float(sizes_kb.mean()), float(times_s.mean())
    if not _vary(sizes_kb):
        return mean_s, 0.0
    base_s, per_kb_s = mean_s, 0.0
    for _ in range(_REWEIGHTINGS):
        slope, intercept = np.polyfit(sizes_kb, times_s, 1, w=1 / (base_s + per_kb_s * sizes_kb))
        base_s, per_kb_s = max(0.0, float(intercept)), max(0.0, float(slope))
        scale = mean_s / (base_s + per_kb_s * mean_kb)
        base_s, per_kb_s = scale * base_s, scale * per_kb_s
    return base_s, per_kb_s


def _fit_speed(tasks: list[Task]) -> tuple[dict[str, Any], Array]:
    """With `work: cpu`, time does follow cycles, and the node has stated a measured speed."""
    ghz = float(np.mean([task.cpu_ghz for task in tasks]))
    stated_s = BITS_PER_KB * _sizes_kb(tasks) * np.array([task.complexity for task in tasks]) / (1e9 * ghz)
    slowdown = float(_running_s(tasks).sum() / stated_s.sum())
    keys = {"cpu_ghz": _rounded(_within("cpu_ghz", ghz / min(1, slowdown)))}
    keys["slowdown"] = _rounded(_within("slowdown", slowdown))
    return keys, _running_s(tasks) / (slowdown * stated_s)


def _fit_link(run: MeasuredRun, tasks: list[Task]) -> dict[str, Any]:
    """A link keeps its modelled rate while the real network adds little, and that little then counts as delay."""
    tasks = [task for task in tasks if task.link_mbps is not None and task.offers == 1]
    if not tasks:
        return {}
    carried_kb = modelled_s = 0.0
    for task in tasks:
        both_ways_kb = task.size_kb + (task.result_kb or 0.0)
        carried_kb += both_ways_kb
        if run.scenario.has_radio or not task.is_submitted:
            modelled_s += transfer_s(both_ways_kb, task.link_mbps or 0.0)
    real_s = sum(task.real_transfers_s for task in tasks)
    others_s = np.array([task.other_s for task in tasks])
    round_trip_s = float(np.minimum(others_s, np.percentile(others_s, 95)).mean())  # A lost message is no delay.
    keys = {}
    if real_s < _REAL_SHARE * (modelled_s + real_s):
        round_trip_s += real_s / len(tasks)
    else:
        mbps = transfer_s(carried_kb, 1) / max(modelled_s + real_s, 1e-12)
        keys["link_mbps"] = _rounded(max(SLOWEST_MBPS, _within("link_mbps", mbps)))
    return keys | {"delay_s": _rounded(min(round_trip_s / 2, MAX_LINK_DELAY_S))}


def _find_drift(tasks: list[Task], ratios: Array) -> Drift | None:
    """Compares each quarter of a node's tasks, and the second half, with the rest. Returns the clearest difference."""
    count = len(tasks)
    if count < ENOUGH_TASKS:
        return None
    parts = [slice(n * count // 4, (n + 1) * count // 4) for n in range(4)] + [slice(count // 2, count)]
    found, most_errors = None, _DRIFT_ERRORS
    for part in parts:
        inside, outside = ratios[part], np.delete(ratios, part)
        difference = abs(inside.mean() - outside.mean())
        error = ratios.std() * math.sqrt(1 / len(inside) + 1 / len(outside))
        if difference > _DRIFT * ratios.mean() and difference > most_errors * error:
            most_errors = difference / error
            factor = float(inside.mean() / outside.mean())
            found = Drift(from_s=tasks[part][0].time_s, to_s=tasks[part][-1].ended_s, factor=factor)
    return found


def _sizes_kb(tasks: list[Task]) -> Array:
    return np.maximum([task.size_kb for task in tasks], BOUNDS["size_kb"][0])


def _running_s(tasks: list[Task]) -> Array:
    return np.array([task.service_s for task in tasks], float)


def _vary(sizes_kb: Array) -> bool:
    return bool(len(sizes_kb) > 2 and sizes_kb.std() > MIN_SPREAD * sizes_kb.mean())


def _within(quantity: str, value: float) -> float:
    low, high = BOUNDS[quantity]
    return min(max(value, low), high)


def _rounded(value: Any) -> float:
    return float(f"{value:.3g}")
