"""Files as earlier releases stored them. These samples are never regenerated; a new format adds its own."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rig import ROOT, exported, toof
from toof import scenarios
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.runs import open_record
from toof_task.journal import Journal
from toof_task.learners import Learners
from toof_task.ledger import Ledger
from toof_task.resume import recover

DATA = ROOT / "tests/data/format-1"


def restore(name):
    with closing(sqlite3.connect(name)) as db:
        db.executescript((DATA / f"{name}.sql").read_text())
    return Path(name)


def test_a_record():
    restore("run.sqlite")
    assert toof("export", ".").stdout == (DATA / "run.csv").read_text()
    toof("check", ".")
    toof("report", ".")
    with closing(open_record("sample", Path(), Path())) as record:
        assert Recorder("sample", record, lambda *_: None).summary()["tasks"] == len(exported(".")) == 6


def test_a_journal_and_its_scenario():
    scenario, journal = scenarios.load(DATA / "resolved.yaml"), Journal(restore("sample.journal"), "sample")
    ledger = Ledger(scenario, Learners(scenario))
    recover(ledger, journal)
    journal.close()
    assert (ledger.tasks, ledger.ended, ledger.open) == (6, "complete", {})
    assert ledger.policy.inner.weights("helper-1") == pytest.approx(
        [-0.106807, 0.077986, 0.173849, 0.154393, 0.231192], abs=1e-6
    )


def test_a_comparison():
    restore("comparison.sqlite")
    toof("report", ".")
    assert Path("summary.csv").read_text().splitlines()[1].startswith("toof,1,")
