"""What an environment was made with: its scenario, what agents see, and what they earn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from toof import scenarios
from toof.gym.events import StepEvents
from toof.gym.view import View
from toof.simulator import simulation_warnings
from toof.simulator.engine import choose_engine
from toof_shared.errors import InputError, suggest, warn
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.context import Outcome

Reward = str | Callable[[Outcome], float]
REWARDS = ("happy", "latency", "on_time")


class Credit(NamedTuple):
    """A reward, and whose task earned it."""

    device: str
    task: int
    reward: float


class EnvSettings:
    """Checks an environment's arguments, seeds its episodes, and turns their events into rewards."""

    def __init__(
        self, scenario: scenarios.Source, tasks: int | None, reward: Reward, observation: str, engine: str
    ) -> None:
        self.scenario = scenarios.load(scenario, {"tasks": tasks})
        if not callable(reward) and reward not in REWARDS:
            raise InputError(f"reward: unknown {reward!r:.60}; give a function, or {suggest(str(reward), REWARDS)}")
        groups = self.scenario.by_group().values()
        if reward == "on_time" and all(group.workload.deadline_s is None for group in groups):
            raise InputError("reward: 'on_time' needs deadlines; set workload.deadline_s")
        if reward == "happy" and not self.scenario.has_bits:
            raise InputError("reward: 'happy' needs bits, and `feedback: none` gives none; choose 'latency'")
        self.view = View(self.scenario.node_names(), observation)
        self._reward, self.engine = reward, choose_engine(engine, self.scenario)
        warn(*simulation_warnings(self.scenario).values())

    def observation_space(self) -> gymnasium.Space[Any]:
        return self.view.space(len(self.scenario.features.use))

    def seeded(self, seed: int | None, generator: np.random.Generator) -> Scenario:
        """The scenario of one episode. Its seed is drawn if none is given."""
        seed = int(generator.integers(2**63)) if seed is None else int(seed)
        return self.scenario.model_copy(update={"seed": seed})

    def credits(self, events: StepEvents) -> list[Credit]:
        reward = self._reward
        if callable(reward):
            outcomes = [*events.outcomes, *events.backlog_losses]
            return [Credit(outcome.device, outcome.task, float(reward(outcome))) for outcome in outcomes]
        if reward == "happy":
            return [Credit(bit.device, bit.task, float(bit.change)) for bit in events.bits]
        if reward == "on_time":
            return [Credit(end.device, end.task, float(bool(end.on_time))) for end in events.ends]
        lost_s = self.scenario.timeout_s  # A lost task costs the most, or an agent would gain by losing tasks.
        return [
            Credit(end.device, end.task, -(lost_s if end.latency_s is None else end.latency_s)) for end in events.ends
        ]
