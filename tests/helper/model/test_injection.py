"""What each injection does, in simulation and on a helper's core."""

import pytest

import toof
from rig import exported
from rig.cores import helper, inject, offer, only
from toof import scenarios
from toof_helper.protocol.core import HelperCore
from toof_shared.protocol.messages import Bit, Reset, Result


def cpu_at(core, now):
    core.tick(now)
    return core.status().cpu_ghz


def test_the_newest_rules_and_the_one_before_comes_back():
    core = helper()
    inject(core, 0, "long", cpu_ghz=2, cqi=3, duration_s=10)
    inject(core, 1, "short", cpu_ghz=3, duration_s=2)
    assert (cpu_at(core, 2), core.status().cqi) == (3, 3)
    assert [cpu_at(core, now) for now in (4, 11)] == [2, 1]


def test_one_injection_can_be_cancelled_and_a_repeat_is_not_applied_again():
    core = helper()
    inject(core, 0, "a", cpu_ghz=2)
    inject(core, 0, "b", cpu_ghz=3)
    assert core.apply(Reset("h", "r", "b"), 1) == ""
    inject(core, 2, "b", cpu_ghz=3)
    assert cpu_at(core, 3) == 2
    assert "has no injection 'c'" in core.apply(Reset("h", "r", "c"), 3)


def test_a_change_of_speed_applies_to_the_work_that_remains():
    core = helper()
    core.take(offer(1), 0)
    inject(core, 0.04, cpu_ghz=0.5)
    assert only(Result, core.tick(1))[0].finished_s == pytest.approx(0.12)


def test_a_burst_fills_the_queue_and_the_rest_is_counted():
    core = helper()
    inject(core, 0, burst=11)
    assert (core.status().queue_length, core.report().dropped) == (8, {"own tasks of a full node": 3})


def test_preferences_change_and_come_back():
    core = helper(weights=[-1, -1, -3, 1, 2])
    inject(core, 0, preferences="reversed", duration_s=1)
    assert core.server.preferences.weights == [1, 1, 3, -1, -2]
    core.tick(2)
    assert core.server.preferences.weights == [-1, -1, -3, 1, 2]
    inject(core, 3, "other", preferences="new")
    assert len(core.report().models) == 3


def test_a_delay_holds_the_offer_and_then_its_bit():
    core = helper()
    inject(core, 0, delay_s=0.2)
    assert not only(Bit, core.take(offer(1), 1) + core.tick(1.39))
    assert only(Bit, core.tick(1.41))


def test_loss_applies_each_way():
    core = helper()
    inject(core, 0, loss=0.3)
    assert sum(len(only(Bit, core.take(offer(n), n))) for n in range(2000)) / 2000 == pytest.approx(0.49, abs=0.04)


def share(rows, node, start_s, end_s):
    during = [row for row in rows if start_s <= float(row["time_s"]) < end_s]
    return sum(row["node"] == node for row in during) / len(during)


def test_a_scenarios_events_move_the_work():
    shares = toof.simulate("demo", tasks=1000)["share"]
    favourite = max(shares, key=shares.get)
    events = [{"at": "20s", "node": favourite, "load": 1.5, "for": "20s"}]
    events += [{"at": "50s", "node": "helper-*", "offline": True, "for": "1s"}]
    summary = toof.simulate({"events": events}, tasks=3000, out="run")
    rows = exported("run")
    assert share(rows, favourite, 25, 40) < share(rows, favourite, 5, 20) / 3
    assert share(rows, "local", 50, 50.1) == 1
    assert summary["outcomes"] == {"done": 3000}


def test_a_helper_that_joins_late_takes_up_an_events_load_but_not_its_burst():
    scenario = scenarios.load({"events": [{"at": 1, "node": "*", "load": 0, "burst": 5}]})
    cores = [HelperCore(scenario, "local", run="r", boot="b", lockstep=False, start_s=start_s) for start_s in (1, 9)]
    assert [(core.status().queue_length, core.status().load) for core in cores] == [(5, 0), (0, 0)]
