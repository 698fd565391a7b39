"""The Gymnasium environments. A step makes one decision, and runs the simulator until the next."""

from functools import cached_property
from typing import Any

import gymnasium
import numpy as np

from toof import scenarios
from toof.gym.episode import Episode
from toof.gym.setting import EnvSettings, Reward
from toof.gym.view import Choice, Mask, Observation
from toof_shared.errors import InputError, ToofError
from toof_shared.model.arrays import Array
from toof_task.policies.context import Context, Outcome


class OffloadEnv(gymnasium.Env[Observation, int]):
    """An action is the index of a node in `nodes`. A reward goes to the step in which its bit or outcome arrives."""

    _action_type: type = Choice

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
        self.action_space = self._action_type(len(self.nodes))
        self.observation_space = setting.observation_space()
        self._earned: tuple[tuple[int, float], ...] = ()  # These two are of the last step.
        self._outcomes: tuple[Outcome, ...] = ()
        self._episode: Episode | None = None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        """With no seed, one is drawn from the last given seed, or else at random. The info has the seed."""
        if options:
            raise InputError(f"options: there are none, but got {options!r:.80}; give the scenario to gymnasium.make")
        super().reset(seed=seed)
        scenario = self._setting.seeded(seed, self.np_random)
        self._episode = episode = Episode(scenario, self._setting.view, self._setting.engine)
        self._earned, self._outcomes = (), ()
        return episode.observation.copy(), {"seed": scenario.seed, "action_mask": episode.mask.astype(np.int8)}

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """The last step runs the simulation to its end and is truncated. It repeats the previous observation."""
        episode = self._active_episode()
        task, device = episode.task, episode.device
        node, events = episode.step(action)
        self._earned = tuple((credit.task, credit.reward) for credit in self._setting.credits(events))
        self._outcomes = tuple(events.outcomes)
        info = {
            "task": task,
            "device": device,
            "node": node,
            "masked": node != self.nodes[int(action)],
            "outcomes": self._outcomes,
            "earned": self._earned,
            "action_mask": episode.mask.astype(np.int8),
        }
        reward = float(sum(part for _, part in self._earned))
        return episode.observation.copy(), reward, False, episode.is_over, info

    def earned(self) -> tuple[tuple[int, float], ...]:
        """The last step's reward, as pairs of a task and its part."""
        return self._earned

    def outcomes(self) -> tuple[Outcome, ...]:
        """Of the offers that ended in the last step."""
        return self._outcomes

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


class PlainOffloadEnv(OffloadEnv):
    """`Offload-v1`, for libraries that store `info` in arrays. Every info has the same keys, and holds only numbers.

    The device and the node are indices in `devices` and `nodes`. After `reset` they are −1, and the task is 0.
    """

    _action_type = gymnasium.spaces.Discrete

    @cached_property
    def devices(self) -> list[str]:
        return self._setting.scenario.groups().devices

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        self._seed = info["seed"]
        return observation, info | {"task": 0, "device": -1, "node": -1, "masked": False}

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        del info["earned"], info["outcomes"]
        info |= {
            "seed": self._seed,
            "device": self.devices.index(info["device"]),
            "node": self.nodes.index(info["node"]),
        }
        return observation, reward, terminated, truncated, info
