"""Warnings that a calibrated scenario may not be like the run that it was fitted on."""

from collections.abc import Sequence
from typing import NamedTuple

from toof_shared.errors import some_of
from toof_shared.warnings import Warnings

ENOUGH_TASKS = 30  # Of one node.
_MANY_LOST = 0.05
_MUCH_NETWORK = 0.25
_POOR = 0.2  # The error of the twin's mean latency.

UNCHECKED: Warnings = {"check": "the run has too few tasks to hold some back, so the twin's error is not known"}


class Drift(NamedTuple):
    """In this part of the run, a node's tasks took `factor` times as long as in the rest."""

    from_s: float
    to_s: float
    factor: float


class Evidence(NamedTuple):
    """What the fit of one node's real work rests on."""

    node: str
    tasks: int
    lost: int  # Its tasks that failed or were dropped.
    only_size_kb: float | None  # Set if its tasks' sizes did not vary enough for a slope.
    drift: Drift | None
    network_share: float  # The part of its tasks' latency that real transfers took.


def of_nodes(nodes: Sequence[Evidence]) -> Warnings:
    found = {}
    unused = [each.node for each in nodes if not each.tasks]
    if unused:
        found["no tasks"] = (
            f"no task was measured at {some_of(unused)}, so the twin uses the other nodes' times there; run it again "
            "under `round-robin`"
        )
    few = [f"{each.node} ({each.tasks})" for each in nodes if 0 < each.tasks < ENOUGH_TASKS]
    if few:
        found["few tasks"] = (
            f"too few tasks were measured at {some_of(few)}; a fit needs at least {ENOUGH_TASKS}, so run it for "
            "longer, under `round-robin`"
        )
    alike = [each for each in nodes if each.only_size_kb is not None]
    if alike:
        found["sizes"] = (
            f"the tasks' sizes did not vary enough at {some_of([each.node for each in alike])}, so the twin's times "
            f"do not depend on size, and hold only near {alike[0].only_size_kb:.3g} KB"
        )
    slow_links = [f"{each.node} ({each.network_share:.0%})" for each in nodes if each.network_share > _MUCH_NETWORK]
    if slow_links:
        found["network"] = (
            f"the real network took much of the latency at {some_of(slow_links)}; transfers take turns on each real "
            "link, which no `uplink` models, so confirm live any result that sends more tasks there"
        )
    for each in nodes:
        if each.drift:
            found[f"drift {each.node}"] = (
                f"the speed of {each.node} drifted: from {each.drift.from_s:.0f} to {each.drift.to_s:.0f} s its tasks "
                f"took {each.drift.factor:.2g} times as long as in the rest of the run, and the twin mixes the two"
            )
        share = each.lost / max(1, each.lost + each.tasks)
        if share >= _MANY_LOST:
            found[f"lost {each.node}"] = (
                f"{share:.0%} of the tasks at {each.node} failed or were dropped, and the fit has only those that were "
                "done, so the twin may be too fast and too reliable"
            )
    return found


def changed_by_hand(changes: Sequence[str]) -> Warnings:
    if not changes:
        return {}
    return {"by hand": f"the run had {' and '.join(changes)}, which the twin lacks, so its error may look too large"}


def poor_twin(live_s: float, twin_s: float) -> Warnings:
    """These are the mean latencies of the tasks that were held back."""
    if abs(twin_s - live_s) <= _POOR * live_s:
        return {}
    return {
        "check": f"the twin's mean latency is off by {twin_s / live_s - 1:+.0%} on the tasks that were held back, so "
        "confirm its results in a live run; a longer run at a lower rate often fits better"
    }
