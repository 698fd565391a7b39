"""Writes a twin: the run's scenario, with fitted keys in the place of its real work."""

import csv
import os
import textwrap
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from statistics import fmean
from typing import Any

import yaml

from toof.calibration.fit import NodeFit
from toof.calibration.measured import MeasuredRun
from toof_shared.errors import InputError, one_line
from toof_shared.scenario.fields import BOUNDS, LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import OWN_NAME

Data = dict[str, Any]

_HEADER = "# Written by `toof calibrate`."
_REAL_WORK = ("handler", "handler_timeout_s", "service")
_ALWAYS_WRITTEN = ("seed", "rate", "policy", "helpers")
_WIDTH = 120
_NODE_SEED = "The nodes keep their drawn speeds and weights, whatever the seed."
_RUNNING_TIME = (
    "Policies see the stated `cpu_ghz`, as they did live. They do not see `running_time`, which was measured: "
    "a task runs for (base_s + per_kb_s × its size) × a drawn spread."
)
_TRACED_ARRIVALS = "Tasks come as they did in the run, so `rate` has no effect. Set workload.arrivals.speedup instead."


def tasks_file(twin: Path) -> Path:
    return twin.with_suffix(".tasks.csv")


def check_target(out: Path) -> None:
    """Only an earlier twin may be replaced."""
    if not out.parent.is_dir():
        raise InputError(f"{out.parent}: there is no such folder")
    is_twin = out.is_file() and out.read_bytes().startswith(_HEADER.encode())
    taken = [path for path in (out, tasks_file(out)) if path.exists()]
    if taken and not is_twin:
        raise InputError(f"{taken[0]}: it exists, and `toof calibrate` did not write it; give another --out")


def write_twin(run: MeasuredRun, fits: Sequence[NodeFit], out: Path, notes: Sequence[str]) -> None:
    """`notes` are warnings, which become comments."""
    has_submitted = any(task.is_submitted for task in run.tasks)
    data = twin_of(run, fits, tasks_file(out), replays_arrivals=has_submitted)
    comments = {
        "node_seed": _NODE_SEED,
        "workload": _TRACED_ARRIVALS if has_submitted else "",
        "nodes": _RUNNING_TIME if any("running_time" in fit.keys for fit in fits) else "",
    }
    text = f"{_HEADER}\n" + _comment(
        f"It simulates the run {run.name}, and was fitted on its {len(run.tasks):,} tasks."
    )
    text += "".join(_comment(f"Warning: {note}.") for note in notes)
    for key, value in _relative_to(out.parent, data).items():
        text += _comment(comments.get(key, ""))
        is_nested = isinstance(value, dict | list)
        text += yaml.safe_dump(
            {key: value}, sort_keys=False, default_flow_style=None if is_nested else False, width=_WIDTH
        )
    out.write_text(text, encoding="utf-8")


def twin_of(run: MeasuredRun, fits: Sequence[NodeFit], trace: Path, *, replays_arrivals: bool) -> Data:
    """The twin as plain data. If that needs the run's tasks, they are written to `trace`."""
    data = deepcopy(run.data)
    for key in ("name", "clock", "work"):
        del data[key]
    data = {"seed": data["seed"], "node_seed": run.scenario.seed_of()} | data
    for node in nodes_in(data):
        for key in _REAL_WORK:
            node.pop(key, None)
    for fit in fits:
        if fit.keys:
            _keys_of(fit, data).update(fit.keys)
    _use_trace(run, data, trace, replays_arrivals=replays_arrivals)
    return _without_defaults(data)


def groups_in(data: Data) -> list[Data]:
    devices = data.get("devices")
    return list(devices.values()) if isinstance(devices, dict) else []


def nodes_in(data: Data) -> list[Data]:
    """Every part that holds node keys."""
    locals_ = [group[LOCAL] for group in groups_in(data) if LOCAL in group]
    return [data.get("defaults", {}), *data.get("nodes", {}).values(), *locals_]


def _keys_of(fit: NodeFit, data: Data) -> Data:
    node, group = fit.place
    owner = data["devices"][group] if group and groups_in(data) else data["nodes"]
    keys: Data = owner.setdefault(node, {})
    return keys


