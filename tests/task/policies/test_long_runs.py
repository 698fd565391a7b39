import numpy as np
import pytest

import toof
from rig.policies import BETA, play, world
from toof import scenarios
from toof.simulator import Simulation


def expect_sound(policy, node):
    z, inverse, log_det = policy.matrices(node)
    assert np.linalg.norm(policy.weights(node)) <= 4 + 1e-9
    assert min(*np.linalg.eigvalsh(z), *np.linalg.eigvalsh(inverse)) > 0
    assert z @ inverse == pytest.approx(np.eye(5), abs=1e-6)
    assert log_det == pytest.approx(np.linalg.slogdet(z)[1])


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_million_tasks_leave_the_learner_finite_and_positive_definite():
    fixed = {"load": 0, "cpu_ghz": 2, "cqi": {"uniform": [1, 15], "period_s": 1}}
    simulation = Simulation(scenarios.load({"helpers": 1, "rate": 20, "tasks": 1_000_000, "defaults": fixed}))
    assert simulation.run()["bits"] == 10**6
    for node in ("helper-1", "local"):
        expect_sound(simulation.policies.own["device-1"].inner, node)


@pytest.mark.slow
def test_a_million_bits_on_one_node_leave_its_matrix_exact():
    rng, policy = np.random.default_rng(0), toof.make_policy("toof", radius=4)
    features = rng.uniform(-1, 1, (10**6, 5)) / np.sqrt(5)
    features[:, 2:4] = -0.4, 0.2  # An idle node of one speed, so that Z never grows in one direction.
    bits = rng.random(10**6) < 1 / (1 + np.exp(-features @ [-1, -1, -3, 1, 2]))
    for x, happy in zip(features, bits.tolist(), strict=True):
        policy.learn("a", x, happy)
    expect_sound(policy, "a")
    assert policy.matrices("a")[0] == pytest.approx(np.eye(5) + BETA / 2 * features.T @ features, rel=1e-6)


@pytest.mark.parametrize("tasks", [3_000, pytest.param(25_000, marks=pytest.mark.long)])
def test_adaptive_stays_finite_and_positive_definite(tasks):
    rng, policy = np.random.default_rng(0), toof.make_policy("adaptive", radius=4)
    weights = world(rng, 3, 5, 0.5)
    assert play(policy, weights, rng, tasks) > play(policy, weights, rng, tasks) > 0
    assert np.linalg.eigvalsh(policy._nodes.arrays[2]).min() > 0
    assert np.linalg.eigvalsh(policy._beliefs.shared_cov).min() >= 0
