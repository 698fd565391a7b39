"""The parts of the built-in policies, against their definitions worked out by hand or the slow way."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm as gaussian

import toof
from rig.policies import context
from toof_task.policies import fastest
from toof_task.policies.adaptive import norm
from toof_task.policies.adaptive.beliefs import Beliefs, Moments, Own
from toof_task.policies.fastest.estimates import Estimate, RealCycles
from toof_task.policies.fastest.forecast import Forecaster
from toof_task.policies.fastest.node_model import NodeModel, NodeSnapshot, SentTask, Sizes
from toof_task.policies.fastest.shared_bandwidth import SharedBandwidth
from toof_task.policies.fastest.spreading import shares
from toof_task.policies.loading.building import BUILT_IN
from toof_task.policies.loading.guarded import _takes_context
from toof_task.policies.parts.crowd import ArrivalRate
from toof_task.policies.parts.failure_cost import FailureCost

DROPPED = "past its deadline"


def ended(node="a", response_s=0.1, outcome="done", now_s=0, **keys):
    return toof.Outcome(now_s, 1, node, outcome, response_s, 1e8, 1, **keys)


def far(policy, node, delay_s):
    """It learns of a round trip to the node."""
    policy.observe(ended(node, 0.1 + delay_s, wait_s=0, service_s=0.1))


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_restored_policy_goes_on_exactly(name):
    def play(policy, tasks):
        rows = []
        for task in tasks:
            rng = np.random.default_rng(task)
            x = rng.uniform(-0.4, 0.4, (3, 5))
            facts = {"queue_length": rng.integers(3, size=3), "size_kb": rng.uniform(1, 30), "refresh_s": 1}
            known = context(3, now_s=task, task=task, devices=9, **facts)
            row = policy.choose(["a", "b", "local"], x, *[known] * _takes_context(policy.choose))
            rows.append(row)
            node = ["a", "b", "local"][row]
            policy.learn(node, x[row], rng.random() < 0.5)
            if hasattr(policy, "observe"):
                policy.observe(ended(node, rng.uniform(0.1, 1), now_s=task, wait_s=0, service_s=0.1))
        return rows

    first, second = toof.make_policy(name, seed=3), toof.make_policy(name, seed=3)
    play(first, range(30))
    second.restore(json.loads(json.dumps(first.state())))
    assert play(first, range(30, 70)) == play(second, range(30, 70))
    assert json.dumps(first.state()) == json.dumps(second.state())


def test_linucb_is_ridge_regression_on_shared_and_own_weights():
    rng, policy = np.random.default_rng(0), toof.make_policy("linucb", alpha=3, shared_l2=2, own_l2=5, forget=0.1)

    def wide(node, x):
        return np.concatenate([x, np.kron(np.eye(3)[node], x)])

    squares, products = np.zeros((8, 8)), np.zeros(8)
    for _ in range(12):
        node, x, y = rng.integers(2), rng.normal(size=2), rng.choice([-1, 1])
        policy.learn("abc"[node], x, y)
        squares, products = 0.9 * squares + np.outer(wide(node, x), wide(node, x)), 0.9 * products + y * wide(node, x)
    cov = np.linalg.inv(squares + np.diag([2] * 2 + [5] * 6))
    weights = cov @ products
    assert policy.weights("b") == pytest.approx(2 * (weights[:2] + weights[4:6]))
    for table in rng.normal(size=(9, 3, 2)):  # The third node is new.
        rows = np.array([wide(node, x) for node, x in enumerate(table)])
        estimate, bonus = rows @ weights, 3 * np.sqrt(np.diag(rows @ cov @ rows.T))
        assert policy.choose(list("abc"), table) == (estimate + bonus).argmax()
        assert np.array(policy.scores) == pytest.approx(np.array([estimate, bonus]))


@pytest.mark.parametrize(("bits", "tau"), [(0, math.log(2 * 2 * 4 / 0.1)), (9, math.log(2 * 7 * 81 / 0.1))])
def test_the_theorys_gamma_is_that_of_proposition_1(bits, tau):
    policy, beta = toof.make_policy("toof", gamma="theory", delta=0.1), 1 / (2 + 2 * math.e)
    for _ in range(bits):
        policy.learn("a", np.ones(2), True)
    assert policy.gamma(3.0) == pytest.approx(8 + (8 / beta + 16 / 3) * tau + 2 / beta * 3 + 1)
    with pytest.raises(toof.InputError, match="delta"):
        toof.make_policy("toof", delta=1.5)


def test_a_belief_that_drifts_and_may_have_jumped_has_the_mixtures_moments():
    beliefs = Beliefs(np.zeros(1), np.array([0.1]), 2.0, 1)
    own = Own(np.full((1, 1, 1), 3.0), np.zeros((1, 1, 1, 1)), np.full((1, 1, 1, 1), 0.5))
    blended = beliefs.blend(own, age=np.array([5.0]), share=np.array([[0.75]]))
    kept = math.exp(-0.5)
    mean, variance = 3 * kept, 0.5 * kept**2 + 2 * (1 - kept**2)
    assert blended.mean.item() == pytest.approx(0.75 * mean)
    assert blended.cov.item() == pytest.approx(0.75 * (variance + mean**2) + 0.25 * 2 - (0.75 * mean) ** 2)


def test_a_first_bit_has_the_chance_that_the_prior_gives_it():
    beliefs = Beliefs(np.zeros(1), np.zeros(1), 4.0, 1)
    evidence = beliefs.observe(Own(np.ones((1, 1)), np.zeros((1, 1, 1)), np.full((1, 1, 1), 4.0)), np.ones(1), 1)
    exact = gaussian(1, 2).expect(lambda w: 1 / (1 + math.exp(-max(w, -50))))
    assert evidence.chance.item() == pytest.approx(exact, abs=0.01)


def test_no_bit_is_taken_for_more_than_certain():
    beliefs = Beliefs(np.zeros(1), np.zeros(1), 1.0, 1)
    sure = Own(np.full((1, 1), 1e3), np.zeros((1, 1, 1)), np.zeros((1, 1, 1)))
    assert [beliefs.observe(sure, np.ones(1), y).chance.item() for y in (1, -1)] == [1, 1e-9]


def test_the_length_of_the_weights_counts_by_how_much_likelier_the_bits_have_made_it():
    # One weight, N(1.5, 0.25), whose prior was N(0, 3). Its square has the mean m² + v and the variance 4m²v + 2v².
    noise, mean, variance = (0.1 * 4) ** 2, 1.5**2 + 0.25, 4 * 1.5**2 * 0.25 + 2 * 0.25**2
    ratio = gaussian.pdf(4, mean, math.sqrt(variance + noise)) / gaussian.pdf(4, 3, math.sqrt(2 * 3**2 + noise))
    trust, gain = 1 / (1 + ratio**-0.4), 2 * 1.5 * 0.25 / (variance + noise)
    shift, cut = gain * (4 - mean), gain * 2 * 1.5 * 0.25
    cov = np.full((1, 1, 1), 0.25)
    found = norm.predict(Moments(np.full((1, 1), 1.5), cov, cov), np.ones((1, 1)), 2, 3)
    assert np.ravel(found) == pytest.approx([1.5 + trust * shift, 0.25 - trust * cut + trust * (1 - trust) * shift**2])


def test_adaptives_bonus_does_not_depend_on_how_many_nodes_are_on_offer():
    bonuses = []
    for nodes in ("a", "abcd"):
        policy = toof.make_policy("adaptive")
        policy.choose(list(nodes), np.full((len(nodes), 2), 0.5))
        bonuses.append(policy.scores[1][0])
    assert bonuses[0] == pytest.approx(bonuses[1])


def test_adaptives_models_share_all_the_credit():
    policy = toof.make_policy("adaptive")
    policy.learn("a", np.ones(2), True)
    assert sum(policy.state()["credit"]) == pytest.approx(1)


def test_discounted_ucb_counts_tasks_in_flight_as_tries_and_scales_its_bonus_by_the_best():
    def choice(slower, **keys):
        policy = toof.make_policy("discounted-ucb", gamma=1, c=0.5)
        for node, response_s in [("a", 0.1)] * 9 + [("b", 0.1 * slower)]:
            policy.observe(ended(node, response_s))
        return policy.choose(["a", "b", "c"], None, context(3, **keys))

    # In units of a's mean, the bonuses are 0.5·√(ln 11 ÷ 9) = 0.258 and 0.774, or with three in flight 0.387.
    assert [choice(slower, in_flight=[0, 0, 1]) for slower in (1.51, 1.52)] == [1, 0]
    assert [choice(slower, in_flight=[0, 3, 1]) for slower in (1.12, 1.13)] == [1, 0]
    assert choice(1) == 2  # An untried node goes first, with one task.


def test_a_setback_costs_three_usual_responses_and_a_drop_at_least_one():
    failure_cost = FailureCost()
    assert failure_cost.cost_s(ended("a", 0.5, "failed", cause=DROPPED)) == 0.5
    for response_s in (2, 4):  # The second counts for a twentieth.
        failure_cost.cost_s(ended("a", response_s))
    assert failure_cost.cost_s(ended("a", 0, "withdrawn")) == pytest.approx(6.3)
    assert [failure_cost.cost_s(ended("a", each, "failed", cause=DROPPED)) for each in (1, 5)] == pytest.approx(
        [2.1, 5]
    )


def test_a_pace_is_the_mean_gap_and_a_pause_counts_as_eight():
    pace = ArrivalRate()
    for now_s in (7, 8, 11, 12, 15, 16, 19, 20, 23):
        pace.note_task(now_s)
    assert pace.rate == pytest.approx(1 / 2)
    pace.note_task(1000)
    assert 1 / pace.rate == pytest.approx((8 * 2 + 16) / 9, abs=0.001)


def test_a_bad_estimate_fades_as_slowly_as_it_had_held():
    estimate = Estimate(1)
    for now in (100, 300):
        estimate.add(5, now)
    assert estimate.optimistic(1, now=500) == pytest.approx(1 + 4 / math.e)


def test_shared_air_is_the_mean_stretch_and_fades():
    uplinks = SharedBandwidth()
    for seconds in (2, 6):
        uplinks.learn(ended(transfer_s=seconds), promised_s=1, now=10)
    assert (uplinks.stretch_at(10), uplinks.stretch_at(40)) == pytest.approx((4, 1 + 3 / math.e))


@pytest.mark.parametrize(("rate", "unseen_s"), [(30, 0.02), (12, 0.3), (15, 20), (1000, 1)])
def test_shares_bring_the_helpers_to_one_level(rate, unseen_s):
    idle_s, work_s, each_s = np.array([0.3, 0.32, 0.5]), np.array([0.02, 0, 0.1]), np.array([0.1, 0.2, 0.05])

    def taken(level_s):
        spare_s = np.maximum(0, level_s - idle_s)
        load = 1 - np.sqrt(each_s / (each_s + spare_s))
        return np.maximum(0, np.maximum(spare_s / 2, load * unseen_s) - work_s) / each_s

    unseen = min(rate, 35) * unseen_s
    exact = taken(brentq(lambda level_s: taken(level_s).sum() - unseen, 0, 100))
    found = shares(idle_s=idle_s, work_s=work_s, each_s=each_s, rate=rate, unseen_s=unseen_s)
    assert found == pytest.approx(exact, abs=0.02 * unseen)
    assert shares(idle_s=idle_s, work_s=work_s, each_s=each_s, rate=rate, unseen_s=0) == [0, 1, 0]


def seen(queue_length=0, cores=1, in_flight=0, queue_age_s=0):
    """At 10 s, and at 1 GHz."""
    return NodeSnapshot(10, queue_length, 1e9, cores, in_flight, 0, 0, False, queue_age_s)


def at_a_distance(delay_s, **keys):
    return NodeModel(delay_s=Estimate(delay_s), **keys)


def test_a_status_holds_our_tasks_that_left_a_round_trip_before_it_was_read():
    model = at_a_distance(1, sent=[SentTask(n, sent_s, 1, 0, 0) for n, sent_s in enumerate((6.5, 7.5, 9.5))])
    assert [model.others(seen(5, queue_age_s=age_s)) for age_s in (0, 2)] == [3, 4]


def test_an_old_status_gives_way_to_the_usual_work():
    sizes, fresh = Sizes(mean=1e9, left=2e9), math.exp(-0.25)
    # It shows 3 s of work. The usual 1 s moves a hundredth of the way there.
    assert at_a_distance(0.5, usual_cycles=1e9).wait_s(seen(2), sizes) == pytest.approx(3 * fresh + 1.02 * (1 - fresh))
    assert at_a_distance(0.5, usual_cycles=1e9).wait_s(seen(0), sizes) == pytest.approx(0.99 * (1 - fresh))
    assert at_a_distance(0, usual_cycles=1e9).wait_s(seen(0), sizes) == 0
    assert at_a_distance(0.5, usual_cycles=1e9).wait_s(seen(1, cores=2), sizes) == 0


def test_our_task_at_an_idle_node_starts_as_it_lands():
    model = at_a_distance(1)
    model.send(SentTask(1, 8, 4e9, 0, ahead=0), seen())
    # It runs from 9 s to 13 s, and the next would land at 11 s.
    assert model.wait_s(seen(1, in_flight=1), Sizes(1e9, 1e9)) == pytest.approx(2)


def test_a_modelled_node_is_hoped_to_be_as_fast_as_it_says_and_real_work_to_be_instant():
    assert [NodeModel().optimistic(0, real_work=real)[0] for real in (False, True)] == [1, 0]
    unheard_of = NodeModel(*(Estimate(5) for _ in range(4)))
    assert unheard_of.optimistic(0, real_work=False) == (1, 1, 0, 0)


def test_a_forecast_on_shared_air_lies_between_the_cell_and_all_cells():
    model = NodeModel()
    model.sending.add(9, 0)
    node = replace(seen(cores=2), transfer_s=0.1)
    (expected,), _ = Forecaster(context(1), Sizes(1e9, 1e9), 0, 0, stretch=4).forecast([model], [node])
    assert (expected.sending_s, expected.each_s) == pytest.approx((0.6, 0.5))


def test_fastest_shows_its_forecast_in_ms_and_goes_by_the_time_that_is_left():
    policy, facts = toof.make_policy("fastest"), {"cpu_ghz": [2, 0.5], "transfer_s": [0.01, 0], "uplink": "queued"}
    facts |= {"deadline_s": 0.1, "late": "drop"}
    assert policy.choose(["a", "local"], None, context(**facts)) == 0
    assert policy.scores[0] == pytest.approx([60, 200])
    assert policy.choose(["a", "local"], None, context(waited_s=0.05, **facts)) == 1


def test_fastest_takes_a_refusal_for_three_usual_latencies():
    policy = toof.make_policy("fastest")
    policy.choose(["a"], None, context(1))
    policy.observe(ended("a", 0, "withdrawn"))
    policy.choose(["a"], None, context(1))
    assert policy.scores[0] == pytest.approx([100 + 300])


def test_alone_fastest_keeps_a_near_node_free_where_most_are_far():
    policy = toof.make_policy("fastest")
    for node in "bc":
        far(policy, node, 0.07)
    # A wait of 50 ms at a would beat a round trip of 70 ms, but counts twice.
    assert policy.choose(list("abc"), None, context(3, queue_length=[1, 0, 0])) == 1
    assert policy.scores[0] == pytest.approx([150, 170, 170])


@pytest.mark.parametrize(("uplink", "devices", "stretch"), [("shared", 2, 4), ("shared", 1, 1), ("queued", 2, 1)])
def test_only_devices_that_share_the_air_learn_of_it(uplink, devices, stretch):
    policy, known = toof.make_policy("fastest"), context(1, transfer_s=0.1, uplink=uplink, devices=devices)
    policy.choose(["a"], None, known)
    policy.observe(ended("a", 0.5, wait_s=0, service_s=0.1, transfer_s=0.4))
    policy.choose(["untried"], None, known)
    assert policy.scores[0] == pytest.approx([100 + 100 * stretch], rel=0.01)


def test_in_a_crowd_fastest_spreads_by_all_that_a_task_costs(monkeypatch):
    asked = {}
    monkeypatch.setattr(fastest, "shares", lambda **keys: asked.update(keys) or shares(**keys))
    policy = toof.make_policy("fastest")
    far(policy, "a", 0.03)
    facts = {"transfer_s": [0.2, 0.04], "queue_length": [0, 3], "refresh_s": 0.5, "radio_wait_s": 0.01}
    policy.choose(["a", "b"], None, context(now_s=2, devices=11, uplink="shared", **facts))
    assert asked["idle_s"] == pytest.approx([0.02 + 0.2 + 0.03 + 0.1, 0.02 + 0.04 + 0.1], abs=1e-4)
    assert asked["work_s"] == pytest.approx([0, 0.3])
    assert asked["each_s"] == pytest.approx([0.2, 0.1])  # The air or the core, whichever is slower.
    assert (asked["rate"], asked["unseen_s"]) == pytest.approx((5, 0.5 + 0.03 + 0.01 + 0.2), abs=1e-4)


def test_scd_spreads_the_tasks_of_a_round_trip():
    def choices(delay_s):
        policies = [toof.make_policy("scd", seed=seed) for seed in range(20)]
        for policy in policies:
            for node in "ab":
                far(policy, node, delay_s)
        return {each.choose(["a", "b"], None, context(now_s=1, devices=10, queue_length=[0, 1])) for each in policies}

    assert (choices(0), choices(2)) == ({0}, {0, 1})


@pytest.mark.parametrize(("fixed", "each"), [(400, 0), (0, 3), (100, 2)])
def test_the_cycles_of_real_work_are_a_line_through_its_tasks(fixed, each):
    line = RealCycles()
    line.add(10, fixed + 10 * each)
    assert line.of(5) <= fixed + 5 * each and line.of(500) <= fixed + 500 * each  # So those get tried.
    for guess in (500, 10, 80):
        line.add(guess, fixed + guess * each)
    assert [line.of(guess) for guess in (1, 2000)] == pytest.approx([fixed + each, fixed + 2000 * each])
