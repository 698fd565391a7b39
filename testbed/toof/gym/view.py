"""What an agent sees and what its action means, alike in training and as a policy."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from toof_shared.errors import InputError, suggest
from toof_shared.limits import MAX_DEVICES
from toof_shared.model.arrays import Array
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.context import Context, require_context, tasks_ahead

Observation = NDArray[np.float32]
Mask = NDArray[np.bool_]

OBSERVATIONS = ("features", "context")
_CONTEXT_COLUMNS = 13
FEW = 4  # A count of 4 is scaled to 0.5.


class Choice(gymnasium.spaces.Discrete):  # In Gymnasium 1.0 it takes no type argument.
    """Accepts the boolean masks that `action_masks` gives for sb3-contrib. Gymnasium's `Discrete` takes only int8."""

    def sample(self, mask: Any = None, *more: Any, **others: Any) -> np.int64:
        if isinstance(mask, np.ndarray) and mask.dtype == np.bool_:
            mask = mask.astype(np.int8)
        action: np.int64 = super().sample(mask, *more, **others)
        return action


class View:
    """An observation has a fixed row for each of the scenario's nodes. A node that is no candidate is all zeros."""

    def __init__(self, all_nodes: Sequence[str], observation: str) -> None:
        if observation not in OBSERVATIONS:
            raise InputError(f"observation: unknown {observation!r:.60}; {suggest(str(observation), OBSERVATIONS)}")
        self.nodes = list(all_nodes)
        self.has_context = observation == "context"
        self._places = {node: place for place, node in enumerate(all_nodes)}

    def space(self, features: int) -> gymnasium.Space[Any]:
        return gymnasium.spaces.Box(-1, 1, (len(self.nodes) * self._width(features),), np.float32)

    def observe(self, nodes: Sequence[str], features: Array, context: Context | None) -> tuple[Observation, Mask]:
        """The observation and the action mask. A node has its features × √d, then 1, and then any context."""
        count = features.shape[1]
        given = np.empty((len(nodes), self._width(count)), np.float32)
        given[:, :count] = features * math.sqrt(count)
        given[:, count] = 1
        if self.has_context:
            given[:, count + 1 :] = _scaled(nodes, require_context(context)).T
        np.minimum(np.maximum(given, -1), 1, out=given)  # `clip` is slower.
        if nodes == self.nodes:
            return given.ravel(), np.ones(len(nodes), np.bool_)
        rows = [row for row, node in enumerate(nodes) if node in self._places]
        table = np.zeros((len(self.nodes), given.shape[1]), np.float32)
        table[[self._places[nodes[row]] for row in rows]] = given[rows]
        return table.ravel(), table[:, count] > 0

    def checked(self, action: Any, name: str = "action") -> int:
        try:
            index = int(action)
        except (TypeError, ValueError, OverflowError):
            index = -1
        if not 0 <= index < len(self.nodes):
            raise InputError(f"{name}: expected 0 to {len(self.nodes) - 1}, got {action!s:.60}")
        return index

    def row_for(self, action: int, nodes: Sequence[str]) -> int:
        """A masked action goes to the next node in order that is a candidate."""
        onward = (*self.nodes[action:], *self.nodes[:action])
        return next((nodes.index(node) for node in onward if node in nodes), 0)

    def _width(self, features: int) -> int:
        return features + 1 + _CONTEXT_COLUMNS * self.has_context


def _scaled(nodes: Sequence[str], context: Context) -> Array:
    """A row for each column that docs/reference/gym.md lists. Times are relative to this task's typical time."""
    running_s = context.cycles / (1e9 * context.cpu_ghz + 1)
    sending_s, radio_s = context.transfer_s, context.radio_waits_s
    usual_s = median((sending_s + running_s).tolist()) + 1e-12
    ahead = tasks_ahead(context)
    table = np.empty((_CONTEXT_COLUMNS, len(nodes)))
    times, counts = table[:7], table[7:10]
    times[0], times[1], times[2], times[3] = running_s, sending_s, radio_s, ahead * running_s
    times[4] = radio_s + sending_s + (ahead + 1) * running_s + context.download_s
    times[5], times[6] = context.deadline_s or 0.0, context.queue_age_s
    times /= times + usual_s
    if context.deadline_s is None:
        times[5] = 1
    counts[0], counts[1], counts[2] = context.queue_length, context.in_flight, context.cores
    counts /= counts + FEW
    table[10] = [node == LOCAL for node in nodes]
    table[11] = math.log(context.devices) / math.log(MAX_DEVICES)
    table[12] = math.log10(usual_s) / 6
    return table
