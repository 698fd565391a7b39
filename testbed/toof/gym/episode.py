"""One simulated run in which agents decide: one task at a time, or one slot at a time.

With slotted arrivals an agent acts only in a task's own slot. A task that needs a decision between slots follows its
device's latest action. That holds in every environment and in `AgentPolicy`, so that all of them decide alike.
"""

import math
import pickle
from collections.abc import Mapping
from typing import Any

from toof.gym.events import Listener, StepEvents
from toof.gym.state import global_state
from toof.gym.view import Mask, Observation, View
from toof.simulator import Simulation
from toof_shared.errors import InputError, warn
from toof_shared.files import global_generators, pickling
from toof_shared.model.arrays import Array
from toof_shared.scenario.group_spec import PolicySpec
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.workload_spec import Slots
from toof_task.model.question import Question
from toof_task.policies.context import Context
from toof_task.policies.loading.factory import TOP_LEVEL


class _Run:
    """What both kinds of episode share."""

    def __init__(self, scenario: Scenario, view: View, engine: str) -> None:
        self.is_over = False
        self._scenario, self._view, self._listener = scenario, view, Listener()
        with global_generators.preserved():
            simulation = Simulation(_under_the_agent(scenario), {TOP_LEVEL: self._listener}, engine=engine)
        self._engine = simulation.engine
        self._engine.hooks.on_bit, self._engine.hooks.on_end = self._listener.bit_given, self._listener.task_ended
        self._questions: list[Question[Any]] = []  # Those that the next step answers.
        self._latest_actions: dict[str, int] = {}  # By device.

    def __getstate__(self) -> bytes:
        """A run holds closures and users' modules, which `deepcopy` would share and `pickle` refuses."""
        return pickling.pack(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def state(self) -> Observation:
        return global_state(self._scenario, self._view.nodes, self._engine.overview(), self._questions)

    def summary(self) -> dict[str, Any]:
        return self._engine.summary()

    def _next_question(self, until_s: float = math.inf) -> Question[Any] | None:
        """The next one that is for an agent."""
        while (question := self._engine.question(until_s)) and question.is_between_slots:
            self._place(question, self._latest_actions.get(question.device.name, 0))
        return question

    def _place(self, question: Question[Any], action: int) -> str:
        """Returns the node that gets the task."""
        self._latest_actions[question.device.name] = action
        row = self._view.row_for(action, question.candidates.names)
        self._engine.answer(question, row)
        return question.candidates.names[row]

    def _observe(self, question: Question[Any]) -> tuple[Observation, Mask]:
        context = question.context() if self._view.has_context else None
        return self._view.observe(question.candidates.names, question.features(), context)

    def _end_step(self) -> StepEvents:
        if self.is_over:
            warn(*self.summary()["warnings"].values())
        return self._listener.take_events()


class Episode(_Run):
    """Until it `is_over`, `device` has to place `task`, and sees `observation` and `mask`."""

    def __init__(self, scenario: Scenario, view: View, engine: str) -> None:
        super().__init__(scenario, view, engine)
        self._advance()
        if self.is_over:
            raise InputError("no node ever has room in this scenario, so there is nothing to decide")

    def question(self) -> tuple[list[str], Array, Context]:
        """What a policy's `choose` would be given now."""
        question = self._questions[0]
        return list(question.candidates.names), question.features(), question.context()

    def step(self, action: Any) -> tuple[str, StepEvents]:
        """Places the task, and runs until the next decision. Returns the chosen node and the step's events."""
        node = self._place(self._questions[0], self._view.checked(action))
        self._advance()
        return node, self._end_step()

    def _advance(self) -> None:
        question = self._next_question()
        self._questions, self.is_over = [question] if question else [], question is None
        if question:
            self.device, self.task = question.device.name, question.arrival.task
            self.observation, self.mask = self._observe(question)


class SlotEpisode(_Run):
    """A step is a slot. Every device of the scenario that generates tasks must have these `slots`."""

    def __init__(self, scenario: Scenario, view: View, engine: str, slots: Slots) -> None:
        super().__init__(scenario, view, engine)
        self._slots, self._slot = slots, 0
        self._advance()

    def decisions(self) -> dict[str, tuple[int, Observation, Mask]]:
        """For each device that has a task to place in this slot: the task, and what the device sees."""
        return {each.device.name: (each.arrival.task, *self._observe(each)) for each in self._questions}

    def present(self) -> set[str]:
        return {device.name for device in self._engine.overview().devices}

    def step(self, actions: Mapping[str, Any]) -> StepEvents:
        """Places the slot's tasks, and runs until the next slot. If no task is left to place, it runs to the end."""
        devices = [question.device.name for question in self._questions]
        checked = [self._view.checked(actions.get(device), f"the action of {device}") for device in devices]
        for question, action in zip(self._questions, checked, strict=True):
            self._place(question, action)
        self._slot += 1
        self._advance()
        if not (self._questions or self._engine.has_arrivals):
            self._next_question()
            self.is_over = True
        return self._end_step()

    def _advance(self) -> None:
        question = self._next_question(until_s=self._slots.time_of(self._slot))
        self._questions = list(self._engine.slot_questions)
        if question:  # A new rate that begins within a rounding error of the last slot can add tasks to that one.
            self._slot = round(question.time_s / self._slots.slot_s)


def _under_the_agent(scenario: Scenario) -> Scenario:
    """The agent decides for every device, whatever policies the groups name."""
    devices = scenario.devices
    if isinstance(devices, dict):
        devices = {name: group.model_copy(update={"policy": PolicySpec()}) for name, group in devices.items()}
    return scenario.model_copy(update={"policy": PolicySpec(name="agent"), "devices": devices})
