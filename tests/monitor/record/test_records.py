"""`toof check`, and stored files that are damaged, newer or out of room."""

import resource
import shutil
from contextlib import closing
from pathlib import Path

import pytest

import toof
from rig import exported, write_scenario
from rig import toof as cli
from rig.files import alter
from toof import scenarios
from toof_monitor.record.audit import audit
from toof_monitor.record.reading import opened
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.runs import open_record
from toof_monitor.record.tables import Record
from toof_shared.protocol.entries import Arrival, Start
from toof_shared.protocol.messages import Applied, Report
from toof_shared.scenario.injection import Injection
from toof_task.journal.resume import open_journals


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    toof.simulate({"helpers": 2, "rate": 30}, tasks=200, out=folder)
    return folder


NEXT = "(SELECT max(seq) + 1 FROM notes)"
DAMAGE = [
    ("one outcome a task", "DELETE FROM outcomes WHERE task = 7"),
    ("one outcome a task", f"INSERT INTO outcomes (seq, task, outcome) VALUES ({NEXT}, 7, 'failed')"),
    ("one outcome a task", "UPDATE outcomes SET outcome = 'maybe' WHERE task = 7"),
    ("no gap", "DELETE FROM bits WHERE task = 7"),
    ("no gap", "DELETE FROM notes WHERE what = 'ended'"),
    ("no gap", "UPDATE arrivals SET task = 999 WHERE task = 7"),
    ("at most one update a bit", "UPDATE bits SET task = 7 WHERE task = 8"),
    ("at most one update a bit", "UPDATE bits SET attempt = 5 WHERE task = 7"),
    ("no result without an offer", "DELETE FROM offers WHERE task = 7"),
    ("no result without an offer", f"INSERT INTO withdrawals VALUES ({NEXT}, 0, 7, 1, 'silent')"),
    ("a bounded number of offers", "UPDATE offers SET task = 7 WHERE task < 12"),
    ("FIFO order at each helper", "UPDATE outcomes SET queued_s = 0 WHERE task = 150"),
]


@pytest.mark.parametrize(("promise", "damage"), DAMAGE)
def test_each_kind_of_breach_is_caught(sound, promise, damage):
    shutil.copytree(sound, "run")
    alter("run/run.sqlite", damage)
    with opened(Path("run")) as db:
        assert audit(db).breaches[promise]


@pytest.mark.parametrize(
    ("promise", "damage"),
    [
        ("each task is of one of the run's devices", "UPDATE arrivals SET device = 'device-5' WHERE task = 7"),
        ("FIFO order at each helper", "UPDATE arrivals SET device = 'device-1'; UPDATE offers SET boot = 'one'"),
        ("one upload at a time, within the run", "UPDATE arrivals SET device = 'device-1'"),
    ],
)
def test_each_device_is_audited_with_its_own_queue_and_radio(promise, damage):
    toof.simulate({"devices": 4, "helpers": 1, "rate": 15, "defaults": {"cqi": 1}}, tasks=200, out="run")
    with opened(Path("run")) as db:
        assert not any(audit(db).breaches.values())
    alter("run/run.sqlite", damage)
    with opened(Path("run")) as db:
        assert audit(db).breaches[promise]


def test_check_exits_1_on_a_breach(sound):
    assert "BROKEN" not in cli("check", sound).stdout
    shutil.copytree(sound, "run")
    alter("run/run.sqlite", DAMAGE[0][1])
    assert "task 7 has no outcome" in cli("check", "run", code=1).stdout


def newer(path):
    alter(path, "PRAGMA user_version = 99")


def cut_short(path):
    path.write_bytes(path.read_bytes()[:5000])


def foreign(path):
    path.write_text("task,node\n" * 200)


SPOILT = [
    (newer, "format 99, but this release reads format {} and older"),
    (cut_short, "damaged"),
    (foreign, "damaged"),
]


@pytest.mark.parametrize(("damage", "message"), SPOILT)
def test_a_spoilt_record_is_refused_and_left_untouched(sound, damage, message):
    path = Path(shutil.copytree(sound, "run"), "run.sqlite")
    damage(path)
    before, message = path.read_bytes(), message.format(4)
    assert message in cli("check", "run", code=2).stderr
    with pytest.raises(toof.InputError, match=message):
        open_record("run", None, Path())
    assert path.read_bytes() == before


def begin_run(folder, scenario, testbed, name):
    journal, earlier = open_journals(folder, scenarios.load(scenario), testbed, name)
    if not journal.last:
        journal.append([Start(0, {}, "0", 0), Arrival(0, 1, 1, 1)])
    found = journal.run, {each.run: [entry.kind for _, entry in each.read(3)] for each in earlier}
    for each in (journal, *earlier):
        each.close()
    return found


@pytest.mark.parametrize(("damage", "message"), SPOILT)
def test_a_spoilt_journal_is_refused_and_left_untouched(tmp_path, damage, message):
    begin_run(tmp_path, "demo", "a", "first")
    damage(path := tmp_path / "first.journal")
    before = path.read_bytes()
    with pytest.raises(toof.InputError, match=message.format(4)):
        begin_run(tmp_path, "demo", "a", "second")
    assert path.read_bytes() == before


@pytest.mark.parametrize(("scenario", "testbed"), [("paper", "a"), ("demo", "b")])
def test_another_scenario_or_a_fresh_start_begins_a_new_run_and_closes_the_old(tmp_path, scenario, testbed):
    begin_run(tmp_path, "demo", "a", "first")
    assert begin_run(tmp_path, "demo", "a", "unused") == ("first", {})
    assert begin_run(tmp_path, scenario, testbed, "second") == ("second", {"first": ["outcome", "note"]})


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate --tasks 100000", "up --port 0 --clock lockstep"])
def test_a_full_disk_stops_the_run_with_a_message(tmp_path, command):
    def limit():
        size = 3 << 20 if "simulate" in command else 1 << 20
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    done = cli(*command.split(), write_scenario(tmp_path, helpers=1, rate=10), "--out", "run", code=1, preexec_fn=limit)
    assert "the disk is full" in done.stderr
    if "simulate" in command:
        assert exported("run")
        cli("check", "run")


def test_a_record_that_so_far_has_only_an_injection_is_taken_up_after_a_restart():
    folder = Path.cwd()
    injected = Applied("by-hand", Injection(load=2), 0.1, None)
    with closing(Record(folder)) as record:
        first = Recorder("run", record, lambda *_: None)
        first.note_injections(Report("helper-1", "boot", "run", 0.1, "model", {}, [injected], {}))
        first.commit()
    assert "nothing is recorded there yet" in cli("report", folder, code=2).stderr
    with closing(Record(folder)) as record:
        second = Recorder("run", record, lambda *_: None)
        assert second.summary()["tasks"] == 0
        second.apply([Start(0.0, scenarios.load("paper").model_dump(mode="json") | {"clock": "lockstep"}, "0", 0)])
        assert (second.summary()["scenario"], second.summary()["reproducible"]) == ("paper", False)
