"""A trained agent as a policy."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from toof.gym.view import Mask, Observation, View
from toof_shared.errors import InputError, some_of, warn
from toof_shared.model.arrays import Array
from toof_task.policies.base import Memoryless, RunAware
from toof_task.policies.context import Context


class AgentPolicy(Memoryless, RunAware):
    """A trained agent as an ordinary policy. `nodes` and `observation` are those of its environment.

    The agent is a function from the observation and the mask to an action, or a Stable-Baselines3 model. A recurrent
    model has a memory for each device, or with `shared_memory` one for all, as it had in `Offload-v1`.
    """

    def __init__(
        self, agent: Any, nodes: Sequence[str], observation: str = "features", *, shared_memory: bool = False
    ) -> None:
        self._agent, self._view = agent, View(nodes, observation)
        self._shared_memory = shared_memory
        self._takes = set(inspect.signature(agent.predict).parameters) if hasattr(agent, "predict") else set()
        self._memories: dict[str, Any] = {}  # By device.
        self._latest_actions: dict[str, int] = {}  # By device. A task that is decided between slots follows them.
        self._heard_of = set(nodes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release has no latest actions."""
        vars(self).update({"_latest_actions": {}} | state)

    def begin_run(self, nodes: Sequence[str]) -> None:
        self._memories, self._latest_actions, self._heard_of = {}, {}, set(self._view.nodes)
        self._warn_of_unknown_nodes(nodes)
        if missing := [node for node in self._view.nodes if node not in nodes]:
            warn(f"the agent was trained with {some_of(missing)}, which this scenario lacks")

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        self._warn_of_unknown_nodes(nodes)  # A helper may join that no scenario names.
        device = context.device if context else ""
        if context and context.between_slots:
            return self._view.row_for(self._latest_actions.get(device, 0), nodes)
        observation, mask = self._view.observe(nodes, features, context)
        if not mask.any():
            return 0
        if hasattr(self._agent, "predict"):
            action = self._predict(observation, mask, "" if self._shared_memory else device)
        else:
            action = self._agent(observation, mask)
        self._latest_actions[device] = int(action)
        return self._view.row_for(int(action), nodes)

    def _predict(self, observation: Observation, mask: Mask, device: str) -> Any:
        trained = getattr(getattr(self._agent, "observation_space", None), "shape", None)
        if trained and trained != observation.shape:
            raise InputError(
                f"the agent takes {trained[0]} numbers, but gets {observation.size}; give AgentPolicy the `nodes` and "
                "the `observation` that it was trained with, and keep `features.use`"
            )
        offered = {
            "action_masks": mask,
            "state": self._memories.get(device),
            "episode_start": np.array([device not in self._memories]),
        }
        taken = {name: value for name, value in offered.items() if name in self._takes}
        answer = self._agent.predict(observation, deterministic=True, **taken)
        self._memories[device] = answer[1] if "state" in taken else None
        return answer[0]

    def _warn_of_unknown_nodes(self, nodes: Sequence[str]) -> None:
        if unknown := [node for node in nodes if node not in self._heard_of]:
            self._heard_of.update(unknown)
            warn(f"the agent was not trained with {some_of(unknown)}, so it sends nothing there while it has a choice")
