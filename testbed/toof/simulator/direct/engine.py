"""The direct engine: the model's rules in the order in which they act, with no message, retry or journal.

Every link is clear, so a device sees each node as it is, and hears a bit or a result at once. Time jumps to the next
moment at which a device can act. At each moment these things happen, in this order:

1. The nodes run up to it. Their tasks end in time order, and a node that goes offline loses its tasks.
2. Rates change, and tasks that have reached their deadline or their timeout are given up.
3. Uploads and downloads end, and each task that has been sent is offered to its helper.
4. Waiting tasks are decided, the oldest first. Then a new task arrives, and is decided before the next one.

The protocol engine must give the same rows, digit for digit. The tests of `test_engines.py` hold it to that.
"""

import math
from collections import OrderedDict
from operator import attrgetter
from typing import Any

from toof.simulator.direct.accounts import Accounts
from toof.simulator.direct.node import Device, Node
from toof.simulator.direct.task import Stage, Task
from toof.simulator.engine import Hooks
from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_shared.model.devices import plan_devices
from toof_shared.model.task_row import Cause
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_shared.timers import Timers
from toof_task.journal.device_policies import DevicePolicies
from toof_task.model.arrivals import MergedArrivals, RateEvents
from toof_task.model.candidates import CandidateList
from toof_task.model.decision_queue import DecisionQueue
from toof_task.model.device import count_down
from toof_task.model.endings import Expiries, too_many_offers
from toof_task.model.question import FeatureTables, Question, features_of
from toof_task.model.radio import RadioLinks

_NODE_NUMBER = attrgetter("node.number")


