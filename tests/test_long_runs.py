import numpy as np
import pytest

import toof
from test_adaptive import play, world
from toof import scenarios
from toof.simulator import Simulation


@pytest.mark.timeout(600)
def test_a_million_tasks_leave_the_learner_finite_and_positive_definite():
    fixed = {"load": 0, "cpu_ghz": 2, "cqi": {"uniform": [1, 15], "period_s": 1}}
    simulation = Simulation(scenarios.load({"helpers": 1, "rate": 20, "tasks": 1_000_000, "defaults": fixed}))
    assert (
        sum(entry.kind == "lesson" for part in simulation.play() if isinstance(part, list) for entry in part) == 10**6
    )
    for node in simulation.helpers:
        z, inverse, log_det = simulation.policy.matrices(node)
        assert np.linalg.norm(simulation.policy.weights(node)) <= 4 + 1e-9
        assert min(*np.linalg.eigvalsh(z), *np.linalg.eigvalsh(inverse)) > 0
        assert z @ inverse == pytest.approx(np.eye(5), abs=1e-6)
        assert log_det == pytest.approx(np.linalg.slogdet(z)[1])


def test_adaptive_stays_finite_and_positive_definite():
    rng, policy = np.random.default_rng(0), toof.make_policy("adaptive", radius=4)
    weights = world(rng, 3, 5, 0.5)
    assert play(policy, weights, rng, 25_000) > play(policy, weights, rng, 25_000) > 0
    assert np.linalg.eigvalsh(policy._nodes.arrays[2]).min() > 0
    assert np.linalg.eigvalsh(policy._beliefs.s).min() >= 0
