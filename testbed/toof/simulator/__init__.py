"""The simulator: the live testbed's own cores, joined in memory, in lockstep."""

import math
import time
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from toof import own_measures, run_folder, scenarios
from toof.given_policy import GivenPolicy, take_policies
from toof.own_measures import MeasureFunctions, OwnMeasures
from toof_helper.model.preferences import load_feedback
from toof_helper.protocol.core import HelperCore
from toof_helper.protocol.device_queues import DeviceQueues, report_of
from toof_helper.protocol.lockstep import Stepper
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.rows import CompleteRows
from toof_monitor.record.runs import new_run_id
from toof_monitor.record.tables import Record
from toof_shared.errors import InputError, warn
from toof_shared.files import global_generators
from toof_shared.model.arrays import Array
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import Entry, Start
from toof_shared.protocol.messages import HelperMessage, Report
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings
from toof_shared.warnings.scenario import scenario_warnings, trace_cut_short, uncalled_services
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.ledger import Ledger
from toof_task.model.question import Question
from toof_task.policies.base import Policy
from toof_task.policies.loading import saving
from toof_task.policies.loading.building import OPTIMAL, PolicyLike
from toof_task.policies.loading.factory import TOP_LEVEL, PolicySources
from toof_task.protocol.core import TaskCore
from toof_task.protocol.rounds import Round, Rounds
from toof_task.protocol.state import Change

DEFAULT_TASKS = 2000
_APPLY_EVERY = 256  # Entries.
_COMMIT_EVERY = 20_000


class Optimal(Policy):
    """The paper's oracle. It lives here because only a simulator can see into the helpers."""

    def __init__(self, helpers: Mapping[str, HelperCore]) -> None:
        self._helpers = helpers

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        weights = np.array([self._helpers[node].server.preferences.weights for node in nodes])
        return int(np.vecdot(weights, features).argmax())


def as_simulated(scenario: Scenario) -> Scenario:
    """The scenario in lockstep and with a number of tasks. Raises if it cannot be simulated."""
    if not scenario.generates_tasks():
        raise InputError("the generator is off, so there is nothing to simulate; give a rate")
    if any(policy.name == OPTIMAL for policy in scenario.policies()) and not scenario.has_true_weights():
        raise InputError("the policy 'optimal' needs true weights, which only nodes with `feedback: logit` have")
    return with_an_end(scenario).model_copy(update={"clock": "lockstep"})


def with_an_end(scenario: Scenario) -> Scenario:
    """A scenario that sets neither `tasks` nor `duration_s` gets the default number of tasks."""
    if scenario.tasks or scenario.duration_s:
        return scenario
    return scenario.model_copy(update={"tasks": DEFAULT_TASKS})


def simulation_warnings(scenario: Scenario) -> Warnings:
    """Those that are known before the run. The scenario must not have been given its default end yet."""
    return scenario_warnings(scenario) | uncalled_services(scenario) | trace_cut_short(scenario, DEFAULT_TASKS)