class DirectEngine:
    """An `Engine` for scenarios with clear links and no positions."""

    def __init__(self, scenario: Scenario, policies: DevicePolicies) -> None:
        self.now = 0.0
        self.hooks = Hooks()
        plans = plan_devices(scenario)
        self._helpers = {name: Node(scenario, name) for name in scenario.helper_names()}
        self._devices = {plan.name: Device(plan, policies.own[plan.name], self._helpers) for plan in plans}
        self._nodes = [*self._helpers.values(), *(self._devices[name].local for name in sorted(self._devices))]
        self._arrivals = MergedArrivals(scenario, plans)
        self._rate_events = RateEvents(scenario, plans, self.now)
        self._tasks = 0
        self._open: OrderedDict[int, Task] = OrderedDict()  # The oldest first.
        self._waiting = 0  # How many of them are in backlogs.
        self._expiries = Expiries(self._open, scenario.timeout_s)
        self._decision_queue = DecisionQueue(self._devices, self._helpers_with_room)
        self._with_room: CandidateList[Node] | None = None
        self._has_running_times = scenario.has_running_times
        self._features = FeatureTables(scenario.features)

        is_shared, devices = scenario.uplink == "shared", self._devices.values()
        self._uplinks = RadioLinks({device.name: device.radio for device in devices}, is_shared=is_shared)
        self._downlinks = RadioLinks({device.name: device.receiver for device in devices}, is_shared=is_shared)
        self._has_downloads = scenario.models_downloads
        self._varying = [node for node in self._helpers.values() if scenario.has_radio and node.rate_until_s < math.inf]

        self._visits: Timers[int] = Timers()  # By node: when it must next be run, even if no device looks at it.
        self._injections: Timers[int] = Timers()  # By node: when its next injection begins or ends.
        self._accounts = Accounts(scenario, self._nodes, self.hooks)
        self.figures = self._accounts.figures
        for number, node in enumerate(self._nodes):
            node.number = number
            self._visit(node)
        self._advance(self.now)

    def question(self) -> Question[Node] | None:
        while True:
            if self._waiting and (first := self._decision_queue.first(self._candidates_for)):
                return self._ask(*first)
            if self._arrivals.is_due(self.now):
                self._admit()
            elif self._open or not self._arrivals.is_exhausted:
                self._advance(self._next_moment_s())
            else:
                self._accounts.close()
                return None

    def answer(self, question: Question[Node], row: int | None = None) -> None:
        task, candidates = self._open[question.task], question.candidates
        device = task.device
        if row is None:
            row = device.policy.choose(candidates.names, question.features(), question.context)
            if row is None:
                return self._give_up(task, Cause.POLICY)
        node = candidates.members[row].status
        self._leave_backlog(task)
        self._accounts.note_decision(task, question, row)
        device.in_flight[node.name] = device.in_flight.get(node.name, 0) + 1
        if device.policy.learns:
            task.features = features_of(question.table, len(candidates.names), row)
        if device.rules.has_radio and node is not device.local:
            device.unanswered[node.name] = device.unanswered.get(node.name, 0) + 1
            task.stage = Stage.UPLOAD
            self._uplinks.add(device.name, question.task, node.name, question.size_kb, self.now)
        else:
            self._offer(task, node)

    def summary(self) -> dict[str, Any]:
        return self._accounts.summary(self.now, len(self._open))

    def server_of(self, device: str, node: str) -> Server:
        return (self._devices[device].local if node == LOCAL else self._helpers[node]).server

    # Time.

    def _next_moment_s(self) -> float:
        """The end of a task at a node is a moment only if a device may act on it."""
        arrivals = self._arrivals
        moment_s = min(
            arrivals.next_s,
            self._uplinks.done.first_s,
            self._downlinks.done.first_s,
            self._rate_events.next_s,
            self._injections.first_s,
        )
        if arrivals.is_exhausted:
            moment_s = min(moment_s, self._visits.first_s)
        elif arrivals.end_s < moment_s:
            moment_s = arrivals.end_s
        if self._waiting or (self._has_downloads and self._open):
            moment_s = min(moment_s, self._visits.first_s, *(node.place_s for node in self._helpers.values()))
        for node in self._varying:
            if node.name in self._uplinks.active or node.name in self._downlinks.active:
                moment_s = min(moment_s, node.rate_until_s)
        return self._expiries.next_s(moment_s)

    def _advance(self, now: float) -> None:
        """Steps 1 to 3."""
        visits = self._visits
        while visits.first_s <= now:
            self.now = visits.first_s
            self._visit(self._nodes[visits.first])
        self.now = now
        for node in self._helpers.values():
            if node.until_s <= now:
                self._visit(node)

        while self._rate_events.next_s <= now:
            for name, rate in self._rate_events.pop().items():
                self._arrivals.set_rate(name, rate, now)
        while expired := self._expiries.first_due(now):
            number, cause = expired
            self._give_up(self._open[number], cause)
        self._arrivals.end_if_over(now)

        sent = []
        while self._uplinks.done.first_s <= now:
            task = self._open[self._uplinks.first_done]
            self._end_upload(task)
            sent.append(task)
        while self._downlinks.done.first_s <= now:
            task = self._open[self._downlinks.first_done]
            self._end_download(task)
            self._finish(task)
        for task in sorted(sent, key=_NODE_NUMBER):
            self._offer(task, task.node)

    # Nodes.

    def _visit(self, node: Node) -> None:
        """Runs the node up to now, and acts on what has changed there."""
        had_room, mbps = node.room > 0, node.link_mbps
        node.read(self.now)
        while node.ended:
            self._take_result(node, node.ended.pop(0))
        if node.was_injected:
            self._take_injection(node)
        if node.owner:
            self._mark_dirty(node.owner)
        else:
            if had_room != (node.room > 0):
                self._with_room = None
            if node.room and node.name in self._decision_queue.blocked_at:
                self._decision_queue.note_room(node.name)
            if node.link_mbps != mbps:
                self._uplinks.follow(node.name, self.now)
                self._downlinks.follow(node.name, self.now)
        self._visits.set(node.number, node.visit_s)

    def _take_injection(self, node: Node) -> None:
        node.was_injected, self._with_room = False, None
        self._injections.set(node.number, node.server.next_overrides_s)
        if node.server.conditions.is_offline:
            node.tasks.clear()
            # Each task goes to the front of its backlog, so the oldest is withdrawn last.
            for task in [task for task in reversed(self._open.values()) if task.is_at(node)]:
                self._withdraw(task, "offline")

    def _helpers_with_room(self) -> CandidateList[Node]:
        if self._with_room is None:
            self._with_room = CandidateList.of([node for node in self._helpers.values() if node.room])
        return self._with_room

    # Decisions.

    def _admit(self) -> None:
        name, drawn = self._arrivals.pop()
        device = self._devices[name]
        has_place = device.has_place(lambda: self._candidates_for(device))
        self._tasks = number = self._tasks + 1
        task = self._open[number] = device.backlog[number] = Task(number, self.now, drawn, device)
        self._waiting += 1
        self._expiries.add(number, self.now, device.rules.drop_s(self.now, drawn.deadline_s))
        self._accounts.note_arrival(task.row, len(self._open))
        self._mark_dirty(device)
        if not has_place:
            self._give_up(task, Cause.BACKLOG)

    def _candidates_for(self, device: Device) -> CandidateList[Node]:
        if device.local.until_s <= self.now:
            self._visit(device.local)
        with_room = self._helpers_with_room()
        return device.choosable(with_room.then(device.only_local) if device.local.room else with_room)

    def _ask(self, device: Device, free: CandidateList[Node]) -> Question[Node]:
        task = next(iter(device.backlog.values()))
        row = task.row
        if row.node:
            free = free.avoiding(row.node)
        return Question(
            time_s=self.now,
            task=row.task,
            arrived_s=row.time_s,
            size_kb=row.size_kb,
            complexity=row.complexity,
            deadline_s=row.deadline_s,
            result_kb=task.result_kb,
            candidates=free,
            table=self._features.build(row.size_kb, row.complexity, free),
            device=device,
            devices=len(self._devices),
            real_work=self._has_running_times,
        )

    def _mark_dirty(self, device: Device) -> None:
        if device.backlog:
            self._decision_queue.dirty_devices.add(device.name)

    def _leave_backlog(self, task: Task) -> None:
        device = task.device
        del device.backlog[task.row.task]
        self._waiting -= 1
        self._decision_queue.dirty_devices.add(device.name)
        task.note_waited(self.now)

    # From a decision to the task's end.

    def _offer(self, task: Task, node: Node) -> None:
        """The task has reached its node, which accepts it and gives its bit, unless it is full."""
        if not node.room:
            return self._withdraw(task, "refused")
        device, row = task.device, task.row
        if task.stage is Stage.UPLOAD:
            count_down(device.unanswered, node.name)
            self._mark_dirty(device)
        node.accept(task, self.now)
        if row.happy is not None:
            if device.policy.learns:
                device.policy.learn(node.name, task.features, row.happy)
            if self.hooks.on_bit:
                self.hooks.on_bit(row)
        self._visit(node)

    def _take_result(self, node: Node, job: Job) -> None:
        """The node has finished a task, or has dropped it. A task that went by radio comes back by radio."""
        task = node.tasks.pop(job.task)
        device = task.device
        if job.error or not task.result_kb:
            return self._finish(task)
        device.receiver.note_size(task.result_kb)
        if task.airtime is None:
            return self._finish(task)
        task.stage, task.since_s = Stage.DOWNLOAD, self.now
        device.receiver.counts[node.name] += 1
        self._downlinks.add(device.name, task.row.task, node.name, task.result_kb, self.now)

    def _finish(self, task: Task) -> None:
        """The node's answer has reached the device."""
        task.finish(self.now)
        self._end_offer(task)
        self._end_task(task)

    def _withdraw(self, task: Task, why: str) -> None:
        """The task goes back to the front of its backlog."""
        device, number = task.device, task.row.task
        self._cancel_transfer(task)
        self._accounts.note_withdrawal(number, why)
        self._end_offer(task)
        task.return_to_backlog(self.now)
        device.backlog[number] = task
        device.backlog.move_to_end(number, last=False)
        self._waiting += 1
        self._mark_dirty(device)
        if task.row.offers >= device.rules.max_offers:
            self._give_up(task, Cause.OFFERS, too_many_offers(task.row.offers, why))

    def _give_up(self, task: Task, cause: Cause, reason: str = "") -> None:
        """No node has the task, since a node drops it before its device would give up."""
        assert task.stage is not Stage.NODE
        if task.stage is Stage.BACKLOG:
            self._leave_backlog(task)
            task.lose(cause, reason)
        else:
            self._cancel_transfer(task)
            task.lose(cause, reason)
            self._end_offer(task)
        self._end_task(task)

    def _cancel_transfer(self, task: Task) -> None:
        if task.stage is Stage.UPLOAD:
            self._end_upload(task)
            count_down(task.device.unanswered, task.node.name)
            self._mark_dirty(task.device)
        elif task.stage is Stage.DOWNLOAD:
            self._end_download(task)

    def _end_upload(self, task: Task) -> None:
        """A refused task has already left the radio."""
        if airtime := self._uplinks.remove(task.device.name, task.row.task, self.now):
            task.note_upload(airtime)
            self.figures.radio.add(task.device.name, *airtime)

    def _end_download(self, task: Task) -> None:
        task.device.receiver.counts[task.node.name] -= 1
        task.download_s = self.now - task.since_s
        self._downlinks.remove(task.device.name, task.row.task, self.now)

    def _end_offer(self, task: Task) -> None:
        """Every offer ends here, so that its policy observes it exactly once."""
        device = task.device
        if device.policy.observes:
            device.policy.observe(task.outcome(self.now))
        count_down(device.in_flight, task.node.name)

    def _end_task(self, task: Task) -> None:
        del self._open[task.row.task]
        self._accounts.note_end(task, self.now)
