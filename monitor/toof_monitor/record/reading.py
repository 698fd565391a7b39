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

COLUMNS = (
    "task",
    "time_s",
    "node",
    "happy",
    "regret",
    "outcome",
    "latency_s",
    "size_kb",
    "complexity",
    "queue_length",
    "cpu_ghz",
    "cqi",
    "offers",
    "policy",
    "reason",
)

_TASKS = """
SELECT a.task, a.time_s, o.node, b.happy, o.regret, coalesce(e.outcome, 'pending'), e.latency_s,
       a.size_kb, a.complexity, o.queue_length, o.cpu_ghz, o.cqi, coalesce(o.attempt, 0), o.policy, e.reason
FROM arrivals a
LEFT JOIN (SELECT task, max(seq) AS seq FROM offers GROUP BY task) last ON last.task = a.task
LEFT JOIN offers o ON o.seq = last.seq
LEFT JOIN bits b ON b.task = a.task AND b.attempt = o.attempt
LEFT JOIN outcomes e ON e.task = a.task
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
    if summary is None:
        raise InputError(f"{where}: nothing is recorded there yet")
    return summary


def task_rows(db: sqlite3.Connection) -> Iterator[tuple[Any, ...]]:
    """A row a task, in order, with the fields of its last offer."""
    return db.execute(_TASKS)


def export_csv(where: Path) -> Iterator[str]:
    with opened(where) as db:
        rows = task_rows(db)
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(COLUMNS)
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
        rows = list(task_rows(db))
    return {name: [row[at] for row in rows] for at, name in enumerate(COLUMNS)}
