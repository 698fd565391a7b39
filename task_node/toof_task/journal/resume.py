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
    """The journal to write to, and the journals of earlier runs that are not yet recorded, with their tasks ended.

    `testbed` identifies this start of the whole testbed. If it is empty, a run continues until it is stopped.
    """
    # Version 0.3.0 wrote out the default uplink of a scenario with devices.
    resolved = scenario.resolved() | ({"uplink": scenario.effective_uplink} if scenario.devices else {})
    identity = [testbed, hashlib.sha256(json.dumps(resolved, sort_keys=True).encode()).hexdigest()]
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
            mark_abandoned(journal)  # Otherwise a later start with its scenario would resume it.
        earlier.append(journal)
    if current is None:
        current = Journal(folder / f"{new_run}.journal", new_run)
        current.put("identity", identity)
    return current, earlier


def mark_abandoned(journal: Journal) -> None:
    """Marks the journal as an earlier run's, which no task node continues."""
    journal.put("identity", None)


def note_recorded(journal: Journal) -> None:
    """Notes that the monitor has the whole journal, so that no later task node sends it again."""
    journal.put(_RECORDED, journal.last)


def recover(ledger: Ledger, journal: Journal) -> None:
    """Rebuilds an empty ledger from its journal."""
    try:
        ledger.recover(journal.get("snapshot"), journal.read)
    except (LookupError, TypeError, AssertionError) as error:
        raise journal.damaged(f"its entries do not fit together: {error!r}") from None


def _read_whole(journal: Journal, scenario: Scenario) -> Ledger:
    """Raises if any entry is damaged, even an entry that only the monitor would ask for."""
    for _ in journal.read(journal.first()):
        pass
    ledger = Ledger(scenario, None)
    recover(ledger, journal)
    return ledger
