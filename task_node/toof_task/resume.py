"""Decides whether a starting task node continues a run or begins one."""

import hashlib
import json
from pathlib import Path

from toof_shared.model.scenario import Scenario
from toof_task.journal import Journal
from toof_task.ledger import Ledger


def open_journals(folder: Path, scenario: Scenario, testbed: str, new_run: str) -> tuple[Journal, list[Journal]]:
    """The journal to write to, and those of earlier runs, each closed off with an outcome for every task.

    `testbed` identifies this start of the whole testbed. Where it is empty, a run goes on until it is stopped.
    """
    identity = [testbed, hashlib.sha256(json.dumps(scenario.resolved(), sort_keys=True).encode()).hexdigest()]
    current, earlier = None, []
    for path in sorted(folder.glob("*.journal")):
        journal = Journal(path, path.stem)
        if not journal.last:
            journal.close(delete=True)
            continue
        ledger = Ledger(scenario, None)
        recover(ledger, journal)
        if journal.get("identity") == identity and (testbed or not ledger.ended):
            current = journal
        else:
            journal.append(ledger.closing_entries(ledger.time_s, "a new run began first"))
            journal.put("identity", None)
            earlier.append(journal)
    if current is None:
        current = Journal(folder / f"{new_run}.journal", new_run)
        current.put("identity", identity)
    return current, earlier


def recover(ledger: Ledger, journal: Journal) -> None:
    """Rebuilds an empty ledger from its journal."""
    try:
        ledger.recover(journal.get("snapshot"), journal.read)
    except (LookupError, TypeError, AssertionError) as error:
        raise journal.damaged(f"its entries do not fit together: {error!r}") from None
