"""The device's radio alone, by hand, and under a task node's core on the real clock."""

import math

import pytest

from rig.cores import begun, core_on, times
from toof_shared.protocol.messages import Bit, Status
from toof_shared.protocol.roster import Roster
from toof_task.model.radio import Radio
from toof_task.protocol.clocks import RealClock
from toof_task.protocol.state import Change, RunState


def test_an_upload_follows_its_rate_through_an_outage():
    rates = {"a": 8}
    radio = Radio(rates.get)
    # 24 Mbit: 8 by 11 s, 4 more by 13 s, none until 20 s, and the last 12 in half a second.
    radio.add(1, "a", 3000, now=10)
    expected_s = []
    for now, rates["a"] in ((11, 2), (13, 0), (20, 24)):
        radio.follow(now)
        expected_s.append(radio.done_s)
    assert expected_s == [19, math.inf, 20.5]
    assert radio.remove(1, 20.5) == (10, 20.5)
    assert (radio.task, radio.done_s, radio.wait_s(21)) == (None, math.inf, 0)


def test_uploads_take_turns_each_at_its_own_links_rate():
    radio = Radio({"a": 8, "b": 2}.get)
    for task, node in enumerate("abab", 1):
        radio.add(task, node, 1000, now=0)
    assert radio.wait_s(0.5) == 0.5 + 4 + 1 + 4
    assert radio.remove(3, 0.5) == (0.5, 0.5)  # Its turn never came.
    assert radio.remove(1, 0.75) == (0, 0.75)
    assert (radio.task, radio.node, radio.done_s, radio.wait_s(0.75)) == (2, "b", 4.75, 8)
    assert radio.remove(1, 1) is None


def test_a_late_timer_costs_no_airtime_and_gains_none():
    rates = {"a": 8}
    radio = Radio(rates.get)
    for task, now in ((1, 0), (2, 0), (3, 2.25)):
        radio.add(task, "a", 1000, now)
    radio.follow(2.5)
    assert [radio.remove(task, 4) for task in (1, 2, 3)] == [(0, 1), (1, 2), (2.25, 3.25)]


def sending(**keys):
    return begun(uplink="queued", tasks=1, workload={"size_kb": 1000}, **keys)


def play(core, clock, from_s, to_s, link_mbps):
    """When offers leave, while the helper's heartbeat goes on."""
    left = []
    for second in range(from_s, to_s):
        core.receive(Status("h", "b", second, 0, 8, cpu_ghz=1, cqi=9, link_mbps=link_mbps), second)
        while (now := max(second, clock.wake_at())) < second + 1:
            left += [round(now, 6)] * len(clock.tick(now))
    return left


def uploads(core):
    rows = [entry for entry in core.entries if entry.kind == "upload"]
    return [(round(each.started_s, 6), round(each.ended_s, 6), each.sent) for each in rows]


def test_an_upload_of_a_minute_is_no_silence_and_a_repeat_costs_no_airtime():
    core, clock = sending()
    assert play(core, clock, 0, 66, link_mbps=0.125) == [64, 64.5, 65, 65.5]
    assert (uploads(core), times(core, "withdrawal")) == ([(0, 64, True)], [])


def test_an_answer_to_an_offer_that_has_not_left_teaches_nothing():
    core, clock = sending()
    play(core, clock, 0, 2, link_mbps=1)
    core.receive(Bit("h", "r", task=1, attempt=1, happy=True, room=7), 2)
    assert (times(core, "lesson"), core.dropped) == ([], {"stale": 1})


def test_a_stop_ends_an_upload_and_its_airtime_counts():
    core, clock = sending(send_w=2)
    play(core, clock, 0, 3, link_mbps=1)
    core.change(Change.STOP, 2)
    core.abandon("the run was stopped first", 3)
    outcome = core.entries[-2]
    assert (uploads(core), core.state, core.devices["device-1"].radio.task) == ([(0, 3, False)], RunState.ENDED, None)
    assert (outcome.cause, outcome.energy_j, outcome.device_energy_j) == pytest.approx(("run stopped", 6, 6))


@pytest.mark.parametrize(("crash_s", "leaves_s", "again"), [(5, 18, [(10, 18, True)]), (9, 10, [])])
def test_after_a_restart_an_upload_begins_again_unless_it_was_through(crash_s, leaves_s, again):
    core, clock = sending()
    play(core, clock, 0, crash_s, link_mbps=1)
    core = core_on(core.scenario, core.ledger)
    core.restart(10)
    assert play(core, RealClock(core, Roster(), 10), 10, 19, link_mbps=1)[0] == leaves_s
    assert uploads(core) == again


def test_a_helper_that_does_not_tell_its_rate_gets_its_cqis_and_is_named():
    core, clock = sending(nodes={"h": {"link_mbps": 1000}})
    assert play(core, clock, 0, 1, link_mbps=None)[0] == pytest.approx(8 / 24.063, abs=1e-6)
    assert "h does not report its link's rate" in core.warnings["untold h"]
