"""The simulator: one run of a scenario, on either of two engines that give the same results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from toof import own_measures, run_folder, scenarios
from toof.given_policy import GivenPolicy, take_policies
from toof.own_measures import MeasureFunctions, OwnMeasures
from toof.simulator.direct.engine import DirectEngine
from toof.simulator.engine import Engine, choose_engine
from toof.simulator.protocol import ProtocolEngine
from toof_helper.model.preferences import load_feedback
from toof_helper.model.server import Server
from toof_monitor.record.runs import new_run_id
from toof_monitor.record.tables import Record
from toof_shared.errors import InputError, warn
from toof_shared.files import global_generators
from toof_shared.model.arrays import Array
from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings
from toof_shared.warnings.scenario import scenario_warnings, trace_cut_short, uncalled_services
from toof_task.journal.device_policies import DevicePolicies
from toof_task.policies.base import Memoryless, Policy
from toof_task.policies.loading import saving
from toof_task.policies.loading.building import OPTIMAL, PolicyLike
from toof_task.policies.loading.factory import TOP_LEVEL, PolicySources

DEFAULT_TASKS = 2000


class Optimal(Memoryless):
    """The paper's oracle. It lives here because only a simulator can see into the helpers."""

    def __init__(self, server_of: Callable[[str], Server]) -> None:
        self._server_of = server_of

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        weights = np.array([self._server_of(node).preferences.weights for node in nodes])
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
    """One simulated run. `run` lets the scenario's policy decide. To decide instead, use its `engine`."""

    def __init__(
        self,
        scenario: Scenario,
        sources: PolicySources | None = None,
        *,
        save_to: Path | None = None,
        engine: str = "auto",
        is_recorded: bool = False,
    ) -> None:
        """`sources` are classes or instances for the policies. `run_for_user` saves the policies to `save_to`."""
        self._as_given, self._save_to = scenario, save_to
        self.scenario = as_simulated(scenario)
        self.run_id = new_run_id()
        is_direct = choose_engine(engine, scenario, is_recorded=is_recorded) == "direct"
        for feedback in scenario.feedback_functions():
            load_feedback(feedback, scenario.seed, fresh=True)  # So that it keeps nothing from an earlier run.
        self.policies = DevicePolicies(
            self.scenario, sources, may_be_saved=save_to is not None, oracle_for=self._oracle_for
        )
        self.engine: Engine
        if is_direct:
            self.engine = DirectEngine(self.scenario, self.policies)
        else:
            self.engine = ProtocolEngine(self.scenario, self.policies, self.run_id)

    def run(
        self,
        *,
        on_end: Callable[[TaskRow, float], None] | None = None,
        on_row: Callable[[TaskRow], None] | None = None,
        measures: MeasureFunctions | None = None,
    ) -> dict[str, Any]:
        """Runs to the end, and returns the summary. `Hooks` explains the first two arguments."""
        extras = {name for spec in self.scenario.specs().values() for name in spec.extras or ()}
        own = OwnMeasures(measures or {}, RecordedScenario.model_validate(self.scenario.resolved()), extras)

        def measure_row(row: TaskRow) -> None:
            own.add_row(row)
            if on_row:
                on_row(row)

        engine = self.engine
        engine.hooks.on_end, engine.hooks.on_row = on_end, measure_row if measures else on_row
        while question := engine.question():
            engine.answer(question)
        self.policies.warn_of_sharing()
        return own.added_to(engine.summary())

    def run_for_user(
        self,
        folder: Path | None,
        *,
        on_end: Callable[[TaskRow, float], None] | None = None,
        measures: MeasureFunctions | None = None,
    ) -> dict[str, Any]:
        """Runs with warnings shown, and saves the policy if asked. A run that `is_recorded` needs a `folder`."""
        if self._save_to:
            saving.check_target(self._save_to)
        warn(*simulation_warnings(self._as_given).values())
        if folder:
            run_folder.claim(folder, self.scenario)
        with closing(Record(folder)) if folder else nullcontext() as record:
            if record:
                assert isinstance(self.engine, ProtocolEngine)
                self.engine.record = record
            summary = self.run(on_end=on_end, measures=measures)
        if self._save_to:
            self.policies.save_to(self._save_to)
        warn(*summary["warnings"].values())
        return summary

    def _oracle_for(self, device: str) -> Policy:
        return Optimal(lambda node: self.engine.server_of(device, node))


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
    engine: str = "auto",
) -> dict[str, Any]:
    """Simulates a scenario (a built-in name, a file or a dict) and returns its summary.

    `policy` is a name, a dict of `name` and options, a class, or an instance, which is itself trained and serves
    all the devices. It may `start_from` a file that `save_policy` wrote, and learns nothing if `frozen`. The run is
    recorded only if `out` names a folder for it. Tasks arrive until `duration_s`, or until `tasks` if that comes
    first. `measures` maps a name to a function of a task's row, and the summary then has `mean_NAME`. `engine` is
    `direct`, `protocol`, or `auto` for the faster one that can make this run. Both give the same results.
    """
    scenario, own, sources = take_policies(scenario)
    given = own if policy is None else GivenPolicy.of(policy)
    overrides = {"tasks": tasks, "duration_s": duration_s, "seed": seed, "policy": given.spec if given else None}
    chosen = scenarios.load(scenario, overrides | scenarios.training(start_from, frozen))
    with global_generators.preserved():
        functions = own_measures.load(measures)
        sources[TOP_LEVEL] = given.source if given else None
        save_to = Path(save_policy) if save_policy else None
        simulation = Simulation(chosen, sources, save_to=save_to, engine=engine, is_recorded=out is not None)
        return simulation.run_for_user(None if out is None else Path(out), measures=functions)
