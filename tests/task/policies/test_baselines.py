"""`all-local` and `all-remote` keep to their kind of node."""

import pytest

import toof
from rig.cores import begun, core_on, status
from toof_shared.protocol.messages import Control
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.ledger import Ledger
from toof_task.protocol.controls import Controls

# A task takes 80 ms on either node, and 25 come each second.
OVERLOAD = {
    "rate": 25,
    "uplink": "queued",
    "defaults": {"load": 0, "cpu_ghz": 1, "link_mbps": 1000},
    "workload": {"size_kb": 10, "complexity": 1000},
    "backlog": 10,
    "nodes": {"edge": {}},
}


@pytest.mark.parametrize(("policy", "node"), [("all-local", "local"), ("all-remote", "edge")])
@pytest.mark.parametrize("given", [str, toof.make_policy])
def test_an_overloaded_node_does_what_it_can_and_the_other_stays_idle(policy, node, given):
    summary = toof.simulate(OVERLOAD, policy=given(policy), tasks=1000)
    assert summary["share"] == {node: 1}
    assert summary["outcomes"]["done"] == pytest.approx(40 / 0.08 + 8 + 10, abs=2)


def test_with_deadlines_three_quarters_are_lost():
    workload = OVERLOAD["workload"] | {"arrivals": "poisson", "deadline_s": 1, "late": "drop"}
    summary = toof.simulate(OVERLOAD | {"workload": workload, "backlog": 1000}, policy="all-local")
    assert summary["offloaded_rate"] == 0
    assert (
        0.7 < summary["lost_rate"] < 0.85
    )  # Half for want of speed, and more for work on tasks that are then dropped.


def test_the_weak_device_of_cloud_is_hardly_ever_on_time():
    with pytest.warns(toof.ToofWarning, match="growing"):
        assert toof.simulate("cloud", policy="all-local")["on_time_rate"] < 0.01


def test_a_device_that_takes_no_tasks_gets_a_warning():
    with pytest.warns(toof.ToofWarning, match="loses every task.*nodes.local.capacity"):
        summary = toof.simulate("herd", policy="all-local", tasks=100)
    assert summary["lost_by_cause"] == {"timed out": 100}


def test_a_switch_frees_the_waiting_tasks_and_a_restart_keeps_the_restriction():
    core, clock = begun(policy="all-local", rate=1, tasks=1)
    core.receive(status(), 0)
    assert clock.tick(0) == [] and core.ledger.waiting == 1

    controls = Controls(core)
    assert controls.apply(Control(id="1", policy="random"), 0) == ""
    assert core.question().candidates.names == ["h"]

    assert controls.apply(Control(id="2", policy="all-local"), 0) == ""
    ledger = Ledger(core.scenario, DevicePolicies(core.scenario))
    ledger.recover(None, lambda _: enumerate(core.entries, 1))
    restarted = core_on(core.scenario, ledger)
    restarted.restart(1)
    restarted.receive(status(), 1)
    assert (ledger.waiting, restarted.question()) == (1, None)
