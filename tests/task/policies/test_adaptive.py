"""`adaptive` on worlds of the tests' own, through the public API."""

import json

import numpy as np
import pytest

import toof
from rig.policies import RADIUS, play, world
from toof_task.policies.adaptive import norm
from toof_task.policies.adaptive.beliefs import Beliefs, Moments, Own


def cosine(a, b):
    return a @ b / np.linalg.norm(a) / np.linalg.norm(b)


def test_the_update_is_that_of_the_joint_gaussian():
    rng, nodes, width = np.random.default_rng(0), 3, 2
    beliefs = Beliefs(np.array([0.6]), np.zeros(1), 2.0, width)
    owns = [beliefs.blank() for _ in range(nodes)]
    mean, cov = np.zeros(nodes * width), 2.0 * np.kron(0.6 + 0.4 * np.eye(nodes), np.eye(width))
    for _ in range(60):
        node, x, y = rng.integers(nodes), rng.normal(size=width), rng.choice([-1, 1])
        beliefs.update(owns[node], beliefs.observe(owns[node], x, y), np.ones(1))
        wide = np.kron(np.eye(nodes)[node], x)
        flat = (1 + np.pi / 8 * wide @ cov @ wide) ** -0.5
        chance, step = 1 / (1 + np.exp(-y * flat * wide @ mean)), cov @ wide
        mean, cov = mean + step * y * flat * (1 - chance), cov - np.outer(step, step) * flat**2 * chance * (1 - chance)
    blended = beliefs.blend(Own(*map(np.array, zip(*owns, strict=True))), np.zeros(nodes), np.ones((nodes, 1)))
    assert blended.mean == pytest.approx(mean.reshape(nodes, width))
    assert blended.cov == pytest.approx(np.einsum("nknl->nkl", cov.reshape(nodes, width, nodes, width)))


@pytest.mark.parametrize(("length", "expected"), [(3.6, 3.9), (1.5, 1.5)])
def test_weights_are_taken_to_reach_the_radius_only_if_the_bits_allow_it(length, expected):
    along, cov = np.tile([1.0, 0, 0], (10, 1)), np.tile(0.15 * np.eye(3), (10, 1, 1))
    estimate, _ = norm.predict(Moments(length * along, cov, cov), along, RADIUS, 4.0)
    assert estimate == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(("width", "alike", "most"), [(1, 0, 1), (3, 0, 1), (8, 0, 1), (8, 0.8, 0.6)])
def test_beats_toof_for_any_width_and_sign(width, alike, most):
    totals = dict.fromkeys(("adaptive", "toof"), 0)
    for seed in range(4):
        for name in totals:
            rng = np.random.default_rng(seed)
            totals[name] += play(toof.make_policy(name, radius=RADIUS), world(rng, 8, width, alike), rng, 800)
    assert totals["adaptive"] < most * totals["toof"]


@pytest.mark.parametrize("alike", [0, 0.9])
def test_a_new_node_starts_informed_only_where_nodes_are_alike(alike):
    rng, policy = np.random.default_rng(1), toof.make_policy("adaptive", radius=RADIUS)
    weights = world(rng, 9, 5, alike)
    play(policy, weights[:8], rng, 1500)
    if alike:
        assert cosine(policy.weights("new"), weights[8]) > 0.9
    else:
        assert np.linalg.norm(policy.weights("new")) < 0.15 * RADIUS


def test_relearns_a_changed_node_and_keeps_the_others():
    rng, policy = np.random.default_rng(2), toof.make_policy("adaptive", radius=RADIUS)
    weights = world(rng, 5, 5, 0.8)
    play(policy, weights, rng, 3000)
    size = len(json.dumps(policy.state()))
    weights[0] *= -1
    play(policy, weights, rng, 600)
    assert min(cosine(policy.weights(f"n{row}"), weights[row]) for row in range(5)) > 0.8
    assert len(json.dumps(policy.state())) == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize("name", ["adaptive", "toof", "greedy"])
@pytest.mark.parametrize("tasks", [0, 200])
def test_a_restored_learner_goes_on_exactly(name, tasks):
    rng, (first, second) = np.random.default_rng(3), (toof.make_policy(name, radius=RADIUS) for _ in range(2))
    weights = world(rng, 5, 4, 0.5)
    if tasks:
        play(first, weights[:3], rng, tasks)
    second.restore(json.loads(json.dumps(first.state())))
    assert play(first, weights, np.random.default_rng(4), 200) == play(second, weights, np.random.default_rng(4), 200)
