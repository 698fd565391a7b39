"""The task node's journal on disk. An entry is written before any message that depends on it is sent."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from toof_shared.errors import InputError
from toof_shared.files import store
from toof_shared.protocol import wire
from toof_shared.protocol.entries import Entry

FORMAT = store.Format(
    "journal",
    application_id=0x544F4F4A,
    version=4,  # Each version has added fields or kinds of entries. The tables have not changed.
    schema="CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);"
    "CREATE TABLE entries (seq INTEGER PRIMARY KEY, json BLOB NOT NULL)",
)


class Journal:
    """Entries numbered from 1, and a few named values. With no path, the journal is kept in memory.

    An existing file is opened for writing only at the first change, so a file that is refused stays unchanged.
    """

    def __init__(self, path: Path | None, run: str) -> None:
        self.path, self.run = path, run
        self._is_writing = path is None or not path.exists() or store.is_blank(path)
        self._db = (
            store.open_to_read(path, FORMAT) if path and not self._is_writing else store.open_to_write(path, FORMAT)
        )
        self._codec = wire.adapter(Entry)
        with store.guarded(path):
            self.last: int = self._db.execute("SELECT coalesce(max(seq), 0) FROM entries").fetchone()[0]

    def append(self, entries: Sequence[Entry]) -> None:
        rows = [(seq, self._codec.dump_json(entry)) for seq, entry in enumerate(entries, self.last + 1)]
        with self._changing() as db:
            db.executemany("INSERT INTO entries VALUES (?, ?)", rows)
        self.last += len(rows)

    def read(self, first: int, max_bytes: float = float("inf")) -> Iterator[tuple[int, Entry]]:
        """Entries from number `first` on: at least one, and then as many as fit in `max_bytes`."""
        with store.guarded(self.path):
            rows = self._db.execute("SELECT seq, json FROM entries WHERE seq >= ? ORDER BY seq", (first,))
            for expected, (seq, data) in enumerate(rows, first):
                max_bytes -= len(data)
                if max_bytes < 0 and seq > first:
                    return
                if seq != expected:
                    raise self.damaged(f"entry {expected} is missing")
                try:
                    yield seq, self._codec.validate_json(data)
                except ValidationError:
                    raise self.damaged(f"entry {seq} cannot be read") from None

    def first(self) -> int:
        """The number of the oldest entry that has not been trimmed."""
        with store.guarded(self.path):
            return int(self._db.execute("SELECT coalesce(min(seq), 1) FROM entries").fetchone()[0])

    def get(self, key: str) -> Any:
        with store.guarded(self.path):
            row = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        try:
            return json.loads(row[0]) if row else None
        except ValueError:
            raise self.damaged(f"its {key} cannot be read") from None

    def put(self, key: str, value: Any) -> None:
        with self._changing() as db:
            db.execute("REPLACE INTO meta VALUES (?, ?)", (key, json.dumps(value)))

    def trim(self, before: int) -> None:
        """Deletes old entries. The last entry always stays, so that the numbering continues."""
        with self._changing() as db:
            db.execute("DELETE FROM entries WHERE seq < ?", (min(before, self.last),))

    def close(self, *, delete: bool = False) -> None:
        if self._is_writing:
            store.close_written(self._db)
        else:
            self._db.close()
        if delete and self.path:
            store.delete(self.path)

    def damaged(self, how: str) -> InputError:
        return InputError(f"{self.path}: the journal is damaged ({how}); it was left as it is")

    @contextmanager
    def _changing(self) -> Iterator[sqlite3.Connection]:
        """One transaction."""
        if not self._is_writing:
            self._db.close()
            self._db, self._is_writing = store.open_to_write(self.path, FORMAT), True
        with store.guarded(self.path), self._db:
            yield self._db
