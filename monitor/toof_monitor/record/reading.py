"""Reads a record, also while it is being written."""

import csv
import io
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from toof_monitor.record.tables import FORMAT, find_record, read_meta
from toof_shared.errors import InputError
from toof_shared.files import store
from toof_shared.model.latency import FIRST_PARTS, is_on_time
from toof_shared.model.task_row import COLUMNS, column_of_extra
from toof_shared.scenario.fields import ONLY_DEVICE

# Each column of a `TaskRow`, and where it comes from: its arrival, last offer, that offer's bit, and its end.
_FORMAT_1 = {
    "task": "a.task",
    "time_s": "a.time_s",
    "node": "o.node",
    "happy": "b.happy",
    "regret": "o.regret",
    "outcome": "coalesce(e.outcome, 'pending')",
    "latency_s": "e.latency_s",
    "size_kb": "a.size_kb",
    "complexity": "a.complexity",
    "queue_length": "o.queue_length",
    "cpu_ghz": "o.cpu_ghz",
    "cqi": "o.cqi",
    "offers": "coalesce(o.attempt, 0)",
    "policy": "o.policy",
    "reason": "e.reason",
}
_FORMAT_2 = _FORMAT_1 | {
    "deadline_s": "a.deadline_s",
    "on_time": "iif(e.task IS NULL, NULL, is_on_time(a.time_s, a.deadline_s, e.latency_s))",
    "energy_j": "coalesce(e.energy_j, l.energy_j)",
    "device_energy_j": "coalesce(e.device_energy_j, l.device_energy_j)",
}
_FORMAT_3 = _FORMAT_2 | {"device": "a.device", "cause": "e.cause", "link_mbps": "o.link_mbps"}
_FORMAT_3 |= {part: f"e.{part}" for part in FIRST_PARTS}
_FORMAT_4 = _FORMAT_3 | {"download_s": "e.download_s", "result_kb": "e.result_kb"}
COLUMN_SOURCES = _FORMAT_4  # They also work for an older record, which is read as if it had the newest format.
_COLUMNS = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3, 4: _FORMAT_4}

_TASKS = """
SELECT {columns}
FROM arrivals a
LEFT JOIN (SELECT task, max(seq) AS seq FROM offers GROUP BY task) last ON last.task = a.task
LEFT JOIN offers o ON o.seq = last.seq
LEFT JOIN bits b ON b.task = a.task AND b.attempt = o.attempt
LEFT JOIN outcomes e ON e.task = a.task
LEFT JOIN late_energies l ON l.task = a.task
ORDER BY a.seq
"""


@contextmanager
def opened(where: Path) -> Iterator[sqlite3.Connection]:
    """The record as it stands at this moment, whatever is written meanwhile."""
    path = find_record(where)
    with store.guarded(path), closing(store.open_to_read(path, FORMAT)) as db:
        db.execute("BEGIN")
        yield db


def read_summary(where: Path) -> dict[str, Any]:
    with opened(where) as db:
        summary: dict[str, Any] | None = read_meta(db, "summary")
    if summary is None or "scenario" not in summary:  # An injection may be recorded before the run's first entry.
        raise InputError(f"{where}: nothing is recorded there yet")
    return summary


def task_rows(db: sqlite3.Connection) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
    """The columns' names, and one row for each task. Extras come last. An older format keeps its own columns."""
    columns = _COLUMNS[store.version_of(db)]
    extras = [name for (name,) in db.execute("SELECT DISTINCT key FROM offers, json_each(extras) ORDER BY key")]
    names = [*columns, *(column_of_extra(name) if name in columns else name for name in extras)]
    query = _TASKS.format(columns=", ".join([*columns.values(), *["json_extract(o.extras, '$.' || ?)"] * len(extras)]))
    db.create_function("is_on_time", 3, is_on_time, deterministic=True)
    return names, db.execute(query, extras)


def task_dicts(db: sqlite3.Connection) -> Iterator[dict[str, Any]]:
    """The rows with every column of a `TaskRow`, and with its types, whatever the record's format."""
    names, rows = task_rows(db)
    unknown = dict.fromkeys(COLUMNS) | {"device": ONLY_DEVICE}
    for row in rows:
        task = unknown | dict(zip(names, row, strict=True))
        yield task | {name: bool(task[name]) for name in ("happy", "on_time") if task[name] is not None}


def export_csv(where: Path) -> Iterator[str]:
    with opened(where) as db:
        names, rows = task_rows(db)
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(names)
        for row in rows:
            writer.writerow(map(csv_cell, row))
            if buffer.tell() > 1 << 16:
                yield buffer.getvalue()
                buffer.seek(0)
                buffer.truncate()
        yield buffer.getvalue()


def csv_cell(value: Any) -> Any:
    """Text stays text: a spreadsheet would run a cell that begins like a formula."""
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text


def read_tasks(folder: str | Path) -> dict[str, list[Any]]:
    """A recorded run as columns with a row for each task, ready for `pandas.DataFrame`. What is unknown is None."""
    with opened(Path(folder)) as db:
        names, rows = task_rows(db)
        table = list(rows)
    return {name: [row[at] for row in table] for at, name in enumerate(names)}
