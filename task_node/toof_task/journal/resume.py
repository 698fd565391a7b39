"""Decides whether a starting task node continues a run or begins one."""

import hashlib
import json
import logging
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.file import Journal
from toof_task.journal.ledger import Ledger

_RECORDED = "recorded"  # The last entry of an ended run that the monitor has stored.


def open_journals(folder: Path, scenario: Scenario, testbed: str, new_run: str) -> tuple[Journal, list[Journal]]:
    """The journal to write to, and those of earlier runs that are still to be recorded, each with its tasks ended.

    `testbed` identifies this start of the whole testbed. Where it is empty, a run goes on until it is stopped.
    """
    identity = [testbed, hashlib.sha256(json.dumps(scenario.resolved(), sort_keys=True).encode()).hexdigest()]
    current, earlier = None, []
    for journal in [Journal(path, path.stem) for path in sorted(folder.glob("*.journal"))]:
        is_ours = journal.get("identity") == identity
        if not journal.last or (journal.get(_RECORDED) == journal.last and not (is_ours and testbed)):
            journal.close(delete=True)
            continue
        try:
            ledger = _read_whole(journal, scenario)
        except InputError as error:
            journal.close()
            if is_ours:
                raise
            logging.getLogger("toof").warning("going on without an earlier run: %s", error)
            continue
        if is_ours and (testbed or not ledger.ended):
            current = journal
            continue
        if not ledger.ended:
            journal.append(ledger.closing_entries(ledger.time_s, "a new run began first"))
        if journal.get("identity") and testbed:
            mark_abandoned(journal)  # Or going back to its scenario would take it up again.
        earlier.append(journal)
    if current is None:
        current = Journal(folder / f"{new_run}.journal", new_run)
        current.put("identity", identity)
    return current, earlier


def mark_abandoned(journal: Journal) -> None:
    """From now on it is an earlier run's, which no task node continues."""
    journal.put("identity", None)


def note_recorded(journal: Journal) -> None:
    """The monitor has all of it, so no later task node ships it again."""
    journal.put(_RECORDED, journal.last)


def recover(ledger: Ledger, journal: Journal) -> None:
    """Rebuilds an empty ledger from its journal."""
    try:
        ledger.recover(journal.get("snapshot"), journal.read)
    except (LookupError, TypeError, AssertionError) as error:
        raise journal.damaged(f"its entries do not fit together: {error!r}") from None


def _read_whole(journal: Journal, scenario: Scenario) -> Ledger:
    """Raises if any of it is damaged, also a part that only the monitor would ask for."""
    for _ in journal.read(journal.first()):
        pass
    recover(ledger := Ledger(scenario, None), journal)
    return ledger