def _use_trace(run: MeasuredRun, data: Data, trace: Path, *, replays_arrivals: bool) -> None:
    """What came from files, clients or real results comes from the trace instead."""
    columns = []
    if replays_arrivals or run.scenario.payload_folders():
        columns += ["size_kb"]
    if replays_arrivals:
        columns += ["complexity"]
    if replays_arrivals and any(task.deadline_s is not None for task in run.tasks):
        columns += ["deadline_s"]
    if any(task.result_kb for task in run.tasks):
        columns += ["result_kb"]
    if not columns:
        return
    _write_tasks(run, trace)
    has_background_load = any(spec.load != 0 and spec.capacity for spec in run.places.values())
    for workload in [data["workload"], *(group.get("workload", {}) for group in groups_in(data))]:
        workload.pop("payloads", None)
        for key in columns:
            stated = workload.pop(key, None)
            if stated and has_background_load and key in ("size_kb", "complexity"):
                workload.setdefault(f"background_{key}", stated)
        if replays_arrivals:
            workload.pop("arrivals", None)
    source: Data = {"trace": str(trace)} | ({"where": {"device": OWN_NAME}} if len(run.group_of) > 1 else {})
    data["workload"] |= {key: deepcopy(source) | {"column": key} for key in columns}
    if replays_arrivals:
        data["workload"]["arrivals"] = source | {"time_column": "time_s"}
        if "deadline_s" not in columns:
            data["workload"].pop("deadline_s", None)
        data |= {"tasks": len(run.tasks), "duration_s": None}
        _begin_at(run.tasks[0].time_s, data)


def _write_tasks(run: MeasuredRun, trace: Path) -> None:
    results_kb = [task.result_kb for task in run.tasks if task.result_kb is not None]
    usual_kb = fmean(results_kb or [0])
    rows = [
        {
            "time_s": round(task.time_s - run.tasks[0].time_s, 6),
            "device": task.device,
            "size_kb": max(task.size_kb, BOUNDS["size_kb"][0]),
            "complexity": max(task.complexity, BOUNDS["complexity"][0]),
            "deadline_s": run.scenario.timeout_s if task.deadline_s is None else task.deadline_s,
            "result_kb": usual_kb if task.result_kb is None else task.result_kb,
        }
        for task in run.tasks
    ]
    # Every device needs a row. Those that had no task get one after the last, which ends the twin's run.
    idle = run.group_of.keys() - {task.device for task in run.tasks}
    after_s = round(run.tasks[-1].time_s - run.tasks[0].time_s + 0.001, 6)
    rows += [rows[-1] | {"time_s": after_s, "device": device} for device in sorted(idle)]
    with trace.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def _begin_at(first_s: float, data: Data) -> None:
    """A trace's first task comes at time 0, so the warm-up and the events move with it. No rate is left to change."""
    data["warmup_s"] = round(max(0.0, data.get("warmup_s", 0) - first_s), 6)
    events = []
    for event in data["events"]:
        missed_s = max(0.0, first_s - event["at"])
        if "rate" in event or event.get("for", float("inf")) <= missed_s:
            continue
        lasts = {"for": round(event["for"] - missed_s, 6)} if "for" in event else {}
        events.append(event | {"at": round(event["at"] + missed_s - first_s, 6)} | lasts)
    data["events"] = events


def _without_defaults(data: Data) -> Data:
    usual: Data = Scenario.model_validate({}).resolved() | {"warmup_s": 0}
    for part in ("defaults", "workload", "features"):
        data[part] = {key: _tidy(value) for key, value in data[part].items() if value != usual[part].get(key)}
    kept = {key: value for key, value in data.items() if key in _ALWAYS_WRITTEN or value not in (usual.get(key), {})}
    return {key: kept[key] for key in sorted(kept, key=lambda key: key == "nodes")}


def _tidy(signal: Any) -> Any:
    """Leaves out the keys of a signal that are not set."""
    if not isinstance(signal, dict):
        return signal
    return {key: value for key, value in signal.items() if value is not None and value is not False}


def _relative_to(folder: Path, value: Any) -> Any:
    """So that the twin can be moved together with its files."""
    if isinstance(value, dict):
        return {key: _relative_to(folder, part) for key, part in value.items()}
    if isinstance(value, str) and Path(value).is_relative_to(folder):
        return os.path.relpath(value, folder)
    return value


def _comment(text: str) -> str:
    return "".join(f"# {line}\n" for line in textwrap.wrap(one_line(text), _WIDTH - 2))
