"""Trace files and databases that tests write or damage."""

import sqlite3
from contextlib import closing
from pathlib import Path

from toof_shared.scenario.trace_specs import Trace


def trace(content, **keys):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Trace(trace=str(Path("t.csv").resolve()), **keys)


def alter(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)
