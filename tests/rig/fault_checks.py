"""What must hold of a `fault_sim.World` that has been played to its end."""

from functools import partial

import numpy as np
import pytest

from toof_monitor.record.recorder import Recorder
from toof_shared.model.measures import MEASURES
from toof_shared.protocol.entries import Arrival, Decision, LateEnergy, LearnedBit, TaskEnd, Upload, Withdrawal
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.open_task import OpenTask, observed
from toof_task.policies.base import REJECT, Policy

WITNESS = f"{__name__}:Witness"
NEED_WEIGHTS = ("mean_regret", "optimal_happy_rate", "random_happy_rate")  # A journal does not hold those.


class Witness(Policy):
    """Notes every outcome that it is told of, and rejects a few tasks."""

    def __init__(self):
        self.seen = []

    def choose(self, nodes, features, context):
        return REJECT if context.task % 13 == 0 else context.task % len(nodes)

    def observe(self, outcome):
        self.seen.append([outcome.task, outcome.node])

    def state(self):
        return self.seen

    def restore(self, state):
        self.seen = state


def check_sending(world, summary):
    """Whatever crashed, the figures are those of the whole journal, and no task outlived a deadline that drops."""
    entries = world.journal.everything
    (whole := Recorder("run", None, lambda *_: None)).apply(entries)
    expected = whole.summary()
    keys = [key for key in MEASURES if key not in NEED_WEIGHTS]
    for key in (*keys, "lost_by_cause"):
        assert summary[key] == pytest.approx(expected[key]), key
    keys.remove("own_lost_rate")  # Only the whole run has it.
    for group, figures in summary["devices"].items():
        for key in (*keys, "policy", "tasks"):
            assert figures[key] == pytest.approx(expected["devices"][group][key]), (group, key)
        assert (figures["radio_busy"] or 0) <= 1
    if world.scenario.workload.late == "drop":
        done_late = "SELECT task FROM outcomes JOIN arrivals USING (task) WHERE latency_s > deadline_s + 1e-6"
        assert not world.record.db.execute(done_late).fetchall()
    world.seen.update("upload cut short" for entry in entries if isinstance(entry, Upload) and not entry.sent)
    world.seen.update("late energy" for entry in entries if isinstance(entry, LateEnergy))


def check_downloads(world, core):
    """Whatever crashed, every result that came by radio took time, and in the end no receiver holds one."""
    by_radio = {}
    for entry in world.journal.everything:
        if isinstance(entry, Decision):
            by_radio[entry.task] = entry.by_radio
        elif isinstance(entry, TaskEnd) and entry.outcome == "done":
            assert entry.modelled_download_s or not (by_radio[entry.task] and entry.result_kb), "a result took no time"
        elif isinstance(entry, TaskEnd | Withdrawal) and entry.modelled_download_s and by_radio[entry.task]:
            world.seen["download cut short"] += 1
    downloads = core.dispatcher.downloads
    assert not (downloads.held or downloads.held_bytes or downloads.links.active), "a receiver has kept a result"
    assert not any(device.receiver.counts.total() for device in core.devices.values())


def check_stays(world):
    """Whatever crashed, a device that did not exist neither made a task nor sent one."""
    stays, leaves_s = world.journal.everything[0].stays, {}
    for entry in world.journal.everything:
        if isinstance(entry, Arrival) and entry.device in stays:
            from_s, leaves_s[entry.task] = stays[entry.device]
            assert from_s - 1e-6 <= entry.time_s < leaves_s[entry.task], f"{entry} has no device"
        elif isinstance(entry, Upload) and entry.task in leaves_s and entry.ended_s > entry.started_s:
            assert entry.ended_s <= leaves_s[entry.task], f"{entry} has no device"


def check_transfers(world, payloads, answer_to):
    """Whatever crashed, a helper's result is that of the whole payload, and in the end no one holds a transfer."""
    arrivals, nodes = {}, {}
    for entry in world.journal.everything:
        if isinstance(entry, Arrival):
            arrivals[entry.task] = entry
        elif isinstance(entry, Decision):
            nodes[entry.task] = entry.node
        elif isinstance(entry, TaskEnd) and entry.outcome == "done" and nodes[entry.task] != "local":
            assert entry.payload == answer_to(arrivals[entry.task].payload), f"task {entry.task} has a wrong result"
            world.seen.update(["done in chunks"] if entry.upload_s else [])
        elif isinstance(entry, TaskEnd | Withdrawal) and entry.upload_s:
            world.seen["transfer of an offer that came to nothing"] += 1
    assert not (payloads.large or payloads.downloads.held_bytes), "the task node has kept a transfer"
    assert all(sender.is_idle for sender in payloads.uploads.values()), "the task node has kept a transfer"
    helpers = [world.nodes[name].payloads for name in world.scenario.helper_names()]
    world.run_until(lambda: not any(h.uploads.held_bytes or h.downloads.held_bytes for h in helpers), "freed transfers")


def check_learning(world, survivors):
    """Whatever crashed, each policy is one that was taught each of its bits once, and only bits that were sent."""
    policies, offers, arrivals, out = DevicePolicies(world.scenario), {}, {}, {}

    def whose(offer):
        return arrivals[offer.task].device, offer.policy

    def fresh(offer):
        return policies.of(*whose(offer))

    for index, entry in enumerate(world.journal.everything):
        if isinstance(entry, Decision):
            offers[entry.task, entry.attempt] = entry
            assert entry.policy != ("all-remote" if entry.node == "local" else "all-local")
            if index not in world.replayed:
                asked = entry.nodes, partial(features_of, entry), lambda index=index: world.contexts[index]
                assert entry.nodes[fresh(entry).choose(*asked)] == entry.node
            out[entry.task] = OpenTask(arrivals[entry.task], index, decision=entry)
        elif isinstance(entry, Arrival):
            arrivals[entry.task] = entry
        elif isinstance(entry, TaskEnd | Withdrawal) and entry.task in out:
            task = out.pop(entry.task)
            if fresh(task.decision).observes:
                fresh(task.decision).observe(observed(task, entry))
        elif isinstance(entry, Upload):
            out[entry.task].upload = entry
        elif isinstance(entry, LearnedBit):
            offer = offers[entry.task, entry.attempt]
            out[entry.task].answered, out[entry.task].happy = True, entry.happy
            assert (entry.happy is not None) == world.scenario.has_bits
            if world.scenario.has_bits:
                assert offer.node == "local" or (entry.task, entry.attempt, entry.happy) in world.bits_sent
                fresh(offer).learn(offer.node, features_of(offer)[offer.nodes.index(offer.node)], entry.happy)
    for key in set(map(whose, offers.values())):
        survivor = survivors.of(*key).inner
        assert survivor.state() == policies.of(*key).inner.state(), f"{key} has not learned what it was taught"
        if key[1] == WITNESS:
            own = sorted([offer.task, offer.node] for offer in offers.values() if whose(offer) == key)
            assert sorted(survivor.seen) == own, "an offer was not observed just once"


def features_of(decision):
    return np.frombuffer(decision.features).reshape(len(decision.nodes), -1).copy()
