"""Whole nodes on a fake clock and a network with no faults, for what real processes cannot show without a free core."""

from dataclasses import replace

import pytest

import fault_sim
import toof
from rig.calm_world import CalmWorld
from toof_shared.protocol.messages import Inject, Slot, Step
from toof_shared.scenario.injection import Injection
from toof_task.policies.round_robin import RoundRobin


def test_on_the_real_clock_a_waiting_task_goes_when_the_place_is_known_free():
    workload = {"size_kb": 10, "complexity": 1000}  # 80 ms, and 20 ms each way on this network.
    nodes = {"helper-2": {"capacity": 0}, "local": {"capacity": 0}}
    defaults = {"cpu_ghz": 1, "cqi": 15, "load": 0, "capacity": 1}
    world = CalmWorld(clock="real", rate=1000, tasks=30, status_hz=1, defaults=defaults, nodes=nodes, workload=workload)
    assert world.summary()["span_s"] == pytest.approx(30 * 0.12, abs=0.01)


def test_many_devices_know_the_queues_however_statuses_are_paced():
    """Twelve tasks a second change a queue 24 times, and the helpers may send two statuses."""
    world = {"clock": "real", "devices": 20, "rate": 1.2, "tasks": 1200, "policy": "shortest-queue", "uplink": "free"}
    world |= {"workload": {"arrivals": "poisson", "size_kb": {"exponential": 8}, "complexity": 1000}}
    world |= {"defaults": {"cpu_ghz": 1, "cqi": 15, "load": 0, "capacity": 999}, "nodes": {"local": {"capacity": 0}}}
    paced, prompt = (CalmWorld(**world, status_hz=hz).summary() for hz in (2, 1000))
    assert paced["mean_wait_s"] == pytest.approx(prompt["mean_wait_s"], rel=0.02)
    assert "status_hz" not in paced["warnings"]


@pytest.mark.parametrize(
    ("status_hz", "refresh_s", "warns"), [(2, 0, True), (1000, 0, False), (2, 0.5, False)], ids=["old", "new", "meant"]
)
def test_statuses_that_are_too_old_for_the_background_load_are_warned_of(status_hz, refresh_s, warns):
    defaults, nodes = {"cpu_ghz": 2, "cqi": 15, "load": 0.7, "refresh_s": refresh_s}, {"local": {"capacity": 0}}
    world = CalmWorld(clock="real", rate=5, tasks=150, status_hz=status_hz, defaults=defaults, nodes=nodes)
    warning = world.summary()["warnings"].get("status_hz", "")
    assert ("raise `status_hz`, or set `refresh_s`" in warning) == warns


@pytest.mark.parametrize("clock", ["real", "lockstep"])
def test_a_pause_in_the_policy_takes_no_task_back(monkeypatch, clock):
    world, bits = CalmWorld(clock=clock, rate=10, tasks=40), []

    def learn(*_):
        bits.append(None)
        if len(bits) % 15 == 0:
            world.at(world.now, world.pause, fault_sim.TASK)
            world.at(world.now + 12, wake)

    def wake():
        world.paused[fault_sim.TASK].clear()  # The broker has hung up by then.
        world.wake(fault_sim.TASK)

    monkeypatch.setattr(RoundRobin, "learn", learn)
    summary = world.summary()
    assert (summary["withdrawn"], summary["outcomes"]) == ({}, {"done": 40})
    assert summary["reproducible"] == (clock == "lockstep")


def test_a_helper_that_does_not_say_when_it_needs_a_round_is_asked_every_slot():
    slots = []

    class Released(CalmWorld):
        def send(self, sender, messages):
            slots.extend(message.time_s for message in messages if isinstance(message, Slot))
            if sender == "helper-1":
                messages = [Step(m.node, m.boot, m.slot, m.said) if isinstance(m, Step) else m for m in messages]
            super().send(sender, messages)

    world = Released(clock="lockstep", rate=4, tasks=20, defaults={"cqi": 9, "load": 0})
    summary, simulated = world.summary(), toof.simulate(world.scenario.resolved())
    assert slots[:20] == [n / 4 for n in range(20)]
    for key in ("share", "happy_rate", "mean_latency_s"):
        assert summary[key] == pytest.approx(simulated[key])


def test_a_helper_that_asks_for_a_round_in_the_past_cannot_hold_the_run_still():
    class Stuck(CalmWorld):
        def send(self, sender, messages):
            super().send(sender, [replace(m, urgent_s=0) if isinstance(m, Step) else m for m in messages])

    assert Stuck(clock="lockstep", tasks=10).summary()["outcomes"] == {"done": 10}


@pytest.mark.parametrize("node", ["helper-1", "local"])
def test_a_lockstep_run_begins_to_repeat_offers_once_a_user_injects_a_loss(node):
    class Injected(CalmWorld):
        def send(self, sender, messages):
            super().send(sender, messages)
            if any(isinstance(m, Step) and m.slot.time_s >= 2 for m in messages):
                super().send(fault_sim.USER, [Inject(node, "loss", Injection(loss=1, duration_s=1))])

    summary = Injected(clock="lockstep", rate=4, tasks=40, defaults={"cqi": 9, "load": 0}).summary()
    assert (summary["outcomes"], summary["reproducible"]) == ({"done": 40}, False)
