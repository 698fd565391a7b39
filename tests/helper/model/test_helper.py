"""A helper's core, against theory."""

import math

import numpy as np
import pytest

from rig.cores import helper, offer, only
from toof_shared.protocol.messages import Bit, Result, Status


@pytest.mark.parametrize(("own", "offloaded"), [(0.0, 0.6), (0.4, 0.3)])
def test_mean_wait_is_pollaczek_khinchine(own, offloaded):
    core, rng, count = helper(load=own, capacity=10_000), np.random.default_rng(0), 60_000
    mean_s = 8 * 1100 * 8e-6
    square_s = (8**2 + 14**2 / 12) * (1100**2 + 1800**2 / 12) * 8e-6**2
    times = np.cumsum(rng.exponential(mean_s / offloaded, count))
    tasks = zip(times.tolist(), rng.uniform(1, 15, count).tolist(), rng.uniform(200, 2000, count).tolist(), strict=True)
    results = [r for n, (now, *task) in enumerate(tasks) for r in only(Result, core.take(offer(n, *task), now))]
    load = own + offloaded
    waits = np.array([result.started_s - result.queued_s for result in results][:59_000])
    error = waits.reshape(20, -1).mean(axis=1).std(ddof=1) / math.sqrt(20)  # Batch means: waits are correlated.
    expected = load / mean_s * square_s / (2 * (1 - load))
    assert error < 0.04 * expected
    assert waits.mean() == pytest.approx(expected, abs=4 * error)
    assert [result.task for result in results] == list(range(len(results)))


@pytest.mark.parametrize(("size_kb", "complexity"), [(1, 200), (8, 1100), (15, 2000)])
def test_bits_follow_the_logit(size_kb, complexity):
    weights, count = [-2, -1, -1, 1, 2], 8000
    core = helper(weights=weights)
    x = np.array([(size_kb - 8) / 7, (complexity - 1100) / 900, -1, -1, 0]) / math.sqrt(5)
    p = 1 / (1 + math.exp(-x @ weights))
    bits = [only(Bit, core.take(offer(n, size_kb, complexity), n))[0].happy for n in range(count)]
    assert np.mean(bits) == pytest.approx(p, abs=4 * math.sqrt(p * (1 - p) / count))


def test_a_full_node_refuses_and_that_is_no_bit():
    core = helper(capacity=2)
    bits = [only(Bit, core.take(offer(n), 0))[0] for n in range(3)]
    assert [(bit.happy is None, bit.room) for bit in bits] == [(False, 1), (False, 0), (True, 0)]
    assert core.status().queue_length == 2


def test_a_repeated_offer_runs_once_and_is_answered_again():
    core = helper()
    assert core.take(offer(1), 0) == core.take(offer(1), 0.01)
    results = only(Result, core.tick(1))
    assert [result.finished_s for result in results] == [pytest.approx(0.08)]
    assert core.take(offer(1), 2) == results


@pytest.mark.parametrize(("later_s", "kind"), [(130, Result), (150, Bit)])
def test_a_result_is_kept_until_no_repeat_of_its_offer_can_come(later_s, kind):
    core = helper()
    core.take(offer(1), 0)
    core.take(offer(2), 1)
    core.take(offer(3), later_s - 1)
    core.tick(later_s)
    assert [type(answer) for answer in core.take(offer(1), later_s)] == [kind]


def test_drawn_weights_have_the_papers_signs_and_the_scenarios_norm():
    weights = helper(seed=3).server.preferences.weights
    assert np.sign(weights).tolist() == [-1, -1, -1, 1, 1]
    assert np.linalg.norm(weights) == pytest.approx(4)


def test_statuses_keep_to_their_rate_and_never_stop():
    def times(**node):
        core, now, sent = helper(**node), 0.0, []
        while now < 20:
            sent += [now] * len(only(Status, core.tick(now)))
            now = max(now, core.wake_at()) + 1e-9
        return np.array(sent)

    assert 24 * 20 < len(times(load=0.9, cpu_ghz=10, cqi={"walk": [1, 15]})) <= 25 * 20 + 4
    assert np.diff(times()) == pytest.approx(1)


def test_news_of_a_freed_place_does_not_wait_for_the_status_budget():
    core, now = helper(capacity=1, cpu_ghz=80), 0.0  # A task takes 1 ms, and the budget is a status in 40 ms.
    for task in range(50):
        assert only(Bit, core.take(offer(task), now))[0].room == 0
        freed_s = now + 0.001
        while not any(status.room for status in only(Status, core.tick(now))):
            now = core.wake_at()
        assert now == pytest.approx(freed_s)
