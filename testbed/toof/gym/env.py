"""The environment. A step answers the simulator's question, and plays on to the next."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from toof import scenarios
from toof.gym.agent import View
from toof.simulator import Simulation
from toof_monitor.record.task_facts import TaskFacts
from toof_shared.errors import InputError, ToofError, suggest, warn
from toof_shared.files import global_generators
from toof_shared.model import cautions
from toof_shared.model.arrays import Array
from toof_shared.model.policy_spec import PolicySpec
from toof_shared.model.scenario import Scenario
from toof_shared.protocol import entries
from toof_task.device.deciding import Question
from toof_task.policies import Policy
from toof_task.policies.context import Context, Outcome
from toof_task.policies.making import TOP_LEVEL

Observation = NDArray[np.float32]
REWARDS = ("happy", "latency", "on_time")


class _News(Policy):
    """Stands where the policy would, and gathers what comes in during one step."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.bits: list[bool] = []
        self.outcomes: list[Outcome] = []
        self.ends: list[tuple[float | None, bool | None]] = []  # Of tasks: the latency, and whether it was on time.

    def learn(self, node: str, features: Array, happy: bool) -> None:
        self.bits.append(happy)

    def observe(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)

    def task_ended(self, end: entries.Outcome, facts: TaskFacts) -> None:
        self.ends.append((end.latency_s, facts.is_on_time(end.latency_s)))


def _under_the_agent(scenario: Scenario) -> Scenario:
    """It decides for every device, whatever policies the groups name."""
    devices = scenario.devices
    if isinstance(devices, dict):
        devices = {name: group.model_copy(update={"policy": PolicySpec()}) for name, group in devices.items()}
    return scenario.model_copy(update={"policy": PolicySpec(name="agent"), "devices": devices})


class OffloadEnv(gymnasium.Env[Observation, int]):
    """An action is the index of a node in `nodes`. A reward is credited to the step during which its news arrives."""

    def __init__(
        self,
        scenario: scenarios.Source = "demo",
        tasks: int | None = None,
        reward: str | Callable[[Outcome], float] = "happy",
        render_mode: None = None,
    ) -> None:
        loaded = scenarios.load(scenario, {"tasks": tasks})
        if not callable(reward) and reward not in REWARDS:
            raise InputError(f"reward: unknown {reward!r:.60}; give a function, or {suggest(str(reward), REWARDS)}")
        if reward == "on_time" and all(group.workload.deadline_s is None for group in loaded.by_group().values()):
            raise InputError("reward: 'on_time' needs deadlines; set workload.deadline_s")
        warn(*cautions.before_run(loaded).values())
        self.nodes = loaded.node_names()
        self.action_space = gymnasium.spaces.Discrete(len(self.nodes))  # type: ignore[assignment]
        size = len(self.nodes) * (len(loaded.features.use) + 1)
        self.observation_space = gymnasium.spaces.Box(-1, 1, (size,), np.float32)
        self._scenario = _under_the_agent(loaded)
        self._reward, self._view, self._news = reward, View(self.nodes), _News()
        self._question: Question | None = None
        self._mask = np.ones(len(self.nodes), np.bool_)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Observation, dict[str, Any]]:
        """With no seed, the first episode has the scenario's, and later ones are drawn from the last given."""
        seed = self._scenario.seed if seed is None and self._np_random is None else seed
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**63)) if seed is None else seed
        with global_generators.borrowed():
            self._simulation = Simulation(self._scenario.model_copy(update={"seed": seed}), {TOP_LEVEL: self._news})
        self._recorder = self._simulation.make_recorder(None, self._news.task_ended)
        self._news.clear()
        if self._play_on() is None:
            raise InputError("no node ever has room in this scenario, so there is nothing to decide")
        return self._observation, {}

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """The last step plays the run to its end and is truncated; its observation repeats the one before."""
        question = self._asked()
        if not 0 <= (action := int(action)) < len(self.nodes):
            raise InputError(f"action: expected 0 to {len(self.nodes) - 1}, got {action}")
        offered, task = question.candidates.names, question.task.arrival.task
        row = self._view.row_for(action, offered)
        self._simulation.answer(question, row)
        truncated = self._play_on() is None
        reward, outcomes = float(self._earned()), tuple(self._news.outcomes)
        self._news.clear()
        if truncated:
            warn(*self.summary()["warnings"].values())
        info = {"task": task, "node": offered[row], "masked": offered[row] != self.nodes[action], "outcomes": outcomes}
        return self._observation.copy(), reward, False, truncated, info

    def action_masks(self) -> NDArray[np.bool_]:
        """Which of `nodes` are on offer."""
        return self._mask.copy()

    def question(self) -> tuple[list[str], Array, Context]:
        """What a policy's `choose` would be given now."""
        question = self._asked()
        return list(question.candidates.names), question.features(), question.context()

    def summary(self) -> dict[str, Any]:
        """Of the episode so far, as `toof.simulate` gives it."""
        return self._recorder.summary()

    def _asked(self) -> Question:
        if self._question is None:
            raise ToofError("no episode is going on; call reset() first")
        return self._question

    def _play_on(self) -> Question | None:
        self._question = self._simulation.question()
        for heard in self._simulation.take_news():
            self._simulation.record(heard, self._recorder)
        if self._question:
            self._observation, self._mask = self._view.look(self._question.candidates.names, self._question.features())
        return self._question

    def _earned(self) -> float:
        news = self._news
        if callable(self._reward):
            return sum(map(self._reward, news.outcomes))
        if self._reward == "latency":  # A lost task costs the most that any can, or losing tasks would pay.
            return -sum(self._scenario.timeout_s if latency_s is None else latency_s for latency_s, _ in news.ends)
        return sum(news.bits) if self._reward == "happy" else sum(bool(on_time) for _, on_time in news.ends)
