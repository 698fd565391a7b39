"""One run of a comparison, as a worker does it."""

import pickle
import warnings
from contextlib import nullcontext
from typing import Any

from toof.experiments.curves import Curves
from toof.experiments.depends import Watch, toof_digest
from toof.experiments.plan import fingerprint
from toof.simulator import Simulation
from toof_monitor.record.task_facts import TaskFacts
from toof_shared.errors import ToofError, ToofWarning
from toof_shared.files import plugins
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Outcome
from toof_task.policies import global_generators

_IMPORTED_TOOF = toof_digest()
_watch = Watch()


def run_one(resolved: dict[str, Any], objects: bytes, seed: int, expected: str) -> dict[str, Any]:
    """The run's summary, its curves, and what it depended on."""
    with global_generators.borrowed():
        scenario = Scenario.model_validate(resolved | {"seed": seed})
        if fingerprint(scenario, objects, _IMPORTED_TOOF) != expected:
            raise ToofError(
                "a worker has another version of toof or of the scenario's files, or a file has just changed"
            )
        curves, has_user_code = Curves(resolved["tasks"]), bool(objects or scenario.plugins())

        def add(outcome: Outcome, facts: TaskFacts) -> None:
            queue_length = facts.queue_length if facts.node else None
            on_time = facts.is_on_time(outcome.latency_s)
            curves.add(
                outcome.task,
                facts.regret,
                facts.happy,
                outcome.latency_s,
                queue_length,
                on_time,
                outcome.device_energy_j,
            )

        with _watch.on() if has_user_code else nullcontext():
            source, plugins.provided = pickle.loads(objects) if objects else (None, {})
            try:
                with warnings.catch_warnings(action="ignore", category=ToofWarning):  # Planning has given them.
                    simulation = Simulation(scenario, source)
                summary = simulation.run(on_end=add).summary()
            finally:
                plugins.provided = {}
        return {"summary": summary, "curves": curves.data(), "depends": _watch.depends(on_user_code=has_user_code)}
