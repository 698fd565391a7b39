"""The PettingZoo environment in which all devices act at once. A step is a slot."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from pettingzoo import ParallelEnv

from toof import scenarios
from toof.gym.episode import SlotEpisode
from toof.gym.events import StepEvents
from toof.gym.setting import Credit, EnvSettings, Reward
from toof.gym.state import state_space
from toof.gym.view import Observation
from toof_shared.errors import InputError, ToofError, warn
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.workload_spec import Slots
from toof_task.policies.context import Outcome

Observations = dict[str, Observation]
Infos = dict[str, dict[str, Any]]


class SlotsEnv(ParallelEnv):  # type: ignore[misc]
    """Every device is an agent for the whole episode, even before it has come and after it has left.

    A device with no task to place sees zeros. Its mask allows only the action 0, because libraries fail on an empty
    mask, and learn nothing from a forced action.
    """

    metadata = {"name": "toof_offload_parallel_v0", "render_modes": []}  # noqa: RUF012
    render_mode = None

    def __init__(
        self, scenario: scenarios.Source, tasks: int | None, reward: Reward, observation: str, engine: str
    ) -> None:
        self._setting = setting = EnvSettings(scenario, tasks, reward, observation, engine)
        self._slots = _common_slots(setting.scenario)
        self.nodes = list(setting.view.nodes)
        self.possible_agents = setting.scenario.groups().devices
        self.agents: list[str] = []
        # A space for each, since they are seeded one by one.
        self.action_spaces = {agent: gymnasium.spaces.Discrete(len(self.nodes)) for agent in self.possible_agents}
        self.observation_spaces = {agent: setting.observation_space() for agent in self.possible_agents}
        self._width = gymnasium.spaces.flatdim(setting.observation_space())
        self.state_space = state_space(setting.scenario)
        self.np_random = np.random.default_rng()
        self._episode: SlotEpisode | None = None
        self._credits: list[Credit] = []  # These two are of the last step.
        self._events = StepEvents()

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Infos]:
        """With no seed, one is drawn from the last given seed, or else at random. It is stored in `episode_seed`."""
        if options:  # PettingZoo's own test passes some, so they cannot be refused.
            warn(f"options: there are none, so {options!r:.80} is ignored; give the scenario to parallel_env")
        if seed is not None:
            self.np_random = np.random.default_rng(seed)
        setting = self._setting
        scenario = setting.seeded(seed, self.np_random)
        self._episode = SlotEpisode(scenario, setting.view, setting.engine, self._slots)
        self.agents, self.episode_seed = list(self.possible_agents), scenario.seed
        self._credits, self._events = [], StepEvents()
        return self._observe(self._episode)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """The last step runs the simulation to its end, and is truncated."""
        episode, agents = self._begun(), self.agents
        if episode.is_over:
            raise ToofError("the episode is over; call reset()")
        if not isinstance(actions, Mapping):
            raise InputError(f"actions: expected a dict from device to action, got {actions!r:.60}")
        self._events = episode.step(actions)
        self._credits = self._setting.credits(self._events)
        rewards = dict.fromkeys(agents, 0.0)
        for device, _, reward in self._credits:
            rewards[device] += reward
        if episode.is_over:
            self.agents = []
        observations, infos = self._observe(episode)
        return observations, rewards, dict.fromkeys(agents, False), dict.fromkeys(agents, episode.is_over), infos

    def earned(self, agent: str) -> tuple[tuple[int, float], ...]:
        """The agent's reward in the last step, as pairs of a task and its part."""
        return tuple((credit.task, credit.reward) for credit in self._credits if credit.device == agent)

    def outcomes(self, agent: str) -> tuple[Outcome, ...]:
        """Of the agent's offers that ended in the last step."""
        return tuple(outcome for outcome in self._events.outcomes if outcome.device == agent)

    def state(self) -> Observation:
        """All the helpers and devices, for a central critic."""
        return self._begun().state()

    def summary(self) -> dict[str, Any]:
        """Of the episode so far, as `toof.simulate` gives it."""
        return self._begun().summary()

    def _begun(self) -> SlotEpisode:
        if self._episode is None:
            raise ToofError("no episode is going on; call reset() first")
        return self._episode

    def _observe(self, episode: SlotEpisode) -> tuple[Observations, Infos]:
        agents, present = self.possible_agents, episode.present()
        zeros = np.zeros((len(agents), self._width), np.float32)
        masks = np.zeros((len(agents), len(self.nodes)), np.int8)
        masks[:, 0] = 1
        observations = dict(zip(agents, zeros, strict=True))
        infos = {
            agent: {"task": 0, "present": agent in present, "action_mask": mask}
            for agent, mask in zip(agents, masks, strict=True)
        }
        for device, (task, observation, mask) in episode.decisions().items():
            observations[device] = observation
            infos[device] |= {"task": task, "action_mask": mask.astype(np.int8)}
        return observations, infos


def _common_slots(scenario: Scenario) -> Slots:
    """Raises unless all the groups that generate tasks have the same slots."""
    groups = {name: group for name, group in scenario.by_group().items() if group.workload.arrivals != "none"}
    slots = next((group.workload.slots for group in groups.values() if group.workload.slots), None)
    if slots is None:
        slot_s = 1 / max([scenario.rate, *(group.rate for group in groups.values())])
        raise InputError(
            "parallel_env needs slotted arrivals; write `workload: {arrivals: {slot_s: …}}` in the scenario, with a "
            f"slot of at most {slot_s:.10g} s (1 ÷ `rate`), or use aec_env"
        )
    for name, group in groups.items():
        if group.workload.slots != slots:
            raise InputError(
                f"{scenario.key_of(name, 'workload')}: parallel_env needs the same slots for all devices, but the "
                f"group {name!r} differs; give it `arrivals: {{slot_s: {slots.slot_s:g}}}`"
            )
    return slots
