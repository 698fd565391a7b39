"""A run's folder under `toof up`: claimed before the run, and completed after it."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import yaml

from toof_monitor.record.recorder import Recorder
from toof_monitor.record.runs import make_folder, taken
from toof_monitor.record.tables import FILE, Record
from toof_shared.errors import ToofError
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.file import Journal

RESOLVED = "resolved.yaml"
JOURNAL = "journal"

_BATCH_BYTES = 1 << 20


def claim(folder: Path, scenario: Scenario) -> Path:
    """Writes the resolved scenario there, which also keeps a second run out. Returns that file."""
    make_folder(folder)
    if (folder / FILE).exists():
        raise taken(folder)
    try:
        with (folder / RESOLVED).open("x", encoding="utf-8") as file:
            yaml.safe_dump(scenario.resolved(), file, sort_keys=False, default_flow_style=None)
    except FileExistsError:
        raise taken(folder) from None
    except OSError as error:
        raise ToofError(f"{folder}: cannot write there: {error.strerror}") from None
    return folder / RESOLVED


def complete_record(folder: Path, run: str, go_on: Callable[[], bool]) -> None:
    """Records the entries that only the journal has, as no later monitor will. The services must have stopped."""
    path = folder / JOURNAL / f"{run}.journal"
    if not (path.exists() and go_on()):
        return
    with closing(Journal(path, run)) as journal:
        if not journal.last:
            return
        with closing(Record(folder)) as record:
            recorder = Recorder(run, record, lambda _node, _model: None)  # Only the record still has true weights.
            while recorder.next <= journal.last and go_on():
                recorder.apply([entry for _, entry in journal.read(recorder.next, _BATCH_BYTES)])
                recorder.commit()
