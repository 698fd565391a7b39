"""A comparison's finished runs, saved one by one so that an interrupted comparison resumes."""

import json
import sqlite3
from collections.abc import Container, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from toof.run_folder import RESOLVED
from toof_monitor.record import tables
from toof_monitor.record.runs import make_folder, taken
from toof_shared.errors import InputError
from toof_shared.files import store

FILE = "comparison.sqlite"
FORMAT = store.Format(
    "comparison",
    application_id=0x544F4F43,
    version=1,
    schema="CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);"
    "CREATE TABLE runs (fingerprint TEXT, seed INTEGER, result TEXT NOT NULL, PRIMARY KEY (fingerprint, seed))",
)

Json = dict[str, Any]


class Results:
    def __init__(self, folder: Path | None, plan: Json) -> None:
        """A folder may be given more seeds, policies or sweeps, but not another scenario."""
        self._path = folder and folder / FILE
        if folder:
            make_folder(folder)
            if (folder / tables.FILE).exists() or (folder / RESOLVED).exists():
                raise taken(folder)
        self._db = store.open_to_write(self._path, FORMAT)
        with store.guarded(self._path), self._db:
            earlier = tables.read_meta(self._db, "plan")
            if not earlier or earlier["scenario"] == plan["scenario"]:
                self._db.execute("REPLACE INTO meta VALUES ('plan', ?)", (json.dumps(plan),))
                return
        self.close()
        raise InputError(f"{folder} holds a comparison on another scenario; give --out another folder")

    def stored(self, wanted: Container[tuple[str, int]]) -> set[tuple[str, int]]:
        """The wanted runs that are stored here. A run's key is a fingerprint and a seed."""
        with store.guarded(self._path):
            return {run for run in self._db.execute("SELECT fingerprint, seed FROM runs") if run in wanted}

    def discard(self, fingerprints: Iterable[str]) -> None:
        """Deletes their runs on every seed before any is done again, so that old runs never mix with new ones."""
        with store.guarded(self._path), self._db:
            self._db.executemany("DELETE FROM runs WHERE fingerprint = ?", [(each,) for each in fingerprints])

    def add(self, fingerprint: str, seed: int, result: Json) -> None:
        with store.guarded(self._path), self._db:
            self._db.execute("REPLACE INTO runs VALUES (?, ?, ?)", (fingerprint, seed, json.dumps(result)))

    def read(self) -> tuple[Json, dict[str, list[Json]]]:
        return _read(self._db, self._path)

    def close(self) -> None:
        store.close_written(self._db)


def read_results(folder: Path) -> tuple[Json, dict[str, list[Json]]]:
    with closing(store.open_to_read(folder / FILE, FORMAT)) as db:
        return _read(db, folder / FILE)


def _read(db: sqlite3.Connection, path: Path | None) -> tuple[Json, dict[str, list[Json]]]:
    """The plan, and each case's runs in the order of their seeds."""
    query = "SELECT result FROM runs WHERE fingerprint = ? AND seed >= ? AND seed < ? ORDER BY seed"
    with store.guarded(path):
        try:
            plan = tables.read_meta(db, "plan")
            seeds = plan["scenario"]["seed"], plan["scenario"]["seed"] + plan["seeds"]
            runs = {
                label: [json.loads(result) for (result,) in db.execute(query, (case["fingerprint"], *seeds))]
                for label, case in plan["cases"].items()
            }
        except (ValueError, LookupError, TypeError) as error:
            raise sqlite3.DatabaseError(repr(error)) from None
    if any(len(each) < plan["seeds"] for each in runs.values()):
        raise InputError(f"{path}: the comparison is unfinished; repeat its `toof compare` command with --resume")
    return plan, runs
