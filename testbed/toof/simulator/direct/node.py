"""The direct engine's nodes and devices."""

import math
from collections import OrderedDict
from collections.abc import Mapping

from toof.simulator.direct.task import Task
from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_shared.model.devices import DevicePlan
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.model import device as model
from toof_task.model.candidates import Candidate, CandidateList
from toof_task.policies.loading.guarded import GuardedPolicy


class Node(Candidate["Node"]):
    """A helper, or a device's own queue. It serves as its own status, with a copy of what its server shows.

    That copy holds until `until_s`. No task leaves the queue before `place_s`.
    """

    def __init__(self, scenario: Scenario, name: str, number: int, owner: "Device | None" = None) -> None:
        super().__init__(name, self, received_s=0.0, queue_length=0, room=0, cqi=0)
        self.number = number  # Of two nodes with an event at the same time, the lower goes first.
        self.owner = owner
        self.server = Server(scenario, name)
        self.server.listener = self
        self.cores, self.refresh_s = self.server.queue.cores, scenario.node(name).refresh_s
        self.ended: list[tuple[Task, Job]] = []  # Until the engine takes them.
        self._tasks: dict[int | None, Task] = {}  # Those in its queue, by number.
        self._queue_until_s = -math.inf
        self.after_overrides()
        self.read(0.0)

    @property
    def rate_until_s(self) -> float:
        return self.server.conditions.channel.until

    def read(self, now: float) -> bool:
        """Runs the server up to now. Returns False if only its readings have changed, and not its queue."""
        server, conditions = self.server, self.server.conditions
        server.advance(now)
        self.cpu_ghz, self.extras = conditions.cpu_ghz, conditions.extras
        self.cqi, self.link_mbps = conditions.cqi, conditions.link_mbps
        if self._queue_until_s <= now:
            self._read_queue()
            return True
        self.queue_length, self.features = server.reported_length, b""
        self.until_s = conditions.until_s if conditions.until_s < self._queue_until_s else self._queue_until_s
        return False

    def accept(self, task: Task, now: float) -> Job:
        """Queues a task that there is room for."""
        row, server = task.row, self.server
        drop_s = now + task.device.rules.left_s(task.arrived_s, row.deadline_s, now)
        server.advance(now)
        job = server.accept(row.task, size_kb=row.size_kb, complexity=row.complexity, drop_s=drop_s)
        self._tasks[row.task] = task
        self._read_queue()
        return job

    def _read_queue(self) -> None:
        server = self.server
        queue, readings_s, stop_s = server.queue, server.conditions.until_s, server.next_stop_s
        self.queue_length, self.features = server.reported_length, b""
        self.room = 0 if server.conditions.is_offline else queue.capacity - queue.length
        self._queue_until_s = queue.next_event_s if queue.next_event_s < stop_s else stop_s
        self.until_s = readings_s if readings_s < self._queue_until_s else self._queue_until_s
        self.place_s = queue.next_end_s if queue.next_end_s < stop_s else stop_s
        # A node that no task waits for can be left alone, since it catches up with its background tasks when read.
        is_awaited = self._tasks or (queue.capacity and not self.room)
        self.visit_s = self.place_s if is_awaited else server.next_overrides_s

    # The server calls the next three methods.

    def job_ended(self, job: Job) -> None:
        self.ended.append((self._tasks.pop(job.task), job))

    def before_overrides(self, overrides: Mapping[str, float]) -> None:
        pass

    def after_overrides(self) -> None:
        self.was_injected = True
        self.model = self.server.preferences.model
        if self.server.conditions.is_offline:
            self._tasks.clear()


class Device(model.Device[Node]):
    """A device that sees the nodes as they are."""

    backlog: OrderedDict[int, Task]
    in_flight: dict[str, int]
    unanswered: dict[str, int]

    def __init__(self, plan: DevicePlan, number: int, policy: GuardedPolicy, helpers: Mapping[str, Node]) -> None:
        """`number` is that of its own queue."""
        super().__init__(plan)
        self.backlog, self.in_flight, self.unanswered = OrderedDict(), {}, {}
        self.policy, self.uses = policy, policy.uses
        self.local = Node(plan.scenario, LOCAL, number, owner=self)
        self._helpers = helpers
        self._built_for: object = None
        self._with_room = CandidateList.of([self.local])

    def candidates(self, helpers_with_room: CandidateList[Node]) -> CandidateList[Node]:
        """The nodes that it may choose from now. They seldom change, so the list is kept."""
        local = self.local
        built_for = helpers_with_room, local.room > 0, local.model
        if built_for != self._built_for:
            with_room = helpers_with_room.then(CandidateList.of([local])) if local.room else helpers_with_room
            self._built_for, self._with_room = built_for, self.used_in(with_room)
        return self.without_filled(self._with_room) if self.unanswered else self._with_room

    def mbps_to(self, name: str) -> float:
        return self._helpers[name].link_mbps or 0.0

    def reachable(self) -> list[str]:
        return [*self._helpers, LOCAL]
