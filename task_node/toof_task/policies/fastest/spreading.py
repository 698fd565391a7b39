"""How `fastest` spreads a crowd's tasks over the helpers, so that they do not all run to the one that looks best.

A status does not show the tasks that others have sent since it was read, or that are still on their way. Each device
takes the others to be like itself, and works out how all those tasks should be shared. It then draws its own helper by
those shares. If every device does so, the shares come true.

The shares give every helper that is used the same cost, the *level*. A helper takes more tasks the further its own cost
is below the level, by whichever of two rules lets it take more:

- Over a short time tasks just pile up, so it takes those that raise its cost to the level.
- Over a long time it works them off, so it takes the load at which an M/M/1 queue has that cost.

Either way, the work that it holds already comes off. As the unseen time goes to 0, the cheapest helper gets all.
"""

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.parts.crowd import water_level

# A task that has to wait joins a busy spell, and makes later tasks wait too. So a second of waiting costs about two.
WAITING = 2.0

# The levels that are tried, from the lowest that there can be to the highest. They are closer together at first.
_TRIED = np.linspace(0, 1, 33)[:, np.newaxis] ** 2


def shares(*, idle_s: Array, work_s: Array, each_s: Array, rate: float, unseen_s: float) -> Array:
    """Weights for the helpers.

    For each, `idle_s` is the task's cost if it met no queue, `work_s` the work that it holds, and `each_s` how much a
    mean task adds to that. The others make `rate` tasks a second, of which those of `unseen_s` are in no status.
    """
    # Any more than these helpers can run must be going elsewhere.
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
    # Between the two levels at which they take too few and enough.
    enough = min(int(totals.searchsorted(unseen)), len(totals) - 1)
    part = np.interp(unseen, totals[enough - 1 : enough + 1], (0, 1))
    weights: Array = (1 - part) * taken[enough - 1] + part * taken[enough]
    return weights
