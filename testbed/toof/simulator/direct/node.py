"""The direct engine's nodes, and its devices."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_shared.model.arrays import FLOAT
from toof_shared.model.devices import DevicePlan
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.model import device as model
from toof_task.model.candidates import Candidate, CandidateList
from toof_task.policies.loading.guarded import GuardedPolicy

if TYPE_CHECKING:
    from toof.simulator.direct.task import Task


class Node(Candidate["Node"]):
    """A helper, or a device's own queue. It is its own status: `read` copies what its server shows."""

    def __init__(self, scenario: Scenario, name: str, owner: Device | None = None) -> None:
        super().__init__(name, self, received_s=0.0, queue_length=0, room=0, cqi=0)
        self.owner = owner
        self.number = 0  # Of two nodes with an event at the same time, the lower goes first.
        self.server = Server(scenario, name)
        self.server.listener = self
        self.cores, self.refresh_s = self.server.queue.cores, scenario.node(name).refresh_s
        self.tasks: dict[int | None, Task] = {}  # Those in its queue, by number.
        self.ended: list[Job] = []  # Since the engine last looked.
        self.after_overrides()
        self.read(0.0)

    def read(self, now: float) -> None:
        """Runs the server up to now. What it shows then holds until `until_s`."""
        server = self.server
        server.advance(now)
        queue, conditions = server.queue, server.conditions
        self.queue_length = server.reported_length
        self.room = 0 if conditions.is_offline else server.room
        self.cpu_ghz, self.extras = server.reported_ghz, conditions.extras
        self.cqi, self.link_mbps = conditions.cqi, conditions.link_mbps
        self.features = b""
        self.until_s = min(queue.next_event_s, conditions.until_s, server.next_stop_s)

    def accept(self, task: Task, now: float) -> None:
        """Queues a task that there is room for, and gives its row the bit."""
        row, server = task.row, self.server
        drop_s = now + task.device.rules.left_s(row.time_s, row.deadline_s, now)
        server.advance(now)
        job = server.accept(row.task, size_kb=row.size_kb, complexity=row.complexity, drop_s=drop_s)
        self.tasks[row.task] = task
        task.note_accepted(job, has_bit=server.preferences.has_bits)

    @property
    def place_s(self) -> float:
        """No task ends here before this time."""
        return min(self.server.queue.next_end_s, self.server.next_stop_s)

    @property
    def rate_until_s(self) -> float:
        return self.server.conditions.channel.until

    @property
    def visit_s(self) -> float:
        """A node that no task waits for can be left alone: `read` catches up with its background tasks."""
        is_full = self.server.queue.length and not self.room
        return self.place_s if self.tasks or is_full else self.server.next_overrides_s

    # The server calls the next three methods.

    def job_ended(self, job: Job) -> None:
        self.ended.append(job)

    def before_overrides(self, overrides: Mapping[str, float]) -> None:
        pass

    def after_overrides(self) -> None:
        preferences = self.server.preferences
        self.was_injected = True
        self.model = preferences.model
        self.weights = np.array(preferences.weights, FLOAT).tobytes() if self.model else b""


class Device(model.Device[Node]):
    """A device that sees the nodes as they are."""

    backlog: OrderedDict[int, Task]
    in_flight: dict[str, int]
    unanswered: dict[str, int]

    def __init__(self, plan: DevicePlan, policy: GuardedPolicy, helpers: Mapping[str, Node]) -> None:
        super().__init__(plan)
        self.backlog, self.in_flight, self.unanswered = OrderedDict(), {}, {}
        self.policy, self.uses = policy, policy.uses
        self.local = Node(plan.scenario, LOCAL, owner=self)
        self.only_local = CandidateList.of([self.local])
        self._helpers = helpers

    def mbps_to(self, name: str) -> float:
        return self._helpers[name].link_mbps or 0.0

    def reachable(self) -> list[str]:
        return [*self._helpers, LOCAL]
