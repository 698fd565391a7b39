"""One run of a comparison, as a worker does it."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from toof.experiments import isolation
from toof.experiments.curves import Curves
from toof.experiments.fingerprints import inputs_digest, toof_digest
from toof.experiments.user_modules import Importer, Snapshot
from toof.simulator import Simulation
from toof_shared.errors import InputError, ToofError, ToofWarning
from toof_shared.files import plugins
from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.loading.guarded import Aim

_IMPORTED_TOOF = toof_digest()


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs for one case."""

    resolved: dict[str, Any]
    inputs: str  # The `inputs_digest`, as the caller found it.
    snapshot: Snapshot | None  # None if it runs none of the user's code.


def run(assignment: Assignment, seed: int) -> dict[str, Any]:
    """For a process that does one run after another, and so must not take in a user's code."""
    return run_isolated(assignment, seed) if assignment.snapshot else _run_here(assignment, seed)


def run_isolated(assignment: Assignment, seed: int) -> dict[str, Any]:
    """For any process or thread."""
    return isolation.call(_run_here, assignment, seed)


def dry_run(assignments: Sequence[Assignment]) -> tuple[list[Aim | None], list[str]]:
    """Makes each case's policy and nodes, so that a mistake shows before any work. Returns aims, and warnings."""
    with _noting_warnings() as given:
        aims = [_aim_of(_begin(assignment, Scenario.model_validate(assignment.resolved))) for assignment in assignments]
    return aims, given


def _aim_of(simulation: Simulation) -> Aim | None:
    """The aim of the policy that is being compared."""
    return simulation.policies.own[simulation.scenario.first_device()].aim


def _run_here(assignment: Assignment, seed: int) -> dict[str, Any]:
    """The run's summary and its curves."""
    scenario = Scenario.model_validate(assignment.resolved | {"seed": seed})
    if inputs_digest(scenario, _IMPORTED_TOOF) != assignment.inputs:
        raise ToofError("a worker has another version of toof or of the scenario's files, or a file has just changed")
    curves = Curves(assignment.resolved["tasks"])

    def add(row: TaskRow, _: float) -> None:
        curves.add(row.task, row.regret, row.happy, row.latency_s, row.queue_length, row.on_time, row.device_energy_j)

    with _noting_warnings():  # The dry run has given these already.
        simulation = _begin(assignment, scenario)
    with _noting_warnings() as given:
        summary = simulation.run(on_end=add).summary()
    summary["warnings"] |= {text: text for text in given}
    return {"summary": summary, "curves": curves.data()}


def _begin(assignment: Assignment, scenario: Scenario) -> Simulation:
    if assignment.snapshot is None:
        return Simulation(scenario)
    importer = Importer(assignment.snapshot)
    sys.meta_path.insert(0, importer)
    try:
        sources, plugins.provided = importer.policy() or (None, {})
    except InputError:
        raise
    except Exception as error:
        name, cause = scenario.policy.name, plugins.describe_error(error)
        raise InputError(f"policy {name!r} cannot be copied for each run: {cause}") from None
    return Simulation(scenario, sources)


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Collects each `ToofWarning` for the caller. Other warnings are shown as usual."""
    given: list[str] = []
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *place: Any) -> None:
        if category is ToofWarning:
            given.append(str(message))
        else:
            show(message, category, *place)

    with warnings.catch_warnings(action="always", category=ToofWarning):
        warnings.showwarning = note  # type: ignore[assignment]
        yield given
