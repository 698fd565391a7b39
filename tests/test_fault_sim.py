import fault_sim
from toof_task.ledger import Ledger


def test_seeded_schedules_heal_drain_and_pass_the_audit():
    seen, failures = fault_sim.try_seeds(range(300))
    assert not failures, failures[0]
    assert {"done", "rejected", "failed", "lost", "silent", "restarted", "refused"} <= seen.keys()


def test_a_planted_bug_is_found_and_can_be_replayed(monkeypatch):
    snapshot = Ledger.snapshot
    monkeypatch.setattr(Ledger, "snapshot", lambda self: snapshot(self) | {"policies": {}})  # Forgets on restart.
    seed, failure = next((seed, text) for seed in range(100) if (text := fault_sim.try_seed(seed)[1]))
    assert failure.endswith(f"--first {seed} --count 1")
    assert fault_sim.try_seed(seed)[1] == failure
