"""The PettingZoo environment in which devices take turns. A device has a turn whenever it has a task to place."""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray
from pettingzoo import AECEnv

from toof import scenarios
from toof.gym.episode import Episode
from toof.gym.setting import EnvSettings, Reward
from toof.gym.state import state_space
from toof.gym.view import Choice, Observation
from toof_shared.errors import ToofError, warn
from toof_shared.model.arrays import Array
from toof_task.policies.context import Context, Outcome

NodeSnapshot = dict[str, NDArray[Any]]


@dataclass(slots=True)
class _News:
    """What has happened to a device since its last action."""

    task: int | None = None  # The one to place, in the device's turn.
    earned: tuple[tuple[int, float], ...] = ()
    outcomes: tuple[Outcome, ...] = ()


class DevicesEnv(AECEnv):  # type: ignore[misc]
    """A device's rewards accumulate until its next turn, and so do its `earned` and `outcomes`.

    At the end every device has one more turn, which is truncated and delivers the remaining rewards.
    """

    metadata = {"name": "toof_offload_v0", "render_modes": [], "is_parallelizable": False}  # noqa: RUF012
    render_mode = None

    def __init__(
        self,
        scenario: scenarios.Source,
        tasks: int | None,
        reward: Reward,
        observation: str,
        engine: str,
        plain_info: bool,
    ) -> None:
        self._has_plain_info = plain_info
        self._setting = setting = EnvSettings(scenario, tasks, reward, observation, engine)
        self.nodes = list(setting.view.nodes)
        self.possible_agents = setting.scenario.groups().devices
        self.agents: list[str] = []
        # A space for each, since they are seeded one by one.
        action_type = gymnasium.spaces.Discrete if plain_info else Choice
        self.action_spaces = {agent: action_type(len(self.nodes)) for agent in self.possible_agents}
        self.observation_spaces = {agent: self._make_space() for agent in self.possible_agents}
        self.state_space = state_space(setting.scenario)
        self.np_random = np.random.default_rng()
        self._news = {agent: _News() for agent in self.possible_agents}
        self._episode: Episode | None = None

    def observation_space(self, agent: str) -> gymnasium.Space[NodeSnapshot]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """With no seed, one is drawn from the last given seed, or else at random. It is stored in `episode_seed`."""
        if options:  # PettingZoo's own test passes some, so they cannot be refused.
            warn(f"options: there are none, so {options!r:.80} is ignored; give the scenario to aec_env")
        if seed is not None:
            self.np_random = np.random.default_rng(seed)
        scenario = self._setting.seeded(seed, self.np_random)
        self._episode, self.episode_seed = Episode(scenario, self._setting.view, self._setting.engine), scenario.seed
        self.agents = list(self.possible_agents)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self._news = {agent: _News() for agent in self.agents}
        self.infos = {agent: self._info_of(agent) for agent in self.agents}
        self._pass_the_turn(self._episode)

    def observe(self, agent: str) -> NodeSnapshot:
        """Out of its turn a device has no task, and sees zeros."""
        episode = self._begun()
        shown = int(agent == episode.device and not episode.is_over)
        return {"observation": episode.observation * shown, "action_mask": episode.mask.astype(np.int8) * shown}

    def step(self, action: int | None) -> None:
        episode, agent = self._begun(), self.agent_selection
        if not self.agents:
            raise ToofError("the episode is over; call reset()")
        if episode.is_over:
            self._was_dead_step(action)
            return
        if action is None:
            raise ToofError(f"{agent} has a task to place, so its action cannot be None")
        _, events = episode.step(action)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards[agent], self._news[agent] = 0.0, _News()
        credits = self._setting.credits(events)
        for device, task, reward in credits:
            self.rewards[device] += reward
            self._news[device].earned += ((task, reward),)
        for outcome in events.outcomes:
            self._news[outcome.device].outcomes += (outcome,)
        for device in {agent, *(each.device for each in credits), *(each.device for each in events.outcomes)}:
            self.infos[device] = self._info_of(device)
        self._accumulate_rewards()
        self._pass_the_turn(episode)

    def earned(self, agent: str) -> tuple[tuple[int, float], ...]:
        """The agent's rewards since its last action, as pairs of a task and its part."""
        return self._news[agent].earned

    def outcomes(self, agent: str) -> tuple[Outcome, ...]:
        """Of the agent's offers that have ended since its last action."""
        return self._news[agent].outcomes

    def state(self) -> Observation:
        """All the helpers and devices, for a central critic."""
        return self._begun().state()

    def question(self) -> tuple[list[str], Array, Context]:
        """What a policy's `choose` would be given for the device whose turn it is."""
        if self._begun().is_over:
            raise ToofError("the episode is over; call reset()")
        return self._begun().question()

    def summary(self) -> dict[str, Any]:
        """Of the episode so far, as `toof.simulate` gives it."""
        return self._begun().summary()

    def _begun(self) -> Episode:
        if self._episode is None:
            raise ToofError("no episode is going on; call reset() first")
        return self._episode

    def _make_space(self) -> gymnasium.Space[Any]:
        seen = self._setting.observation_space()
        mask = gymnasium.spaces.Box(0, 1, (len(self.nodes),), np.int8)
        return gymnasium.spaces.Dict({"observation": seen, "action_mask": mask})

    def _info_of(self, device: str) -> dict[str, Any]:
        news = self._news[device]
        if self._has_plain_info:
            return {"task": news.task or 0}
        return {"task": news.task, "earned": news.earned, "outcomes": news.outcomes}

    def _pass_the_turn(self, episode: Episode) -> None:
        if episode.is_over:
            self.truncations = dict.fromkeys(self.agents, True)
            self.agent_selection = self.agents[0]
        else:
            self.agent_selection = episode.device
            self._news[episode.device].task = episode.task
            self.infos[episode.device] = self._info_of(episode.device)
