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

import math
from bisect import bisect_left
from collections.abc import Sequence

from toof_task.policies.parts.crowd import water_level

# A task that waits extends a busy period, which delays later tasks too. So a second of waiting costs about two.
WAITING = 2.0

# The levels that are tried, from the lowest possible (0) to the highest (1). They are denser at the low end.
_TRIED = [(step / 32) ** 2 for step in range(33)]


def shares(
    *, idle_s: Sequence[float], work_s: Sequence[float], each_s: Sequence[float], rate: float, unseen_s: float
) -> list[float]:
    """Weights for the helpers.

    For each helper, `idle_s` is the task's cost with an empty queue, `work_s` is the work in the queue, and `each_s`
    is the work that a mean task adds. Other devices generate `rate` tasks a second, each unseen for `unseen_s`.
    """
    # Tasks beyond these helpers' capacity must be going elsewhere.
    unseen = unseen_s * min(rate, sum([1 / each for each in each_s]))
    helpers = list(zip(idle_s, work_s, each_s, strict=True))
    costs_s = [idle + WAITING * work for idle, work, _ in helpers]
    if unseen < 1e-3:
        least_s = min(costs_s)
        return [float(cost_s == least_s) for cost_s in costs_s]
    lowest_s, highest_s = min(idle_s), water_level(costs_s, [1 / (WAITING * each) for each in each_s], unseen)

    def taken_at(tried: float) -> list[float]:
        level_s = lowest_s + tried * (highest_s - lowest_s)
        return [_taken(level_s - idle, work, each, unseen_s) if level_s > idle else 0.0 for idle, work, each in helpers]

    # Find the last level that takes too few tasks and the first that takes enough, and interpolate between them.
    high = bisect_left(_TRIED, unseen, 1, len(_TRIED) - 1, key=lambda tried: sum(taken_at(tried)))
    too_few, enough = taken_at(_TRIED[high - 1]), taken_at(_TRIED[high])
    part = (unseen - sum(too_few)) / (sum(enough) - sum(too_few)) if sum(enough) > unseen else 1.0
    return [(1 - part) * fewer + part * more for fewer, more in zip(too_few, enough, strict=True)]


def _taken(below_s: float, work_s: float, each_s: float, unseen_s: float) -> float:
    """The tasks that a helper takes if its idle cost is this far below the level."""
    piled_s = below_s / WAITING
    # At a load ρ, one more task costs all of an M/M/1 queue's tasks 1 ÷ (1 − ρ)² service times.
    worked_s = unseen_s * (1 - 1 / math.sqrt(1 + below_s / each_s))
    more_s = (piled_s if piled_s > worked_s else worked_s) - work_s
    return more_s / each_s if more_s > 0 else 0.0
