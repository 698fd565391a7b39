"""A comparison's CSV files. New columns go at the end, so that a reader that counts columns keeps working."""

import csv
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from toof.experiments import figures
from toof.experiments.curves import tasks_of
from toof.experiments.intervals import difference, summary_of
from toof.given_policy import as_text
from toof_monitor.record.reading import csv_cell

Row = dict[str, Any]

# Where the columns of earlier releases end. The measures before these are in the order of their table.
_FIRST_PART, _SECOND_PART = 12, 21
_FIRST_PAIRED = ("mean_regret", "happy_rate", "mean_latency_s", "on_time_rate")
_FIRST_OF_GROUPS = ["lost_rate", "happy_rate", "mean_regret", "mean_latency_s", "latency_p50_s", "latency_p95_s"]
_FIRST_OF_GROUPS += ["mean_radio_wait_s", "on_time_rate", "mean_energy_j", "mean_device_energy_j", "radio_busy"]


def write_csv_files(folder: Path, keys: list[str], policies: dict[str, Row], runs: figures.Runs) -> None:
    """`keys` are the measures'. Each row has its policy alone under `name`, and the value of each swept key."""
    first, second = keys[:_FIRST_PART], keys[_FIRST_PART:_SECOND_PART]
    files: dict[str, list[Row]] = {"summary": [], "runs": [], "curves": [], "devices": []}
    for label, each in runs.items():
        case = policies[label]
        policy, point = {"policy": label}, _point(case)
        # A column that a later part sets again keeps its first place.
        row = policy | {"seeds": case["seeds"]} | _means(case, first) | _picked(case, "tasks", "scored", "lost")
        row |= point | _means(case, second) | {"baseline": case["baseline"]} | _differences(case, _FIRST_PAIRED)
        files["summary"].append(row | _means(case, keys) | _differences(case, keys))
        for run, baseline in zip(map(summary_of, each), map(summary_of, runs[case["baseline"]]), strict=True):
            row = policy | _picked(run, "seed", "tasks", *first, "scored", "lost") | point | _picked(run, *second)
            row |= _run_differences(run, baseline, _FIRST_PAIRED)
            files["runs"].append(row | _picked(run, *keys) | _run_differences(run, baseline, keys))
        for group, own in case["devices"].items():
            row = policy | {"group": group, "count": own["count"], "own_policy": own["policy"], "tasks": own["tasks"]}
            row |= _means(own, _FIRST_OF_GROUPS) | point
            files["devices"].append(row | _means(own, keys) | _differences(own, keys))
        files["curves"] += [policy | row | point for row in _curve_rows(each)]
    if all(len(case["devices"]) < 2 for case in policies.values()):
        del files["devices"]
    for name, rows in files.items():
        _write(folder / f"{name}.csv", [rows[0], *(row.values() for row in rows)])


def _point(case: Row) -> Row:
    values = {key: value if isinstance(value, int | float) else as_text(value) for key, value in case["set"].items()}
    return {"name": case["policy"]} | {"set.name" if key == "name" else key: value for key, value in values.items()}


def _picked(summary: Row, *keys: str) -> Row:
    return {key: summary.get(key) for key in keys}


def _means(summary: Row, keys: Iterable[str]) -> Row:
    row: Row = {}
    for key in keys:
        row |= {key: summary[key], f"{key}_ci95": summary["ci95"][key]}
    return row


def _differences(summary: Row, keys: Iterable[str]) -> Row:
    row: Row = {}
    for key in keys:
        paired = summary["difference"][key]
        row |= {f"{key}_difference": paired["mean"], f"{key}_difference_ci95": paired["ci95"]}
    return row


def _run_differences(run: Row, baseline: Row, keys: Iterable[str]) -> Row:
    return {f"{key}_difference": difference(key, run, baseline) for key in keys}


def _curve_rows(runs: list[Row]) -> Iterator[Row]:
    def counted(quantity: str) -> Any:
        return np.mean([np.cumsum(run["curves"][quantity][1]) for run in runs], axis=0)

    columns = {"task": runs[0]["curves"]["task"]}
    for name, quantity in (("average_regret", "regret"), ("average_reward", "happy")):
        columns[name], columns[f"{name}_ci95"] = figures.curve(runs, quantity, running=True)
    arrived = np.mean([np.minimum(columns["task"], tasks_of(run)) for run in runs], axis=0)
    columns |= {"scored": counted("regret"), "lost": arrived - counted("latency_s")}
    for values in zip(*columns.values(), strict=True):
        yield {name: None if math.isnan(value) else value for name, value in zip(columns, values, strict=True)}


def _write(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
