"""Files as earlier releases stored them. These samples are never regenerated; a new format adds its own."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import yaml

from rig import ROOT, exported, toof
from toof import make_policy, read_tasks, scenarios, simulate
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.runs import open_record
from toof_shared.protocol.entries import Arrival, NodeChange, TaskEnd
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.file import Journal
from toof_task.journal.ledger import Ledger
from toof_task.journal.resume import recover

DATA = ROOT / "tests/data/format-1"
POLICIES = DATA / "policies"
DECIDED = json.loads((POLICIES / "decisions.json").read_text())  # By e2052f9, from each saved state.
SECOND = DATA.with_name("release-0.2.0")


def restore(name, folder=DATA):
    with closing(sqlite3.connect(name)) as db:
        db.executescript((folder / f"{name}.sql").read_text())
    return Path(name)


@pytest.mark.parametrize("folder", [DATA, DATA.with_name("format-2")], ids=lambda folder: folder.name)
def test_a_record(folder):
    before = restore("run.sqlite", folder).read_bytes()
    assert toof("export", ".").stdout == (folder / "run.csv").read_text()
    toof("check", ".")
    toof("report", ".")
    assert Path("run.sqlite").read_bytes() == before
    with closing(open_record("sample", Path(), Path())) as record:
        assert Recorder("sample", record, lambda *_: None).summary()["tasks"] == len(exported(".")) == 6


def test_a_journal_and_its_scenario():
    scenario, journal = scenarios.load(DATA / "resolved.yaml"), Journal(restore("sample.journal"), "sample")
    ledger = Ledger(scenario, DevicePolicies(scenario))
    recover(ledger, journal)
    journal.close()
    assert (ledger.tasks, ledger.ended, ledger.open) == (6, "complete", {})
    assert ledger.policy_of("device-1").inner.weights("helper-1") == pytest.approx(
        [-0.106807, 0.077986, 0.173849, 0.154393, 0.231192], abs=1e-6
    )


def test_an_unfinished_run_goes_on_in_the_new_format():
    scenario, path = scenarios.load(DATA / "resolved.yaml"), restore("sample.journal")
    assert scenario.resolved() == yaml.safe_load((DATA / "resolved.yaml").read_text())  # Or it would be another run.
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM entries WHERE seq > 17")
    with closing(Journal(path, "sample")) as journal, closing(open_record("sample", Path("run"), Path())) as record:
        recover(ledger := Ledger(scenario, DevicePolicies(scenario)), journal)
        assert list(ledger.open) == [2, 3, 4, 5]
        journal.append(ledger.closing_entries(1, "stopped"))
        recorder = Recorder("sample", record, lambda *_: None)
        recorder.apply([entry for _, entry in journal.read(1)])
        recorder.commit()
    toof("check", "run")


def test_a_journal_in_format_2():
    folder = DATA.with_name("format-2")
    with closing(Journal(restore("sample.journal", folder), "sample")) as journal:
        recover(ledger := Ledger(scenarios.load(folder / "resolved.yaml"), None), journal)
        assert all(entry.deadline_s for _, entry in journal.read(1) if entry.kind == "arrival")
    assert (ledger.tasks, ledger.ended) == (6, "complete")


def test_a_record_and_a_journal_in_format_3():
    folder = DATA.with_name("format-3")
    restore("run.sqlite", folder)
    assert toof("export", ".").stdout == (folder / "run.csv").read_text()
    toof("check", ".")
    toof("report", ".")
    with closing(open_record("sample", Path(), Path())) as record:
        stored = Recorder("sample", record, lambda *_: None).summary()
    assert (stored["tasks"], stored["warmup_tasks"], stored["lost_by_cause"]) == (7, 1, {"past its deadline": 6})
    with closing(Journal(restore("sample.journal", folder), "sample")) as journal:
        recover(ledger := Ledger(scenarios.load(folder / "resolved.yaml"), None), journal)
        (again := Recorder("sample", None, lambda *_: None)).apply([entry for _, entry in journal.read(1)])
    assert (ledger.tasks, ledger.ended) == (8, "complete")
    for key in ("mean_radio_wait_s", "mean_energy_j"):
        assert again.summary()[key] == stored[key] > 0
    # From the warm-up's end at 0.05 s to the last arrival at 0.35 s, the radio rests twice: up to 0.15 s and to 0.2 s.
    assert again.summary()["radio_busy"] == pytest.approx(1 - (0.004075 + 0.039880) / 0.3, abs=1e-5)
    assert stored["radio_busy"] == pytest.approx(0.7107677698771587)  # As that release counted it.


def test_a_journal_in_format_4():
    folder = DATA.with_name("format-4")
    with closing(Journal(restore("sample.journal", folder), "sample")) as journal:
        recover(ledger := Ledger(scenarios.load(folder / "resolved.yaml"), None), journal)
        (again := Recorder("sample", None, lambda *_: None)).apply([entry for _, entry in journal.read(1)])
    assert (list(ledger.tickets), ledger.ended) == (["door:" + "7" * 64], "stopped")
    assert again.summary()["mean_transfer_s"] == pytest.approx(0.0123, abs=1e-4)


def test_a_record_and_a_journal_with_downloads_in_format_4():
    folder = DATA.with_name("format-4")
    restore("run.sqlite", folder)
    assert toof("export", ".").stdout == (folder / "run.csv").read_text()
    toof("check", ".")
    toof("report", ".")
    rows = read_tasks(".")
    assert rows["download_s"][0] == pytest.approx(rows["result_kb"][0] / 1000)  # At 8 Mbit/s.
    with closing(Journal(restore("downloads.journal", folder), "sample")) as journal:
        recover(ledger := Ledger(scenarios.load(folder / "downloads.yaml"), None), journal)
        entries = [entry for _, entry in journal.read(1)]
    (again := Recorder("sample", None, lambda *_: None)).apply(entries)
    assert (ledger.tasks, ledger.ended) == (8, "complete")
    assert again.summary()["mean_download_s"] == pytest.approx(sum(rows["download_s"]) / 7)
    states = [entry.state for entry in entries if entry.kind == "node_change" and entry.node == "helper-1"]
    assert states == ["online", "offline", "online"]


def test_a_record_in_format_3_is_carried_on():
    restore("run.sqlite", DATA.with_name("format-3"))
    with closing(open_record("sample", Path(), Path())) as record:
        recorder = Recorder("sample", record, lambda *_: None)
        end = TaskEnd(10, 9, "failed", cause="timed out", modelled_download_s=0.5)
        recorder.apply([NodeChange(9, "helper-1", "lost"), Arrival(9, 9, 1, 1), end])
        recorder.commit()
    toof("check", ".")
    assert read_tasks(".")["download_s"] == [None] * 8 + [0.5]


def test_a_record_in_format_2_is_carried_on():
    restore("run.sqlite", DATA.with_name("format-2"))
    with closing(open_record("sample", Path(), Path())) as record:
        recorder = Recorder("sample", record, lambda *_: None)
        recorder.apply([Arrival(9, 7, 1, 1), TaskEnd(10, 7, "failed", cause="timed out")])
        recorder.commit()
    toof("check", ".")
    rows = read_tasks(".")
    assert (rows["backlog_s"], rows["device"]) == ([None] * 6 + [1], ["device-1"] * 7)
    assert recorder.summary()["mean_service_s"] is None


def test_a_comparison():
    restore("comparison.sqlite")
    toof("report", ".")
    assert Path("summary.csv").read_text().splitlines()[1].startswith("toof,1,")


@pytest.mark.parametrize("name", DECIDED)
def test_a_saved_policy_decides_as_it_did(name):
    simulate({"helpers": 1, "tasks": 40}, policy=name, start_from=POLICIES / f"{name}.json", out="run")
    assert "".join(node[0] for node in read_tasks("run")["node"]) == DECIDED[name]


def test_a_pickled_oracle_is_not_unpickled():
    """Those releases pickled the whole simulation with it. An empty pickle stands for that here."""
    Path("old.json").write_text('{"what": "toof policy state", "format": 1, "class": "Optimal", "pickle": ""}')
    assert simulate("paper", policy="optimal", tasks=100, start_from="old.json")["mean_regret"] == 0


def test_a_pickled_policy_that_kept_contexts_and_outcomes_can_be_saved_again():
    policy = f"{POLICIES}/keeps.py:Keeps"
    simulate(tasks=1, policy=policy, start_from=POLICIES / "keeps.json", save_policy="again.json")
    assert [each.task for each in make_policy(policy, start_from="again.json").seen] == [1, 2, 1, 2, 1, 1]


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_saved_policy_that_holds_built_in_ones_goes_on(release):
    """That release saved `Holder`, and then simulated 40 tasks under each policy in the saved state."""
    folder = DATA.with_name(f"release-{release}")
    for name, decided in json.loads((folder / "holder-decisions.json").read_text()).items():
        policy = make_policy(f"{DATA.parent}/holder.py:Holder", start_from=folder / "holder.json").held[name]
        simulate({"helpers": 1, "tasks": 40}, policy=policy, out=name)
        decided = {"all-local": 40 * "l", "all-remote": 40 * "h"}.get(name, decided)  # Those two were corrected.
        assert "".join(node[0] for node in read_tasks(name)["node"]) == decided, name


def released_runs(folder):
    runs = json.loads((folder / "decisions.json").read_text())
    del runs["about"]
    return [(folder, name, policy) for name, by_policy in runs.items() for policy in by_policy]


RELEASED = [*released_runs(SECOND), *released_runs(DATA.with_name("release-0.3.0"))]
RELEASED.remove((SECOND, "cloud", "expected-delay"))  # Corrected: it could not see the link's delay.


@pytest.mark.parametrize(("folder", "name", "policy"), RELEASED, ids=lambda part: getattr(part, "name", part))
def test_a_resolved_scenario_repeats_its_run(folder, name, policy):
    released = json.loads((folder / "decisions.json").read_text())[name][policy]
    scenario = scenarios.load(folder / f"{name}.yaml")
    assert scenario.resolved() == yaml.safe_load((folder / f"{name}.yaml").read_text())
    summary, rows = simulate(folder / f"{name}.yaml", policy=policy, out="run"), read_tasks("run")
    letters = dict(zip(scenario.node_names(), "abcdefghijk", strict=False))
    chosen = zip(map(letters.get, rows["node"]), rows["happy"], strict=True)
    assert "".join(letter.upper() if happy else letter for letter, happy in chosen) == released.pop("tasks")
    for key, value in released.items():
        assert summary[key] == (value and pytest.approx(value, rel=1e-9))
