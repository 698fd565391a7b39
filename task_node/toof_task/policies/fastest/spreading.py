"""How `fastest` spreads many devices' tasks over the helpers, so that they do not all choose the one that looks best.

A status does not show *unseen* tasks: those that other devices have sent since it was read, or that are in transit.
Each device assumes that the others are like itself, and computes the best share of the unseen tasks for each helper.
It then draws its own helper by those shares. If every device does so, the tasks are divided by those shares.

The shares give every helper that is used the same cost, the *level*. The further a helper's cost is below the level,
the more tasks it takes. Of these two rules, the one that gives it more tasks applies:

- Over a short time, tasks only accumulate. So the helper takes the tasks that raise its cost to the level.
- Over a long time, the helper finishes tasks. So it takes the load at which an M/M/1 queue has that cost.

The work that the helper already holds is subtracted. As the unseen time goes to 0, the cheapest helper gets all tasks.
"""

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.parts.crowd import water_level

# A task that waits extends a busy period, which delays later tasks too. So a second of waiting costs about two.
WAITING = 2.0

# The levels that are tried, from the lowest possible (0) to the highest (1). They are denser at the low end.
_TRIED = np.linspace(0, 1, 33)[:, np.newaxis] ** 2


def shares(*, idle_s: Array, work_s: Array, each_s: Array, rate: float, unseen_s: float) -> Array:
    """Weights for the helpers.

    For each helper, `idle_s` is the task's cost with an empty queue, `work_s` is the work in the queue, and `each_s`
    is the work that a mean task adds. Other devices generate `rate` tasks a second, each unseen for `unseen_s`.
    """
    # Tasks beyond these helpers' capacity must be going elsewhere.
    unseen = unseen_s * min(rate, float((1 / each_s).sum()))
    costs_s = idle_s + WAITING * work_s
    if unseen < 1e-3:
        return np.where(costs_s == costs_s.min(), 1.0, 0.0)
    lowest_s, highest_s = idle_s.min(), water_level(costs_s, 1 / (WAITING * each_s), unseen)
    below_s = np.maximum(0, lowest_s + _TRIED * (highest_s - lowest_s) - idle_s)
    piled_s = below_s / WAITING
    # At a load ρ, one more task costs all of an M/M/1 queue's tasks 1 ÷ (1 − ρ)² service times.
    worked_s = unseen_s * (1 - 1 / np.sqrt(1 + below_s / each_s))
    taken = np.maximum(0, np.maximum(piled_s, worked_s) - work_s) / each_s
    totals = taken.sum(axis=1)
    # Interpolate between the last level that takes too few tasks and the first that takes enough.
    enough = min(int(totals.searchsorted(unseen)), len(totals) - 1)
    part = np.interp(unseen, totals[enough - 1 : enough + 1], (0, 1))
    weights: Array = (1 - part) * taken[enough - 1] + part * taken[enough]
    return weights
