"""The Gymnasium environment. A step makes one decision, and runs the simulator until the next."""

from typing import Any

import gymnasium
import numpy as np

from toof import scenarios
from toof.gym.episode import Episode
from toof.gym.setting import EnvSettings, Reward
from toof.gym.view import Choice, Mask, Observation
from toof_shared.errors import InputError, ToofError
from toof_shared.model.arrays import Array
from toof_task.policies.context import Context


class OffloadEnv(gymnasium.Env[Observation, int]):
    """An action is the index of a node in `nodes`. A reward goes to the step in which its bit or outcome arrives."""

    def __init__(
        self,
        scenario: scenarios.Source = "demo",
        tasks: int | None = None,
        reward: Reward = "happy",
        render_mode: None = None,
        observation: str = "features",
        engine: str = "auto",
    ) -> None:
        self._setting = setting = EnvSettings(scenario, tasks, reward, observation, engine)
        self.nodes = list(setting.view.nodes)
        self.action_space = Choice(len(self.nodes))  # type: ignore[assignment]
        self.observation_space = setting.view.space(len(setting.scenario.features.use))
        self._episode: Episode | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        """With no seed, one is drawn from the last given seed, or else at random. The info has the seed."""
        if options:
            raise InputError(f"options: there are none, but got {options!r:.80}; give the scenario to gymnasium.make")
        super().reset(seed=seed)
        self._episode, seed = self._setting.begin(seed, self.np_random)
        return self._episode.observation.copy(), {"seed": seed, "action_mask": self._episode.mask.astype(np.int8)}

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """The last step runs the simulation to its end and is truncated. It repeats the previous observation."""
        episode = self._active_episode()
        task, device = episode.task, episode.device
        node, events = episode.step(int(action))
        earned = tuple((credit.task, credit.reward) for credit in self._setting.credits(events))
        info = {
            "task": task,
            "device": device,
            "node": node,
            "masked": node != self.nodes[int(action)],
            "outcomes": tuple(events.outcomes),
            "earned": earned,
            "action_mask": episode.mask.astype(np.int8),
        }
        return episode.observation.copy(), float(sum(reward for _, reward in earned)), False, episode.is_over, info

    def action_masks(self) -> Mask:
        """Which of `nodes` are candidates for the task."""
        return self._episode.mask.copy() if self._episode else np.ones(len(self.nodes), np.bool_)

    def question(self) -> tuple[list[str], Array, Context]:
        """What a policy's `choose` would be given now."""
        return self._active_episode().question()

    def summary(self) -> dict[str, Any]:
        """Of the episode so far, as `toof.simulate` gives it."""
        return (self._episode or self._active_episode()).summary()

    def _active_episode(self) -> Episode:
        if self._episode is None or self._episode.is_over:
            raise ToofError("no episode is going on; call reset() first")
        return self._episode
