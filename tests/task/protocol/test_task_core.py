"""The task node's core on the real clock, fed by hand."""

from pathlib import Path

import numpy as np
import pytest

from rig.cores import begun, core_on, helper, only, status, times
from toof_shared.protocol.messages import Bit, Control, Result, Status
from toof_shared.protocol.roster import Roster
from toof_task.protocol.clocks import RealClock
from toof_task.protocol.controls import Controls
from toof_task.protocol.state import RunState


def run_until(clock, end_s):
    while (now := clock.wake_at()) <= end_s:
        clock.tick(now)


def test_a_decision_is_a_question_and_an_answer():
    core, _ = begun()
    assert core.admit() and core.question() is None
    for name in ("h", "g"):
        core.receive(status(node=name), 0)
    question = core.question()
    assert (question.candidates.names, question.features().shape) == (["g", "h"], (2, 5))
    assert core.decide(question, 1).node == "h"
    assert core.question() is None


def test_a_silent_helper_leaves_the_candidates_within_3_s_and_teaches_nothing():
    core, clock = begun()
    core.receive(status(room=1000), 0)
    offered_at = [now for now in np.arange(0, 6, 0.01) if clock.tick(now)]
    assert 2 < offered_at[-1] < 3
    assert not core.ledger.policy_of("device-1").inner.weights("h").any()


def test_bits_and_results_keep_the_queue_length_fresh_between_statuses():
    (core, clock), node = begun(rate=10), helper(cpu_ghz=0.01)
    core.receive(node.status(), 0)
    for now in (0, 0.1, 0.2):
        for offer in clock.tick(now):
            core.receive(*node.take(offer, now), now)
    for result in only(Result, node.tick(100)):
        core.receive(result, 0.25)
    clock.tick(0.3)
    assert [entry.queue_length for entry in core.entries if entry.kind == "decision"] == [0, 1, 2, 0]


def test_a_bit_that_a_status_has_overtaken_does_not_hide_a_free_place():
    core, clock = begun(rate=10)
    core.receive(status(seq=1, room=1), 0)
    clock.tick(0)
    core.receive(status(seq=3, room=1), 0.05)
    core.receive(Bit("h", "r", task=1, attempt=1, happy=True, room=0, queue_length=1, seq=1), 0.06)
    assert [offer.task for offer in clock.tick(0.1)] == [2]


def test_an_offer_is_repeated_every_half_second_and_taken_back_after_ten():
    core, clock = begun(tasks=1, max_offers=1)
    sent = []
    for second in range(12):
        core.receive(status(seq=second), second)
        while (now := clock.wake_at()) < second + 1:
            sent += [now] * len(clock.tick(now))
    assert sent == pytest.approx(np.arange(0, 10, 0.5), abs=1e-6)
    assert times(core, "withdrawal") == [10]
    assert core.state is RunState.ENDED


def traced():
    Path("times.txt").write_text("0\n100\n200\n")
    return begun(tasks=3, workload={"arrivals": {"trace": "times.txt"}})


@pytest.mark.parametrize("requests", [[{"policy": "greedy"}], [{}], [{"paused": True}, {"paused": False}]])
def test_a_control_moves_no_arrival(requests):
    core, clock = traced()
    controls = Controls(core)
    for now in (1, 2, 150):
        run_until(clock, now)
        for number, request in enumerate(requests):
            assert controls.apply(Control(f"{now}-{number}", **request), now) == ""
    run_until(clock, 300)
    assert times(core, "arrival") == [0, 100, 200]


def test_a_new_rate_scales_the_wait_once_and_a_late_repeat_undoes_nothing():
    core, clock = begun(rate=0.01)
    controls = Controls(core)
    run_until(clock, 50)
    for request in (Control("a", rate=1), Control("b", rate=0.1), Control("a", rate=1), Control("c", rate=0.1)):
        controls.apply(request, 50)
    run_until(clock, 70)
    assert times(core, "arrival") == [0, 55, 65]


def test_a_new_rate_must_fit_the_slots():
    core, _ = begun(rate=5, workload={"arrivals": {"slot_s": 0.1}})
    assert "give a rate of at most 10," in Controls(core).apply(Control("a", rate=11), 1)
    assert Controls(core).apply(Control("b", rate=10), 1) == ""


def test_a_restart_moves_no_arrival_that_is_still_to_come():
    core, clock = traced()
    run_until(clock, 110)
    again = core_on(core.scenario, core.ledger)
    again.restart(130)
    run_until(RealClock(again, Roster(), 130), 300)
    assert times(again, "arrival") == [200]


def test_of_three_helpers_with_one_name_the_two_later_are_told():
    roster = Roster()
    for second in range(5):
        answers = [roster.observe(Status("h", boot, second, 0, 1, 1, 9), second) for boot in "abc"]
    assert answers == [None, "name taken", "name taken"]
