from collections import OrderedDict

import pytest

import fault_sim
from rig.fault_checks import WITNESS
from toof_shared.protocol.transfers import Receiver
from toof_task.journal.ledger import Ledger
from toof_task.model.decision_queue import DecisionQueue
from toof_task.policies import base
from toof_task.policies.loading.building import BUILT_IN
from toof_task.policies.loading.guarded import GuardedPolicy

# `all-local` has a random generator, but a run never lets it draw.
LEARNERS = [name for name, kind in BUILT_IN.items() if not issubclass(kind, base.Memoryless) and name != "all-local"]


def first_failure(**settings):
    return next((seed, text) for seed in range(100) if (text := fault_sim.try_seed(seed, **settings)[1]))


@pytest.mark.parametrize("count", [120, pytest.param(1000, marks=pytest.mark.long)])
def test_seeded_schedules_heal_drain_and_pass_the_audit(count):
    seen, failures = fault_sim.try_seeds(range(count))
    assert not failures, failures[0]
    assert {
        "done",
        "rejected",
        "failed",
        "lost",
        "silent",
        "restarted",
        "refused",
        "offline",
        "out of range",
        "submitted",
        "past its deadline",
        "late energy",
        "device left",
        "upload cut short",
        "crash in an upload",
        "download cut short",
        "crash in a download",
        "done in chunks",
        "crash in a transfer",
        "lost UploadChunk",
        "lost DownloadChunk",
        "transfer of an offer that came to nothing",
        "refused, among devices",
        "out of range, among devices",
        "restarted, among devices",
    } <= seen.keys()


@pytest.mark.parametrize(
    "seed",
    [
        *(pytest.param(seed, id=f"a device leaves in an upload, unnoticed: {seed}") for seed in (1456, 3664, 7579)),
        pytest.param(2316, id="the monitor restarts with an injection on record and no entry"),
    ],
)
def test_a_rare_schedule(seed):
    assert not fault_sim.try_seed(seed)[1]


@pytest.mark.slow
def test_a_planted_bug_is_found_and_can_be_replayed(monkeypatch):
    snapshot = Ledger.snapshot
    monkeypatch.setattr(Ledger, "snapshot", lambda self: snapshot(self) | {"policies": {}})  # Forgets on restart.
    seed, failure = first_failure()
    assert failure.endswith(f"--first {seed} --count 1")
    assert fault_sim.try_seed(seed)[1] == failure


@pytest.mark.slow
@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_that_restores_nothing_is_found(monkeypatch, name):
    monkeypatch.setattr(BUILT_IN[name], "restore", lambda self, state: None)
    _, failure = first_failure(policy=name, devices=None, feedback="logit")  # One device is quicker.
    assert "in check_learning" in failure


def test_a_submission_that_is_taken_twice_is_found(monkeypatch):
    monkeypatch.setattr(Ledger, "tickets", property(lambda _: OrderedDict(), lambda *_: None), raising=False)
    assert "a submission was taken twice" in first_failure()[1]


def test_a_device_that_is_not_woken_by_a_free_place_is_found(monkeypatch):
    monkeypatch.setattr(DecisionQueue, "note_room", lambda self, helper: None)
    assert "a waiting task was passed over" in first_failure()[1]


def test_a_transfer_that_is_never_freed_is_found(monkeypatch):
    monkeypatch.setattr(Receiver, "discard_stalled", lambda self, now: None)
    assert "no freed transfers" in first_failure()[1]


def test_a_payload_that_is_used_before_it_is_whole_is_found(monkeypatch):
    def whatever_has_come(self, key, size):
        return bytes(self._transfers[key].data) if key in self._transfers else None

    monkeypatch.setattr(Receiver, "payload", whatever_has_come)
    assert "has a wrong result" in first_failure()[1]


def test_a_withdrawal_that_is_not_observed_is_found(monkeypatch):
    observe = GuardedPolicy.observe
    monkeypatch.setattr(GuardedPolicy, "observe", lambda self, end: end.outcome == "withdrawn" or observe(self, end))
    assert "not observed just once" in first_failure(policy=WITNESS)[1]
