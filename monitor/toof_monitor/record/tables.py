"""A run's record: one SQLite file with a row for each journal entry. See docs/reference/records.md."""

import json
import sqlite3
from collections import defaultdict
from operator import itemgetter
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError
from toof_shared.files import store
from toof_shared.model.latency import FIRST_PARTS
from toof_shared.scenario.fields import ONLY_DEVICE

FILE = "run.sqlite"
ENTRY_TABLES = ["notes", "arrivals", "offers", "uploads", "bits", "withdrawals", "outcomes", "late_energies"]
ENTRY_TABLES += ["node_changes", "node_samples"]

_ENTRY = "seq INTEGER PRIMARY KEY, time_s REAL"
_ATTEMPT = f"{_ENTRY}, task INTEGER, attempt INTEGER"
_UPLOADS = f"{_ATTEMPT}, started_s REAL, ended_s REAL, energy_j REAL, sent INTEGER"
_LATE_ENERGIES = f"{_ENTRY}, task INTEGER, energy_j REAL, device_energy_j REAL"
_NODE_CHANGES = f"{_ENTRY}, node TEXT, state TEXT, UNIQUE (node, seq)"  # The constraint gives it an index by node.
_NODE_SAMPLES = f"{_ENTRY}, nodes TEXT"
FORMAT = store.Format(
    "run record",
    application_id=0x544F4F52,
    version=4,
    schema=f"""
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE models (node TEXT, model TEXT, weights TEXT, PRIMARY KEY (node, model));
CREATE TABLE injections (node TEXT, id TEXT, start_s REAL, end_s REAL, changes TEXT, PRIMARY KEY (node, id));
CREATE TABLE tickets (ticket TEXT PRIMARY KEY, answer TEXT, payload BLOB);
CREATE TABLE notes ({_ENTRY}, what TEXT, value TEXT, device TEXT);
CREATE TABLE arrivals ({_ENTRY}, task INTEGER, size_kb REAL, complexity REAL, deadline_s REAL, device TEXT);
CREATE TABLE offers ({_ATTEMPT}, node TEXT, boot TEXT, policy TEXT, queue_length INTEGER, cpu_ghz REAL, cqi INTEGER,
    stale_s REAL, regret REAL, nodes TEXT, features BLOB, scores BLOB, truths BLOB, cores INTEGER,
    extras TEXT, link_mbps REAL, by_radio INTEGER, readings BLOB, left_out TEXT, aim TEXT, in_ms INTEGER);
CREATE TABLE uploads ({_UPLOADS});
CREATE TABLE bits ({_ATTEMPT}, happy INTEGER, wait_s REAL);
CREATE TABLE withdrawals ({_ATTEMPT}, reason TEXT);
CREATE TABLE outcomes ({_ATTEMPT}, outcome TEXT, reason TEXT, latency_s REAL,
    queued_s REAL, started_s REAL, finished_s REAL, energy_j REAL, device_energy_j REAL, cause TEXT,
    backlog_s REAL, radio_wait_s REAL, transfer_s REAL, wait_s REAL, service_s REAL, other_s REAL,
    download_s REAL, result_kb REAL, real_transfers_s REAL, by_handler INTEGER);
CREATE TABLE late_energies ({_LATE_ENERGIES});
CREATE TABLE node_changes ({_NODE_CHANGES});
CREATE TABLE node_samples ({_NODE_SAMPLES})""",
    added={
        2: {
            "arrivals": {"deadline_s": "NULL"},
            "offers": {"cores": "1", "extras": "NULL"},
            "outcomes": {"energy_j": "NULL", "device_energy_j": "NULL"},
        },
        3: {
            "notes": {"device": "NULL"},
            "arrivals": {"device": f"'{ONLY_DEVICE}'"},
            "offers": {"link_mbps": "NULL", "by_radio": "0"},
            "outcomes": dict.fromkeys(["cause", *FIRST_PARTS], "NULL"),
        },
        4: {
            "offers": dict.fromkeys(["readings", "left_out", "aim", "in_ms"], "NULL"),
            "outcomes": dict.fromkeys(["download_s", "result_kb", "real_transfers_s", "by_handler"], "NULL"),
        },
    },
    new_tables={
        3: {"uploads": _UPLOADS, "late_energies": _LATE_ENERGIES},
        4: {"node_changes": _NODE_CHANGES, "node_samples": _NODE_SAMPLES},
    },
)


class Record:
    """Writes a record. Rows gather in memory, and reach the disk together at `commit`."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.path = folder / FILE if folder else None
        self._rows: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self._db = store.open_to_write(self.path, FORMAT)

    @property
    def db(self) -> sqlite3.Connection:
        """The database with every row so far, committed or not."""
        self.flush()
        return self._db

    @property
    def has_pending_rows(self) -> bool:
        return any(self._rows.values())

    def flush(self) -> None:
        with store.guarded(self.path):
            for table, rows in self._rows.items():
                if rows:
                    verb = "INSERT" if table in ENTRY_TABLES else "REPLACE"
                    columns, values = ", ".join(rows[0]), ", ".join("?" * len(rows[0]))
                    in_order = map(itemgetter(*rows[0]), rows)  # SQLite binds by position much faster than by name.
                    self._db.executemany(f"{verb} INTO {table} ({columns}) VALUES ({values})", in_order)
                    rows.clear()

    def add(self, table: str, row: dict[str, Any]) -> None:
        """Every row of one table must name the same columns."""
        self._rows[table].append(row)

    def put(self, key: str, value: Any) -> None:
        self.add("meta", {"key": key, "value": json.dumps(value)})

    def commit(self) -> None:
        with store.guarded(self.path):
            self.db.commit()

    def close(self) -> None:
        store.close_written(self._db)


def read_meta(db: sqlite3.Connection, key: str) -> Any:
    row = db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
    try:
        return json.loads(row[0]) if row else None
    except ValueError:
        raise sqlite3.DatabaseError(f"its {key} cannot be read") from None


def find_record(where: Path) -> Path:
    """The record that the user means by a run's folder, or by the file itself."""
    if where.is_file():
        return where
    if (where / FILE).is_file():
        return where / FILE
    if not where.is_dir():
        raise InputError(f"{where}: there is no such folder")
    runs = sorted(where.glob(f"*/{FILE}"))
    if len(runs) == 1:
        return runs[0]
    hint = f"; it holds {len(runs)} runs, the last being {runs[-1].parent}" if runs else ""
    raise InputError(f"{where}: not a run's folder, as it has no {FILE}{hint}")
