"""One run of a comparison, as a worker does it."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from operator import attrgetter
from typing import Any

from toof.experiments import isolation
from toof.experiments.curves import QUANTITIES, Curves
from toof.experiments.fingerprints import inputs_digest, toof_digest
from toof.experiments.user_modules import Importer, Snapshot
from toof.own_measures import MeasureFunctions
from toof.simulator import Simulation
from toof_shared.errors import InputError, ToofError, ToofWarning
from toof_shared.files import plugins
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.loading.guarded import Aim

_IMPORTED_TOOF = toof_digest()


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs for one case."""

    resolved: dict[str, Any]
    inputs: str  # The `inputs_digest`, as the caller found it.
    snapshot: Snapshot | None  # None if it runs none of the user's code.
    engine: str


def run(assignment: Assignment, seed: int) -> dict[str, Any]:
    """For a process that does one run after another, and so must not take in a user's code."""
    if assignment.snapshot is None:
        return _run_here(assignment, seed)
    if sys.platform != "linux":  # Elsewhere the system's libraries are not safe to fork.
        return run_isolated(assignment, seed)
    return _fork_server().call(_run_here, assignment, seed)


@cache
def _fork_server() -> isolation.ForkServer:
    return isolation.ForkServer(__name__)


def run_isolated(assignment: Assignment, seed: int) -> dict[str, Any]:
    """For any process or thread."""
    return isolation.call(_run_here, assignment, seed)


def dry_run(assignments: Sequence[Assignment]) -> tuple[list[Aim | None], list[str]]:
    """Makes each case's policy and nodes, so that a mistake shows before any work. Returns aims, and warnings."""
    with _noting_warnings() as given:
        aims = [_aim_of(assignment) for assignment in assignments]
    return aims, given


def _aim_of(assignment: Assignment) -> Aim | None:
    """The aim of the policy that is being compared."""
    simulation, _ = _begin(assignment, Scenario.model_validate(assignment.resolved))
    return simulation.policies.own[simulation.scenario.first_device()].aim


def _run_here(assignment: Assignment, seed: int) -> dict[str, Any]:
    """The run's summary, its curves, and the histogram of its latencies."""
    scenario = Scenario.model_validate(assignment.resolved | {"seed": seed})
    if inputs_digest(scenario, _IMPORTED_TOOF) != assignment.inputs:
        raise ToofError("a worker has another version of toof or of the scenario's files, or a file has just changed")
    curves, values_of = Curves(None if scenario.duration_s else scenario.tasks), attrgetter(*QUANTITIES)
    with _noting_warnings():  # The dry run has given these already.
        simulation, measures = _begin(assignment, scenario)
    with _noting_warnings() as given:
        summary = simulation.run(on_row=lambda row: curves.add(row.task, values_of(row)), measures=measures)
    summary["warnings"] |= {text: text for text in given}
    return {"summary": summary, "curves": curves.data(), "latencies": simulation.engine.figures.sums.latencies}


def _begin(assignment: Assignment, scenario: Scenario) -> tuple[Simulation, MeasureFunctions]:
    if assignment.snapshot is None:
        return Simulation(scenario, engine=assignment.engine), {}
    importer = Importer(assignment.snapshot)
    sys.meta_path.insert(0, importer)
    try:
        sources, plugins.provided, measures = importer.policy() or (None, {}, {})
    except InputError:
        raise
    except Exception as error:
        name, cause = scenario.policy.name, plugins.describe_error(error)
        raise InputError(f"policy {name!r} cannot be copied for each run: {cause}") from None
    return Simulation(scenario, sources, engine=assignment.engine), measures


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
