"""The simulator: the live testbed's own cores, joined in memory, in lockstep."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from toof import run_folder, scenarios
from toof_helper.core import HelperCore, Said
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.runs import new_run_id
from toof_monitor.record.sums import TaskFacts
from toof_monitor.record.tables import Record
from toof_shared.errors import InputError
from toof_shared.model.arrays import Array
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Entry, Outcome, Start
from toof_shared.protocol.messages import Report
from toof_task.core import TaskCore
from toof_task.guarded_policy import policy_for
from toof_task.ledger import Ledger
from toof_task.lockstep import rounds
from toof_task.policies import OPTIMAL, Policy

DEFAULT_TASKS = 2000
_APPLY_EVERY = 256  # Entries.
_COMMIT_EVERY = 20_000


class Optimal(Policy):
    """The paper's oracle. It lives here because only a simulator can see into the helpers."""

    def __init__(self, helpers: dict[str, HelperCore]) -> None:
        self._helpers = helpers

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        weights = np.array([self._helpers[node].preferences.weights for node in nodes])
        return int(np.vecdot(weights, features).argmax())


class Simulation:
    def __init__(self, scenario: Scenario) -> None:
        if scenario.workload.arrivals == "none":
            raise InputError("the generator is off, so there is nothing to simulate; give a rate")
        if scenario.policy.name == OPTIMAL and not scenario.has_true_weights():
            raise InputError("the policy 'optimal' needs true weights, which only nodes with `feedback: logit` have")
        self.scenario = scenario.model_copy(update={"clock": "lockstep", "tasks": scenario.tasks or DEFAULT_TASKS})
        self.run_id = new_run_id()
        self.helpers = {
            name: HelperCore(self.scenario, name, run=self.run_id, boot="sim", lockstep=True)
            for name in scenario.node_names()
        }
        ledger = Ledger(
            self.scenario, lambda s, name: Optimal(self.helpers) if name == OPTIMAL else policy_for(s, name)
        )
        self.policy = ledger.policy(scenario.policy.name).inner
        self._core = TaskCore(self.scenario, self.run_id, ledger, lockstep=True)

    def play(self) -> Iterator[list[Entry] | Report]:
        """What a monitor would hear: the journal in pieces, and the helpers' reports."""
        core, helpers = self._core, self.helpers
        core.log(Start(0.0, self.scenario.resolved(), version("toof"), time.time()))
        order = {name: index for index, name in enumerate(helpers)}
        slots = rounds(core)
        now, offers = next(slots)
        with suppress(StopIteration):
            while True:
                said: list[Said] = []
                if offers is None:
                    for helper in helpers.values():
                        said += helper.tick(now)
                        if helper.has_news:
                            yield self._take_entries()  # While the helper still remembers the weights it had.
                            yield helper.report()
                else:
                    for offer in sorted(offers, key=lambda o: order[o.node]) if len(offers) > 1 else offers:
                        said += helpers[offer.node].take(offer, now)
                if len(core.entries) >= _APPLY_EVERY:
                    yield self._take_entries()
                now, offers = slots.send(said)
        yield self._take_entries()

    def run(self, record: Record | None = None, on_end: Callable[[Outcome, TaskFacts], None] | None = None) -> Recorder:
        """`on_end` is told of each task as it ends."""
        recorder = Recorder(self.run_id, record, lambda node, model: self.helpers[node].preferences.models.get(model))
        recorder.on_end = on_end
        for heard in self.play():
            if isinstance(heard, Report):
                recorder.note_injections(heard)
            else:
                recorder.apply(heard)
                if record:
                    record.flush()
            if recorder.next - recorder.stored >= _COMMIT_EVERY:
                recorder.commit()
        recorder.commit()
        return recorder

    def run_into(self, folder: Path) -> dict[str, Any]:
        run_folder.claim(folder, self.scenario)
        with closing(Record(folder)) as record:
            return self.run(record).summary()

    def _take_entries(self) -> list[Entry]:
        entries, self._core.entries = self._core.entries, []
        return entries


def simulate(
    scenario: scenarios.Source = "demo",
    *,
    tasks: int | None = None,
    seed: int | None = None,
    policy: str | None = None,
    out: str | Path | None = None,
) -> dict[str, Any]:
    """Simulates a scenario (a built-in name, a file or a dict) and returns its summary.

    The run is recorded only if `out` names a folder for it.
    """
    simulation = Simulation(scenarios.load(scenario, {"tasks": tasks, "seed": seed, "policy": policy}))
    return simulation.run().summary() if out is None else simulation.run_into(Path(out))
