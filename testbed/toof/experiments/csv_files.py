"""A comparison's CSV files. New columns go at the end, so that a reader that counts columns keeps working."""

import csv
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from toof.experiments import figures
from toof.experiments.curves import tasks_of
from toof.experiments.intervals import FIRST_MEASURES, GROUP_MEASURES, LATER_MEASURES, summary_of
from toof.given_policy import as_text
from toof_monitor.record.reading import csv_cell

Row = dict[str, Any]

_PAIRED = ("mean_regret", "happy_rate", "mean_latency_s", "on_time_rate")


def write_csv_files(folder: Path, policies: dict[str, Row], runs: figures.Runs) -> None:
    """Each row has its policy alone under `name`, and the value of each swept key."""
    files: dict[str, list[Row]] = {"summary": [], "runs": [], "curves": []}
    for label, each in runs.items():
        case = policies[label]
        first, point = {"policy": label}, _point(case)
        later = _with_intervals(case, LATER_MEASURES) | _differences(case)
        files["summary"].append(first | _summary_row(case) | point | later)
        for run, baseline in zip(map(summary_of, each), map(summary_of, runs[case["baseline"]]), strict=True):
            later = {key: run[key] for key in LATER_MEASURES} | _run_differences(run, baseline)
            files["runs"].append(first | _run_row(run) | point | later)
        files["curves"] += [first | row | point for row in _curve_rows(each)]
    if any(len(case["devices"]) > 1 for case in policies.values()):
        files["devices"] = [row for label, case in policies.items() for row in _group_rows(label, case)]
    for name, rows in files.items():
        _write(folder / f"{name}.csv", [rows[0], *(row.values() for row in rows)])


def _point(case: Row) -> Row:
    values = {key: value if isinstance(value, int | float) else as_text(value) for key, value in case["set"].items()}
    return {"name": case["policy"]} | {"set.name" if key == "name" else key: value for key, value in values.items()}


def _summary_row(summary: Row) -> Row:
    counts = {key: summary[key] for key in ("tasks", "scored", "lost")}
    return {"seeds": summary["seeds"]} | _with_intervals(summary, FIRST_MEASURES) | counts


def _group_rows(label: str, case: Row) -> Iterator[Row]:
    for group, own in case["devices"].items():
        about = {
            "policy": label,
            "group": group,
            "count": own["count"],
            "own_policy": own["policy"],
            "tasks": own["tasks"],
        }
        yield about | _with_intervals(own, GROUP_MEASURES) | _point(case)


def _with_intervals(summary: Row, measures: Iterable[str]) -> Row:
    row: Row = {}
    for key in measures:
        row |= {key: summary[key], f"{key}_ci95": summary["ci95"][key]}
    return row


def _differences(case: Row) -> Row:
    row = {"baseline": case["baseline"]}
    for key in _PAIRED:
        difference = case["difference"][key]
        row |= {f"{key}_difference": difference["mean"], f"{key}_difference_ci95": difference["ci95"]}
    return row


def _run_differences(run: Row, baseline: Row) -> Row:
    row: Row = {}
    for key in _PAIRED:
        is_known = None not in (run[key], baseline[key])
        row[f"{key}_difference"] = run[key] - baseline[key] if is_known else None
    return row


def _run_row(summary: Row) -> Row:
    return {key: summary[key] for key in ("seed", "tasks", *FIRST_MEASURES, "scored", "lost")}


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
