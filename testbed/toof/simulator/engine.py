"""What the simulator needs of an engine, and which engine runs a scenario."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from toof_helper.model.server import Server
from toof_monitor.record.figures import Figures
from toof_shared.errors import InputError, suggest
from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.scenario import Scenario
from toof_task.model.candidates import Candidate
from toof_task.model.device import Device
from toof_task.model.question import Question

ENGINES = ("auto", "direct", "protocol")


@dataclass(slots=True)
class Hooks:
    """What a caller wants to hear of a run. Set them before its first question."""

    # The row has just got its bit. With this hook, both it and `on_end` are called before the next question.
    on_bit: Callable[[TaskRow], None] | None = None
    on_end: Callable[[TaskRow, float], None] | None = None  # With the time of the end. The row may lack its regret.
    on_row: Callable[[TaskRow], None] | None = None  # Later, with the row as the export would have it.


class Overview(NamedTuple):
    """All the devices and helpers at once, which no one device knows. It is valid until the run goes on."""

    time_s: float
    helpers: Sequence[Candidate[Any]]  # Those that are online, as they last reported.
    devices: Sequence[Device[Any]]  # Those that exist now.


class Engine(Protocol):
    """Runs one scenario. Call `question` and `answer` in turn."""

    hooks: Hooks

    @property
    def figures(self) -> Figures:
        """Up to date just after `summary`."""

    @property
    def slot_questions(self) -> Sequence[Question[Any]]:
        """With slotted arrivals: the questions of this slot that have no answer yet. Answer them in this order."""

    @property
    def has_arrivals(self) -> bool:
        """Whether more tasks may arrive."""

    def question(self, until_s: float = math.inf) -> Question[Any] | None:
        """Runs until a task needs a decision. None if the run has ended, or has done all up to `until_s`."""

    def answer(self, question: Question[Any], row: int | None = None) -> None:
        """Sends the task to the candidate in this row. With no row, the device's policy chooses."""

    def summary(self) -> dict[str, Any]:
        """Of the run so far."""

    def overview(self) -> Overview: ...

    def server_of(self, device: str, node: str) -> Server:
        """The node that this device knows by this name."""


def choose_engine(wanted: str, scenario: Scenario, *, is_recorded: bool = False) -> Literal["direct", "protocol"]:
    """`auto` is the direct engine wherever that can run. Raises if the engine that is wanted cannot."""
    if wanted not in ENGINES:
        raise InputError(f"engine: unknown {wanted!r:.60}; {suggest(str(wanted), ENGINES)}")
    if wanted == "protocol":
        return "protocol"
    key = key_needing_protocol(scenario)
    if wanted == "direct" and key:
        raise InputError(f"the direct engine does not cover `{key}`; choose the engine auto or protocol")
    if wanted == "direct" and is_recorded:
        raise InputError("the direct engine writes no record; leave out `out`, or choose the engine auto or protocol")
    return "protocol" if key or is_recorded else "direct"


def key_needing_protocol(scenario: Scenario) -> str | None:
    """The first key that the direct engine does not cover: a link's delay, jitter or loss, or a position."""
    for index, event in scenario.node_events():
        for name in ("delay_s", "jitter_s", "loss"):
            if getattr(event, name):
                return f"events.{index}.{name}"
    for key, node in scenario.specs().items():
        for name in ("delay_s", "position"):
            if value := getattr(node, name):
                return f"defaults.{name}" if value == getattr(scenario.defaults, name) else f"{key}.{name}"
    return None
