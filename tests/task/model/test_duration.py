"""`duration_s` ends the arrivals on every clock."""

import pytest

import fault_sim
import toof
from rig.calm_world import CalmWorld
from rig.simulations import one_server
from toof_shared.protocol.messages import Control

pytestmark = [pytest.mark.timeout(120), pytest.mark.filterwarnings("ignore:.*clipped")]


@pytest.mark.parametrize(
    ("keys", "tasks"),
    [
        ({"duration_s": 50}, 2500),
        ({"duration_s": "100ms"}, 5),
        ({"duration_s": 1, "tasks": 7}, 7),
        ({"duration_s": 1, "tasks": 70}, 50),
        ({"duration_s": 2, "devices": 3, "rate": 10}, 60),
        # At the first rate the next task would come too late, but the event brings it forward to 1.1 s.
        ({"duration_s": 2, "rate": 0.1, "events": [{"at": 1, "rate": 9}]}, 10),
    ],
)
def test_tasks_arrive_until_then(keys, tasks):
    summary = toof.simulate(one_server(0.001, **keys))
    assert (summary["outcomes"], summary["ended"]) == ({"done": tasks}, "complete")


def test_the_tasks_under_way_are_finished():
    summary = toof.simulate(one_server(3, rate=1), duration_s=2)
    assert (summary["outcomes"], summary["span_s"]) == ({"done": 2}, pytest.approx(6))


@pytest.mark.parametrize("clock", ["real", "lockstep"])
def test_a_live_run_has_the_simulators_tasks(clock):
    world = CalmWorld(clock=clock, rate=10, duration_s=3, workload={"arrivals": "poisson"})
    summary = world.summary()
    assert (summary["tasks"], summary["ended"]) == (toof.simulate(world.scenario.resolved())["tasks"], "complete")


def test_a_run_with_no_generator_ends_too():
    summary = CalmWorld(clock="real", rate=0, duration_s=3).summary()
    assert (summary["tasks"], summary["ended"], summary["span_s"]) == (0, "complete", pytest.approx(3))


@pytest.mark.parametrize("fault", ["pause", "crash"])
def test_a_run_that_was_held_up_past_its_end_ends_when_it_goes_on(fault):
    world = CalmWorld(clock="real", rate=10, duration_s=3)
    if fault == "pause":
        world.at(2.5, world.send, fault_sim.USER, [Control("a", paused=True)])
        world.at(9, world.send, fault_sim.USER, [Control("b", paused=False)])
    else:
        world.at(2.5, world.crash, fault_sim.TASK)
        world.at(9, world.start, fault_sim.TASK)
    world.run_until(lambda: world.now > 9, "going on")
    summary = world.summary()
    assert summary["ended"] == "complete" and 5 < summary["tasks"] < 30


def test_a_warning_names_the_key_that_ended_the_run():
    with pytest.warns(toof.ToofWarning, match="never happened.*raise `duration_s`"):
        toof.simulate({"events": [{"at": 9, "rate": 1}]}, duration_s=1)