class Simulation:
    """One simulated run. `run` lets the scenario's policy decide; `question` and `answer` let the caller."""

    def __init__(
        self, scenario: Scenario, sources: PolicySources | None = None, *, save_to: Path | None = None
    ) -> None:
        """`sources` are classes or instances for the policies. `run_for_user` saves the policies to `save_to`."""
        self._as_given, self._save_to = scenario, save_to
        self.scenario = as_simulated(scenario)
        self.run_id = new_run_id()
        for feedback in scenario.feedback_functions():
            load_feedback(feedback, scenario.seed, fresh=True)  # So that it keeps nothing from an earlier run.
        self.helpers = {
            name: HelperCore(self.scenario, name, run=self.run_id, boot="sim", lockstep=True)
            for name in scenario.helper_names()
        }
        self.queues = DeviceQueues(self.scenario, run=self.run_id, boot="sim", lockstep=True)
        self.policies = DevicePolicies(
            self.scenario, sources, may_be_saved=save_to is not None, oracle_for=self._oracle_for
        )
        self.core = TaskCore(self.scenario, self.run_id, Ledger(self.scenario, self.policies), self.queues)
        self.core.log(Start.of(self.scenario, version=version("toof"), started_at=time.time()))
        self.core.change(Change.BEGIN, 0.0)
        self._steppers = {name: Stepper(helper) for name, helper in self.helpers.items()}
        self._rounds = Rounds(self.core, self._steppers)
        self._reports: list[Report] = []
        self._truths: dict[tuple[str, str], list[float]] = {}

    @property
    def nodes(self) -> dict[str, HelperCore]:
        """The helpers, with the first device's queue as `local`."""
        return self.helpers | {LOCAL: self.queues.cores[self.queues.first_device]}

    @property
    def policy(self) -> Policy:
        """The first device's."""
        return self.policies.own[self.queues.first_device].inner

    def question(self) -> Question[Any] | None:
        """Runs until a task needs a decision. None once the run has ended."""
        while isinstance(event := self._rounds.next(), Round):
            self._play(event)
        return event

    def answer(self, question: Question[Any], row: int | None = None) -> None:
        """Sends the task to the candidate in this row. With no row, the scenario's policy chooses."""
        if next_round := self._rounds.answer(question, row):
            self._play(next_round)

    def play(self) -> Iterator[list[Entry] | Report]:
        """Runs to the end. Yields what a monitor would receive: the helpers' reports, and batches of entries."""
        core = self.core
        while question := self.question():
            self.answer(question)
            if self._reports or len(core.entries) >= _APPLY_EVERY:
                yield from self.take_updates()
        yield from self.take_updates()

    def run(
        self,
        record: Record | None = None,
        on_end: Callable[[TaskRow, float], None] | None = None,
        *,
        measures: MeasureFunctions | None = None,
    ) -> dict[str, Any]:
        """Runs to the end, and returns the summary. `on_end` gets each task's row, and the time of its end."""
        recorder = self.recorder = self.make_recorder(record, on_end)
        extras = {name for spec in self.scenario.specs().values() for name in spec.extras or ()}
        own = OwnMeasures(measures or {}, RecordedScenario.model_validate(self.scenario.resolved()), extras)
        if measures:
            recorder.complete_rows = CompleteRows(own.add_row)
        for update in self.play():
            self.feed(update, recorder)
            if record:
                record.flush()
            if recorder.next - recorder.stored >= _COMMIT_EVERY:
                recorder.commit()
        recorder.commit()
        if recorder.complete_rows:
            recorder.complete_rows.release(ended_before_s=math.inf)
        self.policies.warn_of_sharing()
        return own.added_to(recorder.summary())

    def make_recorder(self, record: Record | None, on_end: Callable[[TaskRow, float], None] | None = None) -> Recorder:
        """A recorder to pass to `feed`."""
        if record is None:
            self.core.explainer = None
        recorder = Recorder(self.run_id, record, lambda node, model: self._truths.get((node, model)))
        recorder.on_end = on_end
        return recorder

    def feed(self, update: list[Entry] | Report, recorder: Recorder) -> None:
        """Passes a report or a batch of entries to the recorder, as a monitor would."""
        if isinstance(update, Report):
            self._truths.update({(update.node, model): weights for model, weights in update.models.items()})
            recorder.note_injections(update)
        else:
            recorder.apply(update)

    def run_for_user(
        self,
        folder: Path | None,
        *,
        on_end: Callable[[TaskRow, float], None] | None = None,
        measures: MeasureFunctions | None = None,
    ) -> dict[str, Any]:
        """Runs with warnings shown, records the run if `folder` is given, and saves the policy if asked."""
        if self._save_to:
            saving.check_target(self._save_to)
        warn(*simulation_warnings(self._as_given).values())
        if folder:
            run_folder.claim(folder, self.scenario)
        with closing(Record(folder)) if folder else nullcontext() as record:
            summary = self.run(record, on_end, measures=measures)
        if self._save_to:
            self.policies.save_to(self._save_to)
        warn(*summary["warnings"].values())
        return summary

    def _play(self, next_round: Round) -> None:
        time_s, nodes, offers = next_round
        messages: list[HelperMessage] = []
        for node in nodes:
            stepper = self._steppers[node]
            messages += stepper.play(time_s, offers and [offer for offer in offers if offer.node == node])
            if stepper.core.needs_report:
                self._reports.append(stepper.core.report())
        self._rounds.receive(messages)
        if self.queues.needs_report:
            self._reports.append(report_of(self.queues, time_s))

    def _oracle_for(self, device: str) -> Policy:
        return Optimal(ChainMap({LOCAL: self.queues.cores[device]}, self.helpers))

    def take_updates(self) -> list[list[Entry] | Report]:
        """What a monitor would have received since the last call."""
        updates: list[list[Entry] | Report] = [*self._reports, self.core.entries]
        self._reports, self.core.entries = [], []
        return updates


def simulate(
    scenario: scenarios.Source = "demo",
    *,
    tasks: int | None = None,
    seed: int | None = None,
    policy: PolicyLike = None,
    out: str | Path | None = None,
    start_from: str | Path | None = None,
    frozen: bool = False,
    save_policy: str | Path | None = None,
    duration_s: float | str | None = None,
    measures: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Simulates a scenario (a built-in name, a file or a dict) and returns its summary.

    `policy` is a name, a dict of `name` and options, a class, or an instance, which is itself trained and serves
    all the devices. It may `start_from` a file that `save_policy` wrote, and learns nothing if `frozen`. The run is
    recorded only if `out` names a folder for it. Tasks arrive until `duration_s`, or until `tasks` if that comes
    first. `measures` maps a name to a function of a task's row, and the summary then has `mean_NAME`.
    """
    scenario, own, sources = take_policies(scenario)
    given = own if policy is None else GivenPolicy.of(policy)
    overrides = {"tasks": tasks, "duration_s": duration_s, "seed": seed, "policy": given.spec if given else None}
    chosen = scenarios.load(scenario, overrides | scenarios.training(start_from, frozen))
    with global_generators.preserved():
        functions = own_measures.load(measures)
        sources[TOP_LEVEL] = given.source if given else None
        simulation = Simulation(chosen, sources, save_to=Path(save_policy) if save_policy else None)
        return simulation.run_for_user(None if out is None else Path(out), measures=functions)
