"""TOOF against published vectors, and against the paper's update solved the slow way."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import minimize

import toof
from rig import ROOT
from rig.policies import BETA


def test_matches_the_vectors():
    vectors = json.loads((ROOT / "tests/data/toof-vectors.json").read_text())
    policy, nodes = toof.make_policy("toof", seed=0, radius=1.0), vectors["nodes"]
    assert len(vectors["steps"]) > 50
    for step in vectors["steps"]:
        features = np.array(step["features"])
        row = policy.choose(nodes, features)
        assert row == step["chosen"]
        policy.learn(nodes[row], features[row], happy=step["happy"])
        assert policy.weights(nodes[row]) == pytest.approx(step["weights_after"], abs=1e-6)


def solve_update(w, z, x, y, radius):
    gradient = -y * x / (1 + math.exp(y * w @ x))
    return minimize(
        lambda v: (v - w) @ z @ (v - w) / 2 + (v - w) @ gradient,
        w,
        jac=lambda v: z @ (v - w) + gradient,
        constraints={"type": "ineq", "fun": lambda v: radius**2 - v @ v, "jac": lambda v: -2 * v},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    ).x


@pytest.mark.parametrize(("width", "radius"), [(2, 0.3), (5, 1.0), (9, 0.5)])
def test_update_matches_a_constrained_solver(width, radius):
    rng = np.random.default_rng(width)
    policy, z, w = toof.make_policy("toof", radius=radius), np.eye(width), np.zeros(width)
    unlike_rescaling = 0
    for _ in range(150):
        x = rng.normal(size=width) * np.geomspace(3, 0.1, width)  # Uneven, so that the Z norm is far from round.
        y = 1 if rng.random() < 1 / (1 + math.exp(-3 * x.sum())) else -1
        expected = solve_update(w, z, x, y, radius)
        free = w + np.linalg.solve(z, y * x / (1 + math.exp(y * w @ x)))
        unlike_rescaling += np.abs(free * min(1, radius / np.linalg.norm(free)) - expected).max() > 1e-3
        policy.learn("a", x, happy=y > 0)
        w, z = policy.weights("a"), z + BETA / 2 * np.outer(x, x)
        assert w == pytest.approx(expected, abs=1e-6)
    assert unlike_rescaling > 10


def test_a_late_joiner_is_tried_first():
    policy, x = toof.make_policy("toof"), np.full((3, 2), 0.5)
    for node in "ab":
        policy.learn(node, x[0], happy=True)
    assert policy.choose(["a", "b"], x[:2]) == 0
    assert policy.choose(["a", "b", "c"], x) == 2


def test_greedy_has_no_bonus_and_steps_that_never_shrink():
    policy, x = toof.make_policy("greedy", radius=100), np.array([1.0, 0.0])
    w = 0.0
    for _ in range(5):
        policy.learn("a", x, happy=True)
        w += 1 / (1 + math.exp(w))
    policy.choose(["a"], x[np.newaxis])
    assert policy.weights("a") == pytest.approx([w, 0])
    assert policy.scores[1] == [0]


def test_baselines():
    x = np.zeros((3, 5))
    x[:, 2] = 0.3, 0.1, 0.1
    nodes, robin = list("abc"), toof.make_policy("round-robin")
    assert [robin.choose(nodes, x) for _ in range(7)] == [0, 1, 2, 0, 1, 2, 0]
    assert toof.make_policy("shortest-queue").choose(nodes, x) == 1
    x[:, 3] = 0.4, 0.1, 0.2
    assert toof.make_policy("shortest-queue").choose(nodes, x) == 2
    first, again, other = (toof.make_policy("random", seed=seed) for seed in (1, 1, 2))
    picks = [[policy.choose(nodes, x) for _ in range(900)] for policy in (first, again, other)]
    assert picks[0] == picks[1] != picks[2]
    assert np.bincount(picks[0]) == pytest.approx([300] * 3, abs=60)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("tof", {}, "did you mean 'toof'"),
        ("toof", {"c": -1}, "c: expected a number from 0 up"),
        ("toof", {"radius": 0}, "radius: expected a number above 0"),
        ("greedy", {"c": 1}, "has no option 'c'"),
        ("optimal", {}, "only `simulate` and `compare`"),
    ],
)
def test_bad_policies_are_explained(name, options, message):
    with pytest.raises(toof.InputError, match=message):
        toof.make_policy(name, **options)


def test_bad_features_teach_nothing():
    policy = toof.make_policy("toof")
    policy.learn("a", [0.5, 0.5], happy=True)
    for features in ([math.nan, 0], [1, 2, 3]):
        with pytest.raises(toof.InputError, match="features"):
            policy.learn("a", features, happy=True)
    assert policy.weights("a") == pytest.approx([0.25, 0.25])
