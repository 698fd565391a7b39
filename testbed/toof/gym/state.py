"""The global state, for a central critic: a row for each helper, and then a row for each device."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np

from toof.gym.view import FEW, Observation
from toof.simulator.engine import Overview
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.model.question import Question

_NO_HELPER, _NO_DEVICE = (0.0,) * 4, (0.0,) * 7


def state_space(scenario: Scenario) -> gymnasium.spaces.Box:
    size = len(_NO_HELPER) * len(scenario.helper_names()) + len(_NO_DEVICE) * len(scenario.groups().devices)
    return gymnasium.spaces.Box(0, 1, (size,), np.float32)


def global_state(
    scenario: Scenario, nodes: Sequence[str], overview: Overview, questions: Sequence[Question[Any]]
) -> Observation:
    """docs/reference/gym.md lists the columns. `questions` are those that the next step answers."""
    in_flight = Counter[str]()
    tasks = {question.device.name: _task_columns(scenario, question) for question in questions}
    devices = {}
    for device in overview.devices:
        in_flight.update(device.in_flight)
        local = device.in_flight.get(LOCAL, 0)
        counts = len(device.backlog), local, sum(device.in_flight.values()) - local
        radio_wait = _squashed(device.radio.wait_s(overview.time_s), half=1 / device.scenario.rate)
        devices[device.name] = (1.0, *map(_squashed, counts), radio_wait, *tasks.get(device.name, (0.0, 0.0)))
    helpers = {
        node.name: (1.0, *map(_squashed, (node.queue_length, in_flight[node.name], node.status.cpu_ghz)))
        for node in overview.helpers
    }
    rows: list[Sequence[float]] = [helpers.get(name, _NO_HELPER) for name in nodes if name != LOCAL]
    rows += [devices.get(name, _NO_DEVICE) for name in scenario.groups().devices]
    return np.array([value for row in rows for value in row], np.float32)


def _task_columns(scenario: Scenario, question: Question[Any]) -> tuple[float, float]:
    task, ranges = question.arrival, scenario.features
    return _in_range(task.size_kb, *ranges.size_kb), _in_range(task.complexity, *ranges.complexity)


def _squashed(value: float, half: float = FEW) -> float:
    """From 0 to 1, even if the value is infinite."""
    return 1 - half / (value + half)


def _in_range(value: float, low: float, high: float) -> float:
    return min(1.0, max(0.0, (value - low) / (high - low)))
