"""Whole nodes on a fake clock: what transfers take, when they are given up, and what older helpers are sent."""

from dataclasses import replace

import pytest

import fault_sim
from rig.calm_world import CalmWorld
from rig.fault_checks import WITNESS, Witness
from toof_helper.protocol import payloads
from toof_shared.protocol.entries import TaskEnd
from toof_shared.protocol.messages import Offer, Status, Submit, UploadAck
from toof_task.policies.context import round_trip_s

PAYLOAD = bytes(400_000)


class OneTask(CalmWorld):
    """It takes 8 s to run. `alter` may change or drop each message."""

    def __init__(self, alter, **keys):
        nodes = {"helper-2": {"capacity": 0}, "local": {"capacity": 0}}
        super().__init__(clock="real", rate=0, defaults={"cpu_ghz": 1, "load": 0}, nodes=nodes, **keys)
        self.alter, self.offers = alter, []
        self.at(4, self.send, fault_sim.USER, [Submit("t", size_kb=1, complexity=1e6, payload=PAYLOAD)])
        self.run_until(self.ends, "outcome")

    def ends(self):
        return [entry for entry in self.journal.everything if isinstance(entry, TaskEnd)]

    def send(self, sender, messages):
        self.offers += [(self.now, len(each.payload)) for each in messages if isinstance(each, Offer)]
        super().send(sender, list(filter(None, (self.alter(self, each) for each in messages))))


def no_chunks(_world, message):
    return replace(message, takes_chunks=False) if isinstance(message, Status) else message


def test_the_record_and_the_policy_are_told_the_same_time_of_sending(monkeypatch):
    seen = []
    monkeypatch.setattr(Witness, "observe", lambda self, outcome: seen.append(outcome))
    world = OneTask(lambda _, each: each, policy=WITNESS)
    (end,), (outcome,) = world.ends(), seen
    world.run_until(lambda: world.record.db.execute("SELECT 1 FROM outcomes").fetchone(), "record")
    *measured_s, other_s = world.record.db.execute("SELECT transfer_s, download_s, other_s FROM outcomes").fetchone()
    assert min(end.upload_s, end.download_s) > 0.1  # The window opens over several round trips of 40 ms.
    assert [*measured_s, outcome.transfer_s, outcome.download_s] == pytest.approx([end.upload_s, end.download_s] * 2)
    assert (other_s, round_trip_s(outcome)) == pytest.approx((0.04, 0.04 + end.download_s))


def test_repeats_after_the_bit_have_no_payload():
    assert [size for _, size in OneTask(no_chunks).offers] == [len(PAYLOAD), 0, 0, 0, 0]


def test_a_lost_offer_is_repeated_after_the_time_of_a_slow_link():
    world = OneTask(lambda world, each: None if isinstance(each, Offer) and world.now < 5 else no_chunks(world, each))
    (first_s, _), (second_s, size) = world.offers[:2]
    assert (second_s - first_s, size) == (pytest.approx(5, abs=0.6), len(PAYLOAD))


def test_after_a_missed_status_a_repeat_has_the_payload_as_the_helper_may_have_dropped_its_queue():
    world = OneTask(
        lambda world, each: None if isinstance(each, Status) and 4.5 < world.now < 5.6 else no_chunks(world, each)
    )
    assert [size for _, size in world.offers].count(len(PAYLOAD)) == 2


def test_an_upload_that_is_never_acknowledged_is_taken_back():
    world = OneTask(lambda world, each: None if isinstance(each, UploadAck) and world.now < 15 else each)
    assert [each.reason for each in world.journal.everything if each.kind == "withdrawal"] == ["unanswered"]
    assert world.ends()[0].payload == fault_sim.answer_to(PAYLOAD)


def test_a_result_that_a_helper_has_no_room_to_hold_fails_its_task(monkeypatch):
    monkeypatch.setattr(payloads, "MAX_OPEN_PAYLOAD_BYTES", 1000)
    assert "of results were waiting for its link" in OneTask(lambda _, each: each).ends()[0].reason
