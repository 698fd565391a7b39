"""`logistic-ucb`, `thompson` and `alto`, against their definitions and against SciPy and scikit-learn."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import toof
from rig.policies import context, play, world

PRIOR = {"shared_l2": 0.5, "own_l2": 2}
PRECISION = np.diag([0.5] * 2 + [2.0] * 6)


def wide(node, x):
    """The features of one model for all three nodes: the shared weights, and then each node's own."""
    return np.concatenate([x, np.kron(np.eye(3)[node], x)])


def laplace(samples):
    """For each bit in turn, the mode by a general optimiser, and the Hessian there."""
    mean, precision = np.zeros(8), PRECISION
    for node, x, y in samples:
        row = wide(node, x)

        def cost(w, mean=mean, precision=precision, row=row, y=y):
            pull = precision @ (w - mean)
            return (w - mean) @ pull / 2 + np.logaddexp(0, -y * row @ w), pull - y * row * expit(-y * row @ w)

        mean = minimize(cost, mean, jac=True, tol=1e-10).x
        precision = precision + expit(row @ mean) * expit(-row @ mean) * np.outer(row, row)
    return mean, np.linalg.inv(precision)


def taught(name, samples, **options):
    policy = toof.make_policy(name, **PRIOR, **options)
    for node, x, y in samples:
        policy.learn("abc"[node], x, y)
    return policy


def some_bits(rng, scale=1):
    return [(rng.integers(2), scale * rng.normal(size=2), rng.choice([-1, 1])) for _ in range(12)]


@pytest.mark.parametrize("scale", [0.1, 1, 30])
def test_logistic_ucb_keeps_the_laplace_approximation(scale):
    rng = np.random.default_rng(0)
    samples = some_bits(rng, scale)
    policy, (mean, cov) = taught("logistic-ucb", samples, alpha=3), laplace(samples)
    assert policy.weights("b") == pytest.approx(mean[:2] + mean[4:6], abs=1e-5)
    for table in rng.normal(size=(9, 3, 2)):  # The third node is new.
        rows = np.array([wide(node, x) for node, x in enumerate(table)])
        estimate, bonus = rows @ mean, 3 * np.sqrt(np.diag(rows @ cov @ rows.T))
        assert policy.choose(list("abc"), table) == (estimate + bonus).argmax()
        assert np.array(policy.scores) == pytest.approx(np.array([estimate, bonus]), abs=1e-4)


def test_after_many_bits_the_weights_are_those_of_logistic_regression():
    rng, truth = np.random.default_rng(1), np.array([[2, -1], [1, -3]])
    nodes, tables = rng.integers(2, size=4000), rng.uniform(-1, 1, (4000, 2))
    bits = rng.random(4000) < expit((truth[nodes] * tables).sum(axis=1))
    policy = taught("logistic-ucb", zip(nodes, tables, bits, strict=True))
    for node in (0, 1):
        fit = LogisticRegression(C=1e6, fit_intercept=False).fit(tables[nodes == node], bits[nodes == node])
        assert policy.weights("ab"[node]) == pytest.approx(fit.coef_[0], abs=0.1)


def test_thompson_draws_all_the_nodes_from_the_joint_belief():
    samples = some_bits(np.random.default_rng(2))[:3]
    policy, (mean, cov) = taught("thompson", samples, alpha=2), laplace(samples)
    table, draws = np.array([[1, 0.5], [0.8, 1], [1, -0.2]]), []
    for _ in range(6000):
        row = policy.choose(list("abc"), table)
        draws.append(sum(policy.scores))
        assert row == draws[-1].argmax()
    rows = np.array([wide(node, x) for node, x in enumerate(table)])
    assert np.mean(draws, axis=0) == pytest.approx(rows @ mean, abs=0.15)
    assert np.cov(np.transpose(draws)) == pytest.approx(4 * rows @ cov @ rows.T, abs=0.5)
    assert (4 * rows @ cov @ rows.T)[0, 2] > 2  # So independent draws would fail.


@pytest.mark.parametrize("name", ["logistic-ucb", "thompson"])
def test_they_learn(name):
    weights = world(np.random.default_rng(3), nodes=6, width=4, alike=0.5)
    regrets = [play(toof.make_policy(each), weights, np.random.default_rng(4), 1500) for each in (name, "random")]
    assert regrets[0] < 0.15 * regrets[1]


@pytest.mark.parametrize("name", ["logistic-ucb", "thompson"])
@pytest.mark.parametrize("scale", [0, 1e-9, 1e5])
def test_extreme_features_keep_the_belief_finite(name, scale):
    policy = taught(name, some_bits(np.random.default_rng(5), scale))
    policy.choose(list("abc"), np.full((3, 2), scale))
    assert np.isfinite(policy.scores).all()


def alto_choice(policy, nodes, size_kb, **keys):
    return nodes[policy.choose(list(nodes), None, context(len(nodes), size_kb=size_kb, **keys))]


def tell(policy, node, response_s, size_kb):
    policy.observe(toof.Outcome(0, 1, node, "done", response_s, 1e8, 1, size_kb=size_kb))


def test_alto_follows_the_papers_rule():
    rng, policy = np.random.default_rng(6), toof.make_policy("alto", beta=0.3, low=0.2, high=0.9)
    delays, appeared, sizes, explored = {}, {}, [], 0
    for t in range(1, 200):
        nodes, size_kb = "ab" if t < 60 else "abc" if t < 150 else "bcd", rng.uniform(25, 125)
        sizes.append(size_kb)
        low, high = np.quantile(sizes, [0.2, 0.9], method="nearest")
        if new := [node for node in nodes if node not in delays]:
            expected = new[0]
            appeared = dict.fromkeys(new, t) | appeared
        else:
            means = {node: np.mean(delays[node]) for node in nodes}
            weight = 0.3 * max(means.values()) ** 2 * (1 - np.clip((size_kb - low) / (high - low), 0, 1))
            bonus = {node: math.sqrt(weight * math.log(t - appeared[node]) / len(delays[node])) for node in nodes}
            expected = min(nodes, key=lambda node: means[node] - bonus[node])
            explored += expected != min(nodes, key=means.get)
        assert alto_choice(policy, nodes, size_kb) == expected
        delays.setdefault(expected, []).append(rng.uniform(1, 2) * {"a": 1, "b": 1.2, "c": 1.5, "d": 0.9}[expected])
        tell(policy, expected, delays[expected][-1] * size_kb, size_kb)
    assert explored > 20


def test_alto_tries_a_node_once_and_does_not_wait_for_the_result():
    policy = toof.make_policy("alto")
    assert alto_choice(policy, "ab", 10, in_flight=[2, 1]) == "b"
    tell(policy, "a", 5, 10)
    assert [alto_choice(policy, "ab", 10, in_flight=[0, sent]) for sent in (0, 1)] == ["b", "a"]


def test_altos_thresholds_must_be_in_order():
    with pytest.raises(toof.InputError, match="high: expected at least `low`"):
        toof.make_policy("alto", low=0.5)
