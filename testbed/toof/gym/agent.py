"""What an agent sees and what its action means, alike in training and as a policy."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from toof_shared.model.arrays import Array
from toof_task.policies.base import Memoryless


class View:
    """Lays the nodes on offer out in the places of all the scenario's nodes."""

    def __init__(self, all_nodes: Sequence[str]) -> None:
        self._all = list(all_nodes)
        self._places = {node: place for place, node in enumerate(all_nodes)}

    def look(self, nodes: Sequence[str], features: Array) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        """The observation and the action mask. A node has its features × √d and then 1, or zeros if not on offer."""
        width = features.shape[1]
        rows = [row for row, node in enumerate(nodes) if node in self._places]
        places = [self._places[nodes[row]] for row in rows]
        table = np.zeros((len(self._all), width + 1), np.float32)
        table[places, :width], table[places, width] = np.clip(features[rows] * math.sqrt(width), -1, 1), 1
        return table.ravel(), table[:, width] > 0

    def row_for(self, action: int, nodes: Sequence[str]) -> int:
        """A masked action goes to the next node in order that is on offer."""
        onward = (*self._all[action:], *self._all[:action])
        return next((nodes.index(node) for node in onward if node in nodes), 0)


class AgentPolicy(Memoryless):
    """A trained agent as an ordinary policy. `nodes` are `env.unwrapped.nodes`.

    The agent is a function from the observation and the mask to an action, or a Stable-Baselines3 model.
    """

    def __init__(self, agent: Any, nodes: Sequence[str]) -> None:
        self._agent, self._view = agent, View(nodes)
        self._takes_mask = hasattr(agent, "predict") and "action_masks" in inspect.signature(agent.predict).parameters

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        observation, mask = self._view.look(nodes, features)
        if not mask.any():  # Only nodes that it has never met.
            return 0
        if hasattr(self._agent, "predict"):
            masks = {"action_masks": mask} if self._takes_mask else {}
            action = self._agent.predict(observation, deterministic=True, **masks)[0]
        else:
            action = self._agent(observation, mask)
        return self._view.row_for(int(action), nodes)
