"""The ids and folders of runs. A folder that holds a run is never given to another run."""

import secrets
import time
from pathlib import Path

from toof_monitor.record.reading import opened
from toof_monitor.record.tables import FILE, Record, read_meta
from toof_shared.errors import InputError, ToofError
from toof_shared.files.store import is_blank


def new_run_id() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{folder}: a file is in the way; expected a folder") from None
    except OSError as error:
        raise ToofError(f"{folder}: cannot make the folder: {error.strerror}") from None


def taken(folder: Path) -> InputError:
    return InputError(f"{folder} already holds a run, which is never overwritten; give --out another folder")


def open_record(run: str, out: Path | None, runs: Path) -> Record:
    """The record of this run: in `out` if that is given, else in a folder of its own under `runs`."""
    folder = out or runs / run
    make_folder(folder)
    if (folder / FILE).exists() and not _is_free_for(run, folder):
        raise taken(folder)
    return Record(folder)


def _is_free_for(run: str, folder: Path) -> bool:
    if is_blank(folder / FILE):
        return True
    with opened(folder) as db:
        return read_meta(db, "run") in (run, None)
