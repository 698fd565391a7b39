"""What an earlier run has left in the journal's folder, with single services."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rig import TOOF, Monitored, broker, exported, running, toof, write_scenario
from toof import InputError, ToofError, scenarios
from toof_helper.protocol.device_queues import DeviceQueues
from toof_monitor.record.reading import read_summary
from toof_shared.protocol.entries import Arrival, Start, TaskEnd
from toof_shared.protocol.messages import Batch, Cursor
from toof_shared.runtime.ports import free_port
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.file import Journal
from toof_task.journal.ledger import Ledger
from toof_task.journal.resume import open_journals, recover
from toof_task.node import TaskNode

pytestmark = pytest.mark.slow

SCENARIO = scenarios.load({"helpers": 0})


def leave_journal(run, *, trimmed=False):
    """An unfinished run of SCENARIO."""
    journal, _ = open_journals(Path(), SCENARIO, run, run)
    journal.append([Start(0, SCENARIO.resolved(), "0", 0), Arrival(0, 1, 1, 1)])
    journal.put("started_at", 0)
    if trimmed:
        journal.trim(2)
    return journal


def test_each_run_gets_its_own_monitors_folder_and_none_is_shipped_twice(tmp_path):
    scenario = write_scenario(tmp_path, helpers=0)
    leave_journal("crashed").close()
    with broker("embedded", tmp_path / "keys", scenario) as port:
        address = ["--broker", f"127.0.0.1:{port}", "--credentials", "keys"]
        for tasks, folder in enumerate(["--out=first", "--out=second", "--runs=all"], 30):
            monitor = Monitored(free_port())
            with running(*TOOF, "monitor", folder, "--port", monitor.port, *address):
                monitor.until(lambda s: s["broker"])
                errors = toof("task-node", scenario, "--tasks", tasks, "--journal", ".", *address).stderr
            assert ("crashed.journal holds an earlier run" in errors) == folder.startswith("--out")
    assert [read_summary(Path(folder))["tasks"] for folder in ("first", "second")] == [30, 31]
    assert sorted(len(exported(folder)) for folder in Path("all").iterdir()) == [1, 32]
    assert len(list(Path().glob("*.journal"))) == 1


def test_a_killed_run_that_the_new_monitor_cannot_record_gives_way(tmp_path):
    path = write_scenario(tmp_path, helpers=0, tasks=20)
    scenario = scenarios.load(path)
    with closing(open_journals(Path(), scenario, "", "killed")[0]) as journal:
        journal.append([Start(0, scenario.resolved(), "0", 0), Arrival(0, 1, 1, 1), TaskEnd(0, 1, "rejected")])
        recover(ledger := Ledger(scenario, DevicePolicies(scenario)), journal)
        journal.put("started_at", 0)
        journal.put("snapshot", ledger.snapshot())
        journal.trim(3)
    with broker("embedded", tmp_path / "keys", path) as port:
        address = ["--broker", f"127.0.0.1:{port}", "--credentials", "keys"]
        with running(*TOOF, "monitor", "--out=new", "--port", free_port(), *address):
            assert "so a new run begins" in toof("task-node", path, "--journal", ".", *address).stderr
    assert read_summary(Path("new"))["outcomes"] == {"done": 20}
    assert Path("killed.journal").exists()


def task_node(journal, earlier, warnings):
    times = {"now": 0, "epoch_s": 0, "wait_s": 0 if earlier else 5}

    def make_queues(start_s):
        return DeviceQueues(SCENARIO, run=journal.run, boot="b", lockstep=False, start_s=start_s)

    return TaskNode(
        SCENARIO,
        journal,
        make_queues,
        boot="b",
        version="0",
        earlier=earlier,
        warn=lambda _, text: warnings.append(text),
        **times,
    )


def test_an_earlier_run_that_the_monitor_cannot_take_is_set_aside():
    old, warnings = leave_journal("old", trimmed=True), []
    node = task_node(Journal(None, "new"), [old], warnings)
    for now in range(12):
        node.handle(Cursor("old", next=1, stored=1), now)
        sent = node.tick(now)
    assert {message.run for message in sent if isinstance(message, Batch)} == {"new"}
    assert any(text.startswith("going on without an earlier run") for text in warnings)


def test_a_record_that_stands_still_is_warned_of_once():
    node = task_node(Journal(None, "new"), [], warnings := [])
    node.handle(Cursor("new", next=1, stored=1), 0)
    for now in range(60):
        node.tick(now)
    assert sum(text.startswith("nothing has been recorded") for text in warnings) == 1


def damage(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(f"{script}; PRAGMA user_version = 1")
    return Path(path).read_bytes()


@pytest.mark.parametrize(
    "script", ["UPDATE entries SET json = '{' WHERE seq = 2", "UPDATE entries SET seq = 3 WHERE seq = 2"]
)
def test_a_damaged_journal_stays_as_it_is_and_stops_only_its_own_run(script, caplog):
    leave_journal("old").close()
    before = damage("old.journal", script)
    with pytest.raises(InputError, match="the journal is damaged"):
        open_journals(Path(), SCENARIO, "old", "unused")
    journal, earlier = open_journals(Path(), SCENARIO, "another testbed", "new")
    assert (journal.run, earlier) == ("new", [])
    assert "going on without an earlier run" in caplog.text
    assert Path("old.journal").read_bytes() == before


def test_a_journal_that_does_not_fit_the_monitors_record_stays_as_it_is():
    leave_journal("old").close()
    before = damage("old.journal", "SELECT 1")
    node = task_node(open_journals(Path(), SCENARIO, "old", "unused")[0], [], [])
    with pytest.raises(ToofError, match="does not fit the journal"):
        for now in range(12):
            node.tick(now)
            node.handle(Cursor("old", next=99, stored=99), now)
    assert Path("old.journal").read_bytes() == before
