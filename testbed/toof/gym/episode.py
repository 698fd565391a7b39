"""One simulated run, in which an agent makes every decision. Both environments are built on it."""

import pickle
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from toof.gym.view import View
from toof.simulator import Simulation
from toof_shared.errors import InputError, warn
from toof_shared.files import global_generators, pickling
from toof_shared.model.arrays import Array
from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.group_spec import PolicySpec
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.base import Policy
from toof_task.policies.context import Context, Outcome
from toof_task.policies.loading.factory import TOP_LEVEL


class DeviceBit(NamedTuple):
    device: str
    task: int
    happy: bool


class End(NamedTuple):
    """The end of a task, which may never have had an offer."""

    device: str
    task: int
    latency_s: float | None
    on_time: bool | None


@dataclass(slots=True)
class StepEvents:
    """What has happened during one step."""

    bits: list[DeviceBit] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    ends: list[End] = field(default_factory=list)


class _Listener(Policy):
    """Takes the place of the policy, and collects each step's events."""

    def __init__(self) -> None:
        self.events = StepEvents()

    def observe(self, outcome: Outcome) -> None:
        self.events.outcomes.append(outcome)

    def bit_given(self, row: TaskRow) -> None:
        self.events.bits.append(DeviceBit(row.device, row.task, bool(row.happy)))

    def task_ended(self, row: TaskRow, _: float) -> None:
        self.events.ends.append(End(row.device, row.task, row.latency_s, row.on_time))


class Episode:
    """Until it `is_over`, `device` has to place `task`, and sees `observation` and `mask`."""

    def __init__(self, scenario: Scenario, seed: int, view: View, engine: str) -> None:
        self._view, self._listener = view, _Listener()
        with global_generators.preserved():
            simulation = Simulation(_under_the_agent(scenario, seed), {TOP_LEVEL: self._listener}, engine=engine)
        self._engine = simulation.engine
        self._engine.hooks.on_bit, self._engine.hooks.on_end = self._listener.bit_given, self._listener.task_ended
        self._advance()
        if self.is_over:
            raise InputError("no node ever has room in this scenario, so there is nothing to decide")

    def __getstate__(self) -> bytes:
        """A run holds closures and users' modules, which `deepcopy` would share and `pickle` refuses."""
        return pickling.pack(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    @property
    def is_over(self) -> bool:
        return self._question is None

    def question(self) -> tuple[list[str], Array, Context]:
        """What a policy's `choose` would be given now."""
        assert self._question
        return list(self._question.candidates.names), self._question.features(), self._question.context()

    def step(self, action: int) -> tuple[str, StepEvents]:
        """Places the task, and runs until the next decision. Returns the chosen node and the step's events."""
        assert self._question
        if not 0 <= action < len(self._view.nodes):
            raise InputError(f"action: expected 0 to {len(self._view.nodes) - 1}, got {action}")
        offered = self._question.candidates.names
        row = self._view.row_for(action, offered)
        self._engine.answer(self._question, row)
        self._advance()
        if self.is_over:
            warn(*self.summary()["warnings"].values())
        events, self._listener.events = self._listener.events, StepEvents()
        return offered[row], events

    def summary(self) -> dict[str, Any]:
        return self._engine.summary()

    def _advance(self) -> None:
        question = self._question = self._engine.question()
        if question:
            self.device, self.task = question.device.name, question.arrival.task
            context = question.context() if self._view.has_context else None
            self.observation, self.mask = self._view.observe(question.candidates.names, question.features(), context)


def _under_the_agent(scenario: Scenario, seed: int) -> Scenario:
    """The agent decides for every device, whatever policies the groups name."""
    devices = scenario.devices
    if isinstance(devices, dict):
        devices = {name: group.model_copy(update={"policy": PolicySpec()}) for name, group in devices.items()}
    return scenario.model_copy(update={"policy": PolicySpec(name="agent"), "devices": devices, "seed": seed})
