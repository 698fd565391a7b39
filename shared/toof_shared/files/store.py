"""SQLite files that are marked with their kind and format version. Any other file is left unchanged."""

import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from toof_shared.errors import InputError, ToofError

_READER_S = 60  # How long a writer with no write-ahead log waits for a reader.


@dataclass(frozen=True)
class Format:
    what: str
    application_id: int
    version: int
    schema: str
    # For each later version, the columns that it added to each table, with their values in older rows.
    added: Mapping[int, Mapping[str, Mapping[str, str]]] = field(default_factory=dict)
    # For each later version, the tables that it added, with their columns.
    new_tables: Mapping[int, Mapping[str, str]] = field(default_factory=dict)

    def tables_since(self, version: int) -> list[str]:
        """The name and columns, as SQL, of each table that a file of this version lacks."""
        later = [tables for since, tables in self.new_tables.items() if since > version]
        return [f"{table} ({columns})" for tables in later for table, columns in tables.items()]

    def added_since(self, version: int) -> list[tuple[str, str, str]]:
        """The table, name and old value of each column that a file of this version lacks."""
        later = [tables for since, tables in self.added.items() if since > version]
        return [(table, *column) for tables in later for table, new in tables.items() for column in new.items()]


@contextmanager
def guarded(path: Path | None) -> Iterator[None]:
    """Turns SQLite's errors into messages for the user."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_IOERR_SHM", "SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK", "SQLITE_PROTOCOL")):
            cause = "SQLite cannot share memory or locks in that folder, as on some network drives, or it is full"
            raise ToofError(f"{path}: {cause}; use a copy of the folder on a local disk ({error})") from None
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            raise ToofError(f"{path}: cannot write: the disk is full or failing ({error})") from None
        if name.startswith(("SQLITE_BUSY", "SQLITE_CANTOPEN", "SQLITE_READONLY")):
            raise ToofError(f"{path}: cannot use it: {error}") from None
        raise InputError(f"{path}: the file is damaged ({error}); it was left as it is") from None


def sqlite_address(path: PurePath) -> str:
    """SQLite refuses a host in a `file:` URI, so the host of a Windows network path is moved into the path."""
    address = path.as_uri()
    return address if address.startswith("file:///") else address.replace("file://", "file:////", 1)


def _connect_to_read(path: Path) -> sqlite3.Connection:
    if _beside(path, "-journal").exists() and _writable(path):
        mode = "mode=rw"  # SQLite may have to roll back a commit that a crash interrupted.
    else:
        # With no write-ahead log beside it, no one is writing; `immutable` then also works in a read-only folder.
        is_in_use = any(_beside(path, ending).exists() for ending in ("-wal", "-journal"))
        mode = "mode=ro" if is_in_use or _writable(path) else "immutable=1"
    # A CSV download moves between the server's threads, one at a time.
    return sqlite3.connect(f"{sqlite_address(path.resolve())}?{mode}", uri=True, check_same_thread=False)


def open_to_read(path: Path, form: Format) -> sqlite3.Connection:
    with guarded(path):
        db = _connect_to_read(path)
        try:
            _check_format(db, path, form)
            if _beside(path, "-journal").exists():
                db = _private_copy(db)
            _show_as_current(db, form)
        except BaseException:
            db.close()
            raise
    return db


def open_to_write(path: Path | None, form: Format) -> sqlite3.Connection:
    """Opens the file and brings it up to this version, or creates it. With no path the data is kept in memory."""
    with guarded(path):
        if path and path.exists() and not is_blank(path):
            with closing(_connect_to_read(path)) as db:
                _check_format(db, path, form)
        db = _connect_to_write(path or ":memory:")
        db.execute("PRAGMA synchronous = NORMAL")
        if not db.execute("PRAGMA application_id").fetchone()[0]:
            db.executescript(
                f"BEGIN; {form.schema}; PRAGMA application_id = {form.application_id};"
                f"PRAGMA user_version = {form.version}; COMMIT"
            )
        elif (version := version_of(db)) < form.version:
            added = "".join(f"ALTER TABLE {t} ADD {name} DEFAULT {old};" for t, name, old in form.added_since(version))
            added += "".join(f"CREATE TABLE {table};" for table in form.tables_since(version))
            db.executescript(f"BEGIN; {added} PRAGMA user_version = {form.version}; COMMIT")
    return db


def _connect_to_write(where: Path | str) -> sqlite3.Connection:
    """Uses a write-ahead log. That needs shared memory, so a folder without it gets a rollback journal."""
    db = sqlite3.connect(where)
    with suppress(sqlite3.OperationalError):  # An error with another cause is raised again below.
        is_logged = db.execute("PRAGMA journal_mode = WAL").fetchone()[0] in ("wal", "memory")
        db.execute("PRAGMA user_version")  # The first read is what maps the memory.
        if is_logged:
            return db
    db.close()
    with closing(sqlite3.connect(where)) as db:
        # With an exclusive lock, SQLite needs no shared memory to leave WAL mode.
        db.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE")
    Path(f"{where}-shm").unlink(missing_ok=True)
    db = sqlite3.connect(where, timeout=_READER_S)
    db.execute("PRAGMA journal_mode = TRUNCATE")  # The journal file stays, which tells readers to take a copy.
    db.execute("PRAGMA cache_spill = OFF")  # Or a large transaction would lock readers out until its end.
    return db


def _private_copy(db: sqlite3.Connection) -> sqlite3.Connection:
    """Without a write-ahead log a reader blocks the writer, so the reader uses a temporary copy."""
    with closing(db):
        copy = sqlite3.connect("", check_same_thread=False)
        db.backup(copy)
    return copy


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def delete(path: Path) -> None:
    """Removes a closed file, with what SQLite keeps beside it."""
    for ending in ("", "-wal", "-shm", "-journal"):
        _beside(path, ending).unlink(missing_ok=True)


def version_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def _show_as_current(db: sqlite3.Connection, form: Format) -> None:
    """Adds the newer columns and tables to an older file, as temporary views and tables of this connection."""
    for table in form.tables_since(version_of(db)):
        db.execute(f"CREATE TEMP TABLE {table}")
    added = form.added_since(version_of(db))
    for table in {table for table, _, _ in added}:
        columns = ", ".join(f"{old} AS {name}" for each, name, old in added if each == table)
        db.execute(f"CREATE TEMP VIEW {table} AS SELECT *, {columns} FROM main.{table}")


def close_written(db: sqlite3.Connection) -> None:
    """Merges the write-ahead log into the file, so that the file alone can be copied and read."""
    db.rollback()
    db.execute("PRAGMA busy_timeout = 200")
    try:
        db.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.OperationalError:
        pass  # A reader has it open, or the disk is full. The log stays, and nothing is lost.
    finally:
        db.close()


def _writable(path: Path) -> bool:
    return os.access(path.parent, os.W_OK)


def is_blank(path: Path) -> bool:
    """True if a crash came between creating the file and giving it tables."""
    with guarded(path), closing(_connect_to_read(path)) as db:
        return not db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]


def _check_format(db: sqlite3.Connection, path: Path, form: Format) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != form.application_id:
        raise InputError(f"{path}: not a TOOF {form.what}; it was left as it is")
    version = version_of(db)
    if not 1 <= version <= form.version:
        raise InputError(
            f"{path}: a {form.what} in format {version}, but this release reads format {form.version} and older; "
            "upgrade toof. The file was left as it is"
        )
