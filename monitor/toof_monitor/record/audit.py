"""Checks a record against the guarantees in docs/reference/records.md."""

import json
import sqlite3
from dataclasses import dataclass

from toof_monitor.record.tables import ENTRY_TABLES, read_meta
from toof_shared.scenario.recorded import RecordedScenario

_SHOWN = 5
_ENTRIES = " UNION ALL ".join(f"SELECT seq FROM {table}" for table in ENTRY_TABLES)
_SKIPS = """SELECT '{0} ' || n || ' follows {0} ' || before
    FROM (SELECT n, lag(n, 1, 0) OVER (ORDER BY n) AS before FROM ({1})) WHERE n IS NOT before + 1"""
# Each offer with the queue that it was for. Every device has its own `local`.
_QUEUED = """SELECT task, attempt, boot, cores, iif(node = 'local', 'the queue of ' || device, node) AS queue
    FROM offers JOIN arrivals USING (task)"""

# Each query gives a line for each breach.
_CHECKS = {
    "no gap": [
        _SKIPS.format("entry", f"SELECT seq AS n FROM ({_ENTRIES})"),
        _SKIPS.format("task", "SELECT task AS n FROM arrivals"),
        f"""SELECT 'the entries end at ' || last || ', not at ' || :last
            FROM (SELECT coalesce(max(seq), 0) AS last FROM ({_ENTRIES})) WHERE last != :last""",
    ],
    "one outcome a task": [
        """SELECT 'task ' || task || ' has no outcome' FROM arrivals
            WHERE task NOT IN (SELECT task FROM outcomes UNION ALL SELECT value FROM json_each(:pending))""",
        "SELECT 'task ' || task || ' has ' || count(*) || ' outcomes' FROM outcomes GROUP BY task HAVING count(*) > 1",
        """SELECT 'task ' || task || ' has an outcome but never arrived' FROM outcomes
            WHERE task NOT IN (SELECT task FROM arrivals)""",
        """SELECT 'task ' || task || ' has an unknown outcome' FROM outcomes
            WHERE coalesce(outcome, '') NOT IN ('done', 'rejected', 'failed')""",
    ],
    "at most one update a bit": [
        """SELECT 'the bit for offer ' || attempt || ' of task ' || task || ' was learned ' || count(*) || ' times'
            FROM bits GROUP BY task, attempt HAVING count(*) > 1""",
        """SELECT 'task ' || task || ' has a bit that answers no offer' FROM bits b
            LEFT JOIN offers o USING (task, attempt) WHERE o.seq IS NULL OR o.seq > b.seq""",
    ],
    "no result without an offer": [
        """SELECT 'task ' || task || ' has a result that answers no offer' FROM outcomes r
            LEFT JOIN offers o USING (task, attempt)
            WHERE (r.outcome = 'done' OR r.attempt IS NOT NULL) AND (o.seq IS NULL OR o.seq > r.seq)""",
        """SELECT 'task ' || task || ' has a result for an offer that was taken back'
            FROM outcomes JOIN withdrawals USING (task, attempt)""",
    ],
    "each task is of one of the run's devices": [
        """SELECT 'task ' || task || ' is of an unknown device' FROM arrivals
            WHERE coalesce(device, '') NOT IN (SELECT value FROM json_each(:devices))""",
    ],
    "a bounded number of offers": [
        """SELECT 'task ' || task || ' was offered ' || count(*) || ' times' FROM offers
            GROUP BY task HAVING count(*) > :max_offers""",
    ],
    "FIFO order at each helper": [
        f"""SELECT queue || ' ran task ' || task || ' out of turn' FROM (
                SELECT queue, task, queued_s, started_s, finished_s, lag(started_s, 1, 0)
                    OVER (PARTITION BY queue, boot ORDER BY queued_s, started_s) AS earlier_s
                FROM outcomes JOIN ({_QUEUED}) USING (task, attempt)
            ) WHERE started_s < max(earlier_s, queued_s) - 1e-6 OR finished_s < started_s""",
        f"""SELECT queue || ' ran task ' || task || ' out of turn, with every core busy' FROM (
                SELECT queue, task, cores, change, sum(change)
                    OVER (PARTITION BY queue, boot ORDER BY at_s, change ROWS UNBOUNDED PRECEDING) AS busy
                FROM (SELECT task, attempt, started_s + 1e-6 AS at_s, 1 AS change FROM outcomes
                      UNION ALL SELECT task, attempt, finished_s, -1 FROM outcomes)
                JOIN ({_QUEUED}) USING (task, attempt) WHERE at_s IS NOT NULL
            ) WHERE change = 1 AND busy > cores""",
    ],
    "one upload at a time, within the run": [
        """SELECT device || ' sent task ' || task || ' while its radio was busy' FROM (
                SELECT device, task, started_s, lag(ended_s, 1, 0)
                    OVER (PARTITION BY device ORDER BY started_s, ended_s) AS free_s
                FROM uploads JOIN arrivals USING (task) WHERE ended_s > started_s
            ) WHERE started_s < free_s - 1e-6""",
        """SELECT 'the upload of task ' || task || ' lies outside the time from its decision to its entry'
            FROM uploads u LEFT JOIN offers o USING (task, attempt)
            WHERE NOT coalesce(o.time_s - 1e-6 <= started_s AND started_s <= ended_s AND ended_s <= u.time_s + 1e-6, 0)
            """,
    ],
    "no answer before its task was sent": [
        """SELECT 'task ' || task || ' was answered before it had been sent'
            FROM (SELECT seq, task, attempt FROM bits UNION ALL SELECT seq, task, attempt FROM outcomes) answer
            JOIN offers o USING (task, attempt) LEFT JOIN uploads u USING (task, attempt)
            WHERE o.by_radio AND NOT coalesce(u.sent AND u.seq < answer.seq, 0)""",
    ],
}


@dataclass(frozen=True)
class Audit:
    tasks: int
    ended: bool
    pending: int
    breaches: dict[str, list[str]]  # The first few for each promise. Empty if the promise was kept.

    @property
    def ok(self) -> bool:
        return not any(self.breaches.values())


def audit(db: sqlite3.Connection) -> Audit:
    """In a run that has not ended, the tasks that were under way are not counted as missing."""
    if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    try:
        progress = read_meta(db, "progress")
        ended = bool(progress["about"]["ended"])
        pending = [] if ended else [int(task) for task in progress["open"]]
        values = {"last": progress["next"] - 1, "pending": str(pending)}
        scenario = RecordedScenario.model_validate(read_meta(db, "scenario"))
        values |= {"max_offers": scenario.max_offers, "devices": json.dumps(scenario.groups.devices)}
    except (AttributeError, LookupError, TypeError, ValueError):
        raise sqlite3.DatabaseError("it does not say which run it is of, or how far that got") from None
    breaches = {
        promise: [str(line) for query in queries for (line,) in db.execute(f"{query} LIMIT {_SHOWN}", values)]
        for promise, queries in _CHECKS.items()
    }
    tasks = db.execute("SELECT count(*) FROM arrivals").fetchone()[0]
    return Audit(tasks=tasks, ended=ended, pending=len(pending), breaches=breaches)
