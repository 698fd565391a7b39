"""What a run's record says about its real work."""

import json
import os
import sqlite3
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from toof_monitor.record.reading import opened, read_summary
from toof_monitor.record.tables import read_meta
from toof_shared.errors import InputError
from toof_shared.files import store
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import unchecked_files
from toof_shared.scenario.validation import validate

_CONTAINER_FOLDER = "/work/"  # Where Compose mounts the user's files.
_CHANGES_TIMES = {"slowdown", "cpu_ghz", "delay_s", "jitter_s", "loss", "link_mbps", "cqi", "chaos"}
_TASKS = """
SELECT a.task, a.time_s, a.device, a.size_kb, a.complexity, a.deadline_s, o.node, o.attempt AS offers, o.cpu_ghz,
    o.cores, o.link_mbps, e.time_s AS ended_s, e.cause, e.latency_s, e.service_s, e.other_s, e.result_kb,
    coalesce(e.real_transfers_s, 0) AS real_transfers_s, e.by_handler,
    a.task IN (SELECT json_extract(answer, '$.task') FROM tickets) AS is_submitted
FROM arrivals a
JOIN outcomes e USING (task)
LEFT JOIN (SELECT task, max(seq) AS seq FROM offers GROUP BY task) last USING (task)
LEFT JOIN offers o ON o.seq = last.seq
WHERE e.cause IS NOT 'run stopped'
ORDER BY a.task
"""


class Place(NamedTuple):
    """A helper, or the local queues of one group's devices, which are fitted together."""

    node: str
    group: str = ""


@dataclass(slots=True, kw_only=True)
class Task:
    """A task that has ended. Most fields are as in a `TaskRow`."""

    task: int
    time_s: float
    device: str
    size_kb: float
    complexity: float
    deadline_s: float | None
    node: str | None
    offers: int | None
    cpu_ghz: float
    cores: int
    link_mbps: float | None
    ended_s: float
    cause: str | None
    latency_s: float | None
    service_s: float | None
    other_s: float | None
    result_kb: float | None
    real_transfers_s: float  # The time that its payload and its result took on the real network.
    by_handler: bool | None  # None before format 4.
    is_submitted: bool
    is_disturbed: bool = False  # Whether an injection changed its node's times meanwhile.


@dataclass(frozen=True)
class MeasuredRun:
    """A live run with real work."""

    name: str
    data: dict[str, Any]  # The recorded scenario.
    scenario: Scenario
    tasks: list[Task]
    places: dict[Place, NodeSpec]  # Of the scenario, and of the helpers that joined by name.
    on_offer: set[Place]  # Those that a policy could choose at least once.
    group_of: dict[str, str]
    changes_by_hand: list[str]  # What was changed during the run that its scenario does not say.

    def place_of(self, task: Task) -> Place | None:
        return None if task.node is None else _place(task.node, self.group_of[task.device])

    def ran_by_handler(self, task: Task) -> bool:
        place = self.place_of(task)
        if task.by_handler is None and place:
            return self.places[place].has_handler
        return bool(task.by_handler)


def read_run(record: Path) -> MeasuredRun:
    """Raises unless the record has real work to fit."""
    if read_summary(record).get("clock") != "real":
        raise InputError(f"{record}: it was simulated or in lockstep, so it has no real work; record one with toof up")
    with opened(record) as db:
        if store.version_of(db) < 3:
            raise InputError(f"{record}: it is from before version 0.3.0, so it lacks the parts of latency")
        data = _on_this_machine(read_meta(db, "scenario"))
        with unchecked_files():
            scenario = validate(Scenario, data, f"{record}: its scenario")
        group_of = scenario.groups().group_of
        db.row_factory = sqlite3.Row
        tasks = [Task(**row) for row in db.execute(_TASKS)]
        _mark_disturbed(db, tasks)
        offered = db.execute("SELECT DISTINCT nodes, device FROM offers JOIN arrivals USING (task)")
        on_offer = {_place(node, group_of[device]) for nodes, device in offered for node in nodes.split()}
        changes_by_hand = _changes_by_hand(db)
    helpers = sorted({*scenario.helper_names(), *(place.node for place in on_offer)} - {LOCAL})
    places = {Place(name): scenario.node(name) for name in helpers}
    places |= {Place(LOCAL, group): keys.as_written(LOCAL) for group, keys in scenario.by_group().items()}
    run = MeasuredRun(
        name=str(record),
        data=data,
        scenario=scenario,
        tasks=tasks,
        places=places,
        on_offer=on_offer,
        group_of=group_of,
        changes_by_hand=changes_by_hand,
    )
    _require_real_work(run)
    return run


def _place(node: str, group: str) -> Place:
    return Place(node, group if node == LOCAL else "")


def _require_real_work(run: MeasuredRun) -> None:
    uses_cpu = run.scenario.work == "cpu"
    if any(task.service_s and (uses_cpu or run.ran_by_handler(task)) for task in run.tasks):
        return
    if uses_cpu or run.scenario.runs_handlers or any(map(run.ran_by_handler, run.tasks)):
        raise InputError(f"{run.name}: no task was done by real work, so there is nothing to fit")
    raise InputError(f"{run.name}: it has no real work, as no node had a `service`, a `handler` or `work: cpu`")


def _mark_disturbed(db: sqlite3.Connection, tasks: list[Task]) -> None:
    for node, start_s, end_s, changes in db.execute("SELECT node, start_s, end_s, changes FROM injections"):
        if _CHANGES_TIMES.isdisjoint(json.loads(changes)):
            continue
        for task in tasks:
            is_there = node == task.node or (task.node == LOCAL and node == task.device)
            if is_there and start_s <= task.ended_s and (end_s is None or task.time_s <= end_s):
                task.is_disturbed = True


def _changes_by_hand(db: sqlite3.Connection) -> list[str]:
    queries = {
        "an injection": "SELECT 1 FROM injections WHERE id NOT LIKE 'event-%'",
        "a change of policy": "SELECT 1 FROM notes WHERE what = 'policy'",
        "a restart of the task node": "SELECT 1 FROM notes WHERE what = 'restarted'",
    }
    return [what for what, query in queries.items() if db.execute(query).fetchone()]


def _on_this_machine(value: Any) -> Any:
    """A container's paths, looked for under the current folder."""
    if isinstance(value, dict):
        return {key: _on_this_machine(part) for key, part in value.items()}
    if isinstance(value, str) and value.startswith(_CONTAINER_FOLDER):
        here = value.removeprefix(_CONTAINER_FOLDER)
        if os.path.exists(here.partition(":")[0]):
            return os.path.abspath(here)
    return value
