"""Mean regret beside that of an independent NumPy model of the two scenarios."""

import math

import pytest

import toof
from toof.experiments.intervals import t_quantile

SEEDS = 12
# The model's seeds, and each policy's mean regret and happy share after 2,000 tasks.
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


@pytest.mark.parametrize("scenario", ["demo", pytest.param("paper", marks=pytest.mark.long)])
def test_means_are_within_sampling_error(scenario):
    their_seeds, table = REFERENCE[scenario]
    ours = toof.compare(scenario, policies=list(table), seeds=SEEDS)["policies"]
    for policy, expected in table.items():
        for key, theirs in zip(("mean_regret", "happy_rate"), expected, strict=True):
            error = ours[policy]["ci95"][key] / t_quantile(SEEDS) * math.sqrt(1 + SEEDS / their_seeds)
            assert ours[policy][key] == pytest.approx(theirs, abs=3.5 * error), (policy, key)
