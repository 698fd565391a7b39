"""Reads a part of a record, in a time that does not grow with the record.

The tables have no index but `seq`. Times and task numbers rise with `seq`, so a binary search finds them, and a task's
rows all lie between its arrival and its end.
"""

import sqlite3
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

from toof_monitor.record.reading import COLUMN_SOURCES
from toof_monitor.record.tables import ENTRY_TABLES
from toof_shared.limits import MAX_AMOUNT
from toof_shared.model.latency import is_on_time, rounding_s
from toof_shared.protocol.timings import ENERGY_REPORT_S

CHUNK = 10_000  # The entries that one query covers.
_SOURCES = COLUMN_SOURCES | {"ended_s": "e.time_s", "stale_s": "o.stale_s", "truths": "o.truths"}
_SOURCES |= {"first_s": "f.time_s", "first_node": "f.node", "first_nodes": "f.nodes"}
_EARLIER = "WHERE seq >= :since AND seq < :end"
# Each GROUP BY makes SQLite read that range once, and index only it.
_ENDED = f"""
SELECT {{columns}}
FROM outcomes e
CROSS JOIN (SELECT * FROM arrivals {_EARLIER} GROUP BY task) a ON a.task = e.task
LEFT JOIN (SELECT task, min(seq) AS f, max(seq) AS o FROM offers {_EARLIER} GROUP BY task) seqs ON seqs.task = e.task
LEFT JOIN offers f ON f.seq = seqs.f
LEFT JOIN offers o ON o.seq = seqs.o
LEFT JOIN (SELECT * FROM bits {_EARLIER} GROUP BY task, attempt) b ON b.task = e.task AND b.attempt = o.attempt
LEFT JOIN (SELECT * FROM late_energies WHERE seq >= :first AND seq < :reported GROUP BY task) l ON l.task = e.task
WHERE e.seq >= :first AND e.seq < :end
ORDER BY e.seq
"""


def end_seq(db: sqlite3.Connection, table: str) -> int:
    """One more than the `seq` of the table's last row, or 0 if it has none."""
    return int(db.execute(f"SELECT coalesce(max(seq) + 1, 0) FROM {table}").fetchone()[0])


def last_time_s(db: sqlite3.Connection) -> float:
    """The time of the last entry."""
    rows = (db.execute(f"SELECT time_s FROM {table} ORDER BY seq DESC LIMIT 1").fetchone() for table in ENTRY_TABLES)
    return max((float(row[0]) for row in rows if row), default=0.0)


def first_seq(db: sqlite3.Connection, table: str, column: str, at_least: float) -> int:
    """The rows from this `seq` on are those in which the column is at least that."""
    query = f"SELECT {column} FROM {table} WHERE seq >= ? ORDER BY seq LIMIT 1"
    return bisect_left(range(end_seq(db, table)), at_least, key=lambda seq: db.execute(query, (seq,)).fetchone()[0])


def seq_after(db: sqlite3.Connection, table: str, time_s: float) -> int:
    """The rows before this `seq` are those up to that time."""
    return first_seq(db, table, "time_s", time_s + rounding_s(time_s))


def first_task_from(db: sqlite3.Connection, time_s: float) -> int:
    """The number of the first task that arrives at this time or later, whether or not it has come yet."""
    seq = first_seq(db, "arrivals", "time_s", time_s - rounding_s(min(time_s, MAX_AMOUNT)))
    before = db.execute("SELECT task FROM arrivals WHERE seq < ? ORDER BY seq DESC LIMIT 1", (seq,)).fetchone()
    return int(before[0]) + 1 if before else 1


def arrival_of(db: sqlite3.Connection, task: int, columns: str) -> Any:
    """These columns of the task's arrival. None if it has not come."""
    query = f"SELECT {columns} FROM arrivals WHERE seq >= ? ORDER BY seq LIMIT 1"
    return db.execute(query, (first_seq(db, "arrivals", "task", task),)).fetchone()


def ended_tasks(db: sqlite3.Connection, columns: Sequence[str], first: int, end: int) -> Iterator[tuple[Any, ...]]:
    """The tasks whose outcomes have a `seq` from `first` to just before `end`, in that order.

    The columns are the export's and those of `_SOURCES`, in which `f` is a task's first offer and `o` its last.
    """
    query = _ENDED.format(columns=", ".join(_SOURCES[name] for name in columns))
    db.create_function("is_on_time", 3, is_on_time, deterministic=True)
    for start in range(first, end, CHUNK):
        bounds = {"first": start, "end": min(end, start + CHUNK)}
        ended = "SELECT min(task), max(time_s) FROM outcomes WHERE seq >= :first AND seq < :end"
        oldest, last_s = db.execute(ended, bounds).fetchone()
        if oldest is not None:
            bounds["since"] = first_seq(db, "arrivals", "task", oldest)
            bounds["reported"] = seq_after(db, "late_energies", last_s + 2 * ENERGY_REPORT_S)
            yield from db.execute(query, bounds).fetchall()
