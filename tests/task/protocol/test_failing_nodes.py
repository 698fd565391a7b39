"""Nodes whose work fails at once, and what a user's own task is told, on a task core that is fed by hand."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from rig.cores import begun, status
from toof_monitor.record.recorder import Recorder
from toof_shared.protocol.entries import Start
from toof_shared.protocol.messages import Result, Submit
from toof_task.policies.loading.building import BUILT_IN
from toof_task.protocol.outliers import OutlierDetector


class Boxes:
    """One task at a time. A box takes 20 ms, or fails in 1 ms."""

    def __init__(self, names, broken, **keys):
        self.core, _ = begun(rate=0, nodes={name: {} for name in names}, **keys)
        self.names, self.broken, self.now, self.failed = list(names), set(broken), 0.0, Counter()
        self.takes_s = dict.fromkeys(names, 0.02)

    def submit(self, size_kb=1, **keys):
        core = self.core
        self.now += 0.1
        for name in self.names:
            core.receive(replace(status(round(1000 * self.now), node=name), link_mbps=1.5), self.now)
        core.advance(self.now)
        assert not core.submit(Submit(f"t{core.ledger.tasks}", size_kb, 1000, b"", **keys), self.now)
        offer = core.decide(core.question())
        error = "no model\nhere" * (offer.node in self.broken)
        end_s = self.now + (0.001 if error else self.takes_s[offer.node])
        times_s = self.now, self.now, end_s
        core.receive(Result(offer.node, "r", offer.task, 1, *times_s, True, size_kb / 187.5, error), end_s)
        self.failed[offer.node] += bool(error)
        return offer.node

    def summary(self):
        recorder = Recorder("r", None, lambda *_: None)
        recorder.apply([Start(0, self.core.scenario.resolved(), "", 0), *self.core.entries])
        return recorder.summary()


@pytest.mark.parametrize("policy", [name for name in BUILT_IN if name != "all-local"])
@pytest.mark.parametrize("broken", "ab")
def test_no_policy_loses_more_than_five_tasks_to_a_broken_box(policy, broken):
    boxes = Boxes("abc", broken, policy=policy)
    for _ in range(120):
        boxes.submit()
    assert boxes.failed[broken] <= 5
    warnings = boxes.summary()["warnings"]
    assert list(warnings) == [f"nodes.{broken}.handler"] * bool(boxes.failed[broken])
    assert all(text.endswith("its last error: no model here") for text in warnings.values())


def test_one_bad_task_is_logged_but_is_no_warning_once_its_box_has_done_another():
    boxes = Boxes("a", "")
    for broken in ("a", "", "a"):
        boxes.broken = broken
        boxes.submit()
    assert (boxes.summary()["warnings"], [*boxes.core.warnings.values()]) == ({}, ["a failed a task: no model here"])


@pytest.mark.parametrize("policy", ["fastest", "c3", "peak-ewma", "discounted-ucb"])
@pytest.mark.parametrize("after", [0, 50])
def test_no_policy_learns_a_failure_as_a_quick_answer(policy, after, monkeypatch):
    monkeypatch.setattr(OutlierDetector, "failed", lambda *_: "")
    boxes = Boxes("abc", "", policy=policy)
    first = [boxes.submit() for _ in range(after)]
    boxes.broken = {max("abc", key=first.count)}
    for _ in range(120):
        boxes.submit()
    assert boxes.failed.total() < 120 / 3 / 2  # Half of what a blind choice would lose.


def test_a_box_is_set_aside_for_longer_each_time_and_is_named_with_its_error():
    boxes, tried_s = Boxes("ab", "a", policy="shortest-queue"), []
    while boxes.now < 200:
        if boxes.submit() == "a":
            tried_s.append(boxes.now)
    gaps_s = [later - earlier for earlier, later in pairwise(tried_s) if later - earlier > 1]
    assert (len(tried_s), gaps_s) == (20, pytest.approx([30, 60, 90], abs=0.11))
    told = "a failed 5 tasks in a row by 182 s, and was set aside for 120 s; its last error: no model here"
    assert [*boxes.summary()["warnings"].values()] == [boxes.core.warnings["failing a"]] == [told]


def test_a_box_that_has_recovered_gets_work_and_starts_afresh():
    outliers = OutlierDetector(lambda: "ab")
    for now in (0, 100):
        assert [bool(outliers.failed("a", "", now)) for _ in range(5)] == [False] * 4 + [True]
        assert (outliers.ejected(), outliers.next_return_s()) == (["a"], now + 30)
        outliers.end_ejections(now + 30)
        for _ in range(3):
            outliers.succeeded("a")
            assert not any(outliers.failed("a", "", now) for _ in range(4))
        outliers.succeeded("a")
        assert outliers.ejected() == []


@pytest.mark.parametrize(("names", "most"), [("a", 0), ("ab", 1), ("abc", 1), ("abcd", 2)])
def test_no_more_than_half_are_set_aside(names, most):
    boxes = Boxes(names, names, policy="round-robin")
    for _ in range(60):
        boxes.submit()
    assert len(boxes.core.devices["device-1"].outliers.ejected()) == most
    assert boxes.core.warnings.keys() >= {f"failing {name}" for name in names}


def test_one_that_is_set_aside_gets_work_once_the_others_have_gone():
    boxes = Boxes("ab", "a", policy="round-robin")
    assert [boxes.submit() for _ in range(20)][-5:] == ["b"] * 5
    boxes.names.remove("b")
    boxes.core.lose("b", "left")
    assert boxes.submit() == "a"


@pytest.mark.parametrize("late", ["finish", "drop"])
def test_a_users_own_task_has_the_latency_that_really_passed(late):
    boxes = Boxes("a", "", workload={"late": late}, features={"size_kb": [0, 1000]})
    for _ in range(250):
        boxes.submit(800, deadline_s=1)  # The model would send it in 4.3 s.
    summary = boxes.summary()
    assert (summary["mean_latency_s"], summary["on_time_rate"]) == (pytest.approx(0.02), 1)
    assert (summary["mean_transfer_s"], summary["warnings"]) == (0, {})


@pytest.mark.parametrize("sizes_kb", [(0.01, 0.01), (800, 800), (1, 10), (1, 1000)])
@pytest.mark.parametrize("quick", "abc")
def test_fastest_finds_the_quick_box_whatever_the_sizes_suggest(quick, sizes_kb):
    boxes = Boxes("abc", "", policy="fastest")
    boxes.takes_s = dict.fromkeys("abc", 0.06) | {quick: 0.015}
    chosen = [boxes.submit(size_kb) for size_kb in np.random.default_rng(0).uniform(*sizes_kb, 100)]
    assert chosen.count(quick) >= 75
