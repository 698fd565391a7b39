"""Whole runs of two scenarios beside an independent NumPy model of them.

The model is given a seed's random inputs, such as weights, tasks and channels. It works out the queues, the choices,
the bits and the regret itself. No noise is left between the two, so they must agree on every task.
"""

import math
from functools import cache

import numpy as np
import pytest

import toof
from rig import reference_model
from toof import scenarios
from toof_helper.model.background import BackgroundTasks
from toof_helper.model.preferences import Preferences
from toof_shared.model.draws import Draws
from toof_shared.model.signals import Series

SIMULATED_SEEDS, MODELLED_SEEDS, TASKS = 2, 60, 2000
POLICIES = ["toof", "greedy", "shortest-queue", "round-robin", "optimal"]
# An earlier independent model drew its own inputs. These are its number of seeds, and each policy's mean
# regret and happy share after 2,000 tasks.
REFERENCE = {
    "paper": (
        300,
        {
            "toof": (0.165, 0.502),
            "greedy": (0.224, 0.487),
            "shortest-queue": (0.167, 0.501),
            "round-robin": (0.257, 0.479),
            "optimal": (0, 0.543),
        },
    ),
    "demo": (
        150,
        {
            "toof": (0.510, 0.728),
            "greedy": (0.536, 0.722),
            "shortest-queue": (0.689, 0.718),
            "round-robin": (1.19, 0.624),
            "optimal": (0, 0.807),
        },
    ),
}

pytestmark = [
    pytest.mark.parametrize("scenario", ["demo", pytest.param("paper", marks=pytest.mark.long)]),
    pytest.mark.filterwarnings("ignore:any number of tasks were sent at once"),
]


def values_for_tasks(source, first=0):
    return [source.at(first + index) for index in range(TASKS)]


def draw_node(scenario, name):
    spec, seed = scenario.node(name), scenario.seed
    drawn = {"weights": Preferences(scenario, name, 0).weights}
    drawn["coins"] = values_for_tasks(Draws(seed, name, "bits"), first=1)  # Tasks are numbered from 1.
    for key in ("cpu_ghz", "cqi", "queue_length"):
        if getattr(spec, key) is not None:
            drawn[key] = values_for_tasks(Series(getattr(spec, key), seed, name, key))
    if spec.load:
        background, count = BackgroundTasks(scenario, name), 700  # The fastest node has about 510 in a run.
        background.set_load(spec.load * drawn["cpu_ghz"][0], 0)
        drawn["background_s"] = [background.pop_time_s() for _ in range(count)]
        drawn["background_cycles"] = [background.pop_cycles() for _ in range(count)]
    return drawn


def draw_run(scenario):
    nodes = [draw_node(scenario, name) for name in scenario.node_names()]
    drawn = {key: np.array([node[key] for node in nodes]) for key in nodes[0]}
    for key in ("size_kb", "complexity"):
        drawn[key] = values_for_tasks(Series(getattr(scenario.workload, key), scenario.seed, "task-node", key))
    return drawn


@cache
def inputs(scenario):
    runs = [draw_run(scenarios.load(scenario, {"seed": seed})) for seed in range(MODELLED_SEEDS)]
    return reference_model.Inputs(**{key: np.array([run[key] for run in runs]) for key in runs[0]})


@cache
def modelled(scenario, policy):
    return reference_model.play(scenario, policy, inputs(scenario))


@cache
def simulated(scenario, policy, seed):
    folder = f"{policy}-{seed}"
    summary = toof.simulate(scenario, policy=policy, seed=seed, tasks=TASKS, out=folder)
    return summary, toof.read_tasks(folder)


def expect_agreement(scenario, our_policy, model_policy, seed):
    summary, rows = simulated(scenario, our_policy, seed)
    model = {key: values[seed] for key, values in modelled(scenario, model_policy).items()}
    names = scenarios.load(scenario).node_names()
    assert summary["mean_regret"] == pytest.approx(model["regret"].mean(), abs=1e-9), "mean regret"
    assert summary["happy_rate"] == pytest.approx(model["happy"].mean(), abs=1e-9)
    np.testing.assert_array_equal([names.index(name) for name in rows["node"]], model["node"])
    np.testing.assert_array_equal(rows["happy"], model["happy"])
    np.testing.assert_allclose(rows["regret"], model["regret"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("policy", POLICIES)
def test_each_decision_bit_and_regret_is_the_models(scenario, policy):
    for seed in range(SIMULATED_SEEDS):
        expect_agreement(scenario, policy, policy, seed)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("toof", "shortest-queue"), ("shortest-queue", "toof"), ("toof", "greedy")]
)
def test_a_policy_fails_against_the_model_of_another(scenario, ours, theirs):
    for seed in range(SIMULATED_SEEDS):
        with pytest.raises(AssertionError, match="mean regret"):
            expect_agreement(scenario, ours, theirs, seed)


@pytest.mark.parametrize("policy", POLICIES)
def test_our_inputs_give_the_stored_means_within_sampling_error(scenario, policy):
    """The tests above take our random inputs as given. This one checks how the inputs are distributed."""
    their_seeds, table = REFERENCE[scenario]
    for key, theirs in zip(("regret", "happy"), table[policy], strict=True):
        means = modelled(scenario, policy)[key].mean(axis=1)
        error = means.std(ddof=1) * math.sqrt(1 / MODELLED_SEEDS + 1 / their_seeds)
        assert means.mean() == pytest.approx(theirs, abs=3.5 * error), key
