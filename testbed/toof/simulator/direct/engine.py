"""The direct engine: the model's rules in the order in which they act, with no message, retry or journal.

Every link is clear, so a device sees each node as it is, and hears a bit or a result at once. Time jumps to the next
*moment* at which a device can act. At each moment these things happen, in this order:

1. The nodes run up to it. Their tasks end in time order, and a node that goes offline loses its tasks.
2. Rates change, and tasks that have reached their deadline or their timeout are given up.
3. Uploads and downloads end, and each task that has been sent is offered to its helper.
4. Waiting tasks are decided, the oldest first. Then a new task arrives, and is decided before the next one. Only
   slotted arrivals come together, and are decided at once (`toof_task/model/slot_questions.py`).

The protocol engine must give the same rows, digit for digit. The tests of `test_engines.py` hold the two to that.
"""

import math
from collections import OrderedDict, deque
from typing import Any

from toof.simulator.direct.collector import Collector
from toof.simulator.direct.node import Device, Node
from toof.simulator.direct.task import Stage, Task
from toof.simulator.direct.upcoming import Upcoming
from toof.simulator.engine import Hooks, Overview
from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_shared.model.task_row import Cause
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_shared.timers import Timers
from toof_task.journal.device_policies import DevicePolicies
from toof_task.model.arrivals import EARLY_S
from toof_task.model.candidates import CandidateList
from toof_task.model.decision_queue import DecisionQueue
from toof_task.model.device import count_down
from toof_task.model.endings import Expiries, too_many_offers
from toof_task.model.question import FeatureTables, Question, features_of
from toof_task.model.radio import RadioLinks
from toof_task.model.slot_questions import ask_at_once


class DirectEngine:
    """An `Engine` for scenarios with clear links and no positions."""

    def __init__(self, scenario: Scenario, policies: DevicePolicies) -> None:
        self.now = 0.0
        self.hooks = Hooks()
        plans = list(policies.plans.values())
        helpers = self._helpers = {name: Node(scenario, name, at) for at, name in enumerate(scenario.helper_names())}
        devices = self._devices = {
            plan.name: Device(plan, number, policies.own[plan.name], helpers)
            for number, plan in enumerate(sorted(plans, key=lambda plan: plan.name), len(helpers))
        }
        self._nodes = [*helpers.values(), *(device.local for device in devices.values())]
        # These are read at every moment. With `devices`, a local queue is read only when its own device decides.
        self._watched = self._nodes if scenario.devices is None else [*helpers.values()]
        self._visits = Timers[int]()  # By node: when it must be read even if no device looks at it.
        self._injections = Timers[int]()  # By node: when an injection next begins or ends.
        self._next_change_s = 0.0  # The next injection, change of a rate, or end of the arrivals.

        self._features = FeatureTables(scenario.features)
        self._upcoming = Upcoming(scenario, plans, devices, self._features)
        self._open: OrderedDict[int, Task] = OrderedDict()  # The oldest first.
        self._waiting = 0  # How many of them are in backlogs.
        self._expiries = Expiries(self._open, scenario.timeout_s)
        self._decision_queue = DecisionQueue(devices, self._helpers_with_room)
        self._with_room: CandidateList[Node] | None = None
        self._is_real_work, self._has_slots = scenario.has_running_times, scenario.has_slotted_arrivals
        self.slot_questions = deque[Question[Node]]()
        self._held: list[Task] = []  # Decided in this slot, and not offered yet.

        is_shared = scenario.uplink == "shared"
        self._uplinks = RadioLinks({name: each.radio for name, each in devices.items()}, is_shared=is_shared)
        self._downlinks = RadioLinks({name: each.receiver for name, each in devices.items()}, is_shared=is_shared)
        self._has_radio, self._has_downloads = scenario.has_radio, scenario.models_downloads
        self._with_changing_rate = [
            each for each in helpers.values() if self._has_radio and each.rate_until_s < math.inf
        ]

        self._collector = Collector(scenario, self._nodes, self.hooks)
        self.figures = self._collector.figures
        for node in self._nodes:
            self._take_injection(node)
            self._visits.set(node.number, node.visit_s)
        self._advance(self.now)

    @property
    def has_arrivals(self) -> bool:
        return not self._upcoming.is_exhausted

    def question(self, until_s: float = math.inf) -> Question[Node] | None:
        """Step 4."""
        upcoming = self._upcoming
        while not self.slot_questions:
            if self._waiting and (first := self._decision_queue.first(self._candidates_for)):
                return self._ask(*first)
            if upcoming.next_s <= self.now + EARLY_S:
                if self._has_slots:
                    self._admit_slot()
                elif question := self._admit_and_ask(upcoming.pop()):
                    return question
            elif upcoming.is_exhausted and not self._open:
                self._collector.close()
                return None
            elif self.now < until_s:
                self._advance(self._next_moment_s(until_s))
            else:
                return None
        return self.slot_questions[0]

    def answer(self, question: Question[Node], row: int | None = None) -> None:
        self._decide(question, row)
        if question.is_at_slot:
            self.slot_questions.popleft()
            if not self.slot_questions:
                held, self._held = self._held, []
                self._offer_together(held)

    def summary(self) -> dict[str, Any]:
        return self._collector.summary(self.now, len(self._open))

    def overview(self) -> Overview:
        online = [node for node in self._helpers.values() if not node.server.conditions.is_offline]
        return Overview(self.now, online, list(self._devices.values()))

    def server_of(self, device: str, node: str) -> Server:
        return (self._devices[device].local if node == LOCAL else self._helpers[node]).server

    # Time.

    def _next_moment_s(self, until_s: float) -> float:
        """The end of a task at a node is a moment only if a device may act on it."""
        upcoming, uplinks, downlinks = self._upcoming, self._uplinks, self._downlinks
        moment_s = min(upcoming.next_s, uplinks.done.first_s, downlinks.done.first_s, self._next_change_s, until_s)
        if self._waiting or upcoming.is_exhausted or (self._has_downloads and self._open):
            moment_s = min(moment_s, self._visits.first_s, *[node.place_s for node in self._watched])
        for node in self._with_changing_rate:
            if node.name in uplinks.active or node.name in downlinks.active:
                moment_s = min(moment_s, node.rate_until_s)
        return self._expiries.next_s(moment_s)

    def _advance(self, now: float) -> None:
        """Steps 1 to 3."""
        visits = self._visits
        while visits.first_s <= now:
            self.now = visits.first_s
            self._visit(self._nodes[visits.first])
        self.now = now
        for node in self._watched:
            if node.until_s <= now:
                self._visit(node)

        if self._next_change_s <= now:
            self._upcoming.change(now)
            self._next_change_s = min(self._upcoming.next_change_s, self._injections.first_s)
        while self._expiries.none_before_s <= now and (expired := self._expiries.first_due(now)):
            number, cause = expired
            self._give_up(self._open[number], cause)

        if self._uplinks.done.first_s <= now or self._downlinks.done.first_s <= now:
            self._end_transfers()

    def _end_transfers(self) -> None:
        sent = []
        while self._uplinks.done.first_s <= self.now:
            task = self._open[self._uplinks.first_done()]
            self._end_upload(task)
            sent.append(task)
        while self._downlinks.done.first_s <= self.now:
            task = self._open[self._downlinks.first_done()]
            self._end_download(task)
            assert task.offer.job
            self._finish(task, task.offer.job)
        self._offer_together(sent)

    def _offer_together(self, tasks: list[Task]) -> None:
        if len(tasks) > 1:
            tasks.sort(key=lambda task: task.offer.node.number)
        for task in tasks:
            if task.offer.node.room:
                self._accept(task, task.offer.node)
            else:
                self._withdraw(task, "refused")

    # Nodes.

    def _visit(self, node: Node) -> None:
        """Runs the node up to now, and acts on what has changed there."""
        room, mbps = node.room, node.link_mbps
        if node.read(self.now):
            while node.ended:
                self._take_result(*node.ended.pop(0))
            if node.was_injected:
                self._take_injection(node)
            if node.room != room:
                self._note_room(node, before=room)
            self._visits.set(node.number, node.visit_s)
        if self._has_radio and node.link_mbps != mbps:
            self._uplinks.follow(node.name, self.now)
            self._downlinks.follow(node.name, self.now)

    def _take_injection(self, node: Node) -> None:
        node.was_injected, self._with_room = False, None
        self._injections.set(node.number, node.server.next_overrides_s)
        self._collector.note_weights(node)
        if node.server.conditions.is_offline:
            # Each task goes to the front of its backlog, so the oldest is withdrawn last.
            for task in [task for task in reversed(self._open.values()) if task.stage is not Stage.BACKLOG]:
                if task.offer.node is node:
                    self._withdraw(task, "offline")

    def _note_room(self, node: Node, before: int) -> None:
        if node.owner:
            self._mark_dirty(node.owner)
        elif not (before and node.room):
            self._with_room = None
        if self._waiting and node.room and node.name in self._decision_queue.blocked_at:
            self._decision_queue.note_room(node.name)

    def _helpers_with_room(self) -> CandidateList[Node]:
        if self._with_room is None:
            self._with_room = CandidateList.of([node for node in self._helpers.values() if node.room])
        return self._with_room

    # From a task's arrival to its decision.

    def _admit_and_ask(self, task: Task) -> Question[Node] | None:
        """Returns its question if no other task waits and a node has room."""
        device = task.device
        if self._admit(task) and self._waiting == 1 and (free := self._candidates_for(device)).names:
            return self._ask(device, free)
        self._mark_dirty(device)
        return None

    def _admit_slot(self) -> None:
        slot_s, devices = self._upcoming.next_s, []
        while self._upcoming.next_s <= slot_s + EARLY_S:
            task = self._upcoming.pop()
            self._admit(task)
            self._mark_dirty(task.device)
            devices.append(task.device)
        self.slot_questions = ask_at_once(devices, self._candidates_for, self._ask)

    def _admit(self, task: Task) -> bool:
        """Puts it in its device's backlog. Returns False if it is lost, because that is full."""
        device, row, now = task.device, task.row, self.now
        has_place = device.has_place(self._candidates_for)
        row.time_s = task.arrived_s = task.since_s = now
        self._open[row.task] = device.backlog[row.task] = task
        self._waiting += 1
        self._expiries.add(row.task, now, device.rules.drop_s(now, row.deadline_s))
        self._collector.note_arrival(row, len(self._open))
        if not has_place:
            self._give_up(task, Cause.BACKLOG)
        return has_place

    def _candidates_for(self, device: Device) -> CandidateList[Node]:
        if device.local.until_s <= self.now:
            self._visit(device.local)
        return device.candidates(self._helpers_with_room())

    def _ask(self, device: Device, free: CandidateList[Node]) -> Question[Node]:
        """The question for the device's first waiting task."""
        task = next(iter(device.backlog.values()))
        if task.row.node:
            free = free.avoiding(task.row.node)
        table, devices = self._features.build(task.features, free), len(self._devices)
        return Question(self.now, task.row, task.result_kb, device, free, table, devices, self._is_real_work)

    def _mark_dirty(self, device: Device) -> None:
        if device.backlog:
            self._decision_queue.dirty_devices.add(device.name)

    def _leave_backlog(self, task: Task) -> None:
        del task.device.backlog[task.row.task]
        self._waiting -= 1
        self._decision_queue.dirty_devices.add(task.device.name)
        task.backlog_s += self.now - task.since_s

    # From a decision to the task's end.

    def _decide(self, question: Question[Node], row: int | None) -> None:
        task, candidates = self._open[question.arrival.task], question.candidates
        device = task.device
        if row is None:
            row = device.policy.choose(candidates.names, question.features, question.context)
            if row is None:
                return self._give_up(task, Cause.POLICY)
        node = candidates.members[row].status
        self._leave_backlog(task)
        self._collector.note_decision(task.row, question, row)
        offer = task.decide(node, self.now)
        if device.policy.learns:
            offer.features = features_of(question.table, len(candidates.names), row)
        device.in_flight[node.name] = device.in_flight.get(node.name, 0) + 1
        if self._has_radio and node is not device.local:
            task.stage = Stage.UPLOAD
            device.unanswered[node.name] = device.unanswered.get(node.name, 0) + 1
            self._uplinks.add(device.name, task.row.task, node.name, task.row.size_kb, self.now)
        elif question.is_at_slot:
            self._held.append(task)
        else:
            self._accept(task, node)

    def _accept(self, task: Task, node: Node) -> None:
        """The task has reached a node with room, which queues it and gives its bit."""
        device, offer = task.device, task.offer
        task.stage, offer.job = Stage.NODE, node.accept(task, self.now)
        if not node.room:
            self._note_room(node, before=1)
        if node.server.preferences.has_bits:
            task.row.happy = offer.job.happy
            if offer.features is not None:
                device.policy.learn(node.name, offer.features, offer.job.happy)
            if self.hooks.on_bit:
                self.hooks.on_bit(task.row)
        self._visits.set(node.number, node.visit_s)
        if node.until_s <= self.now:  # The task has no time left, or needs none.
            self._visit(node)

    def _take_result(self, task: Task, job: Job) -> None:
        """The node has finished a task, or has dropped it. A task that went by radio comes back by radio."""
        device, offer = task.device, task.offer
        has_result = task.result_kb and not job.error
        if has_result:
            device.receiver.note_size(task.result_kb)
        if has_result and offer.airtime_s is not None:
            task.stage, task.since_s = Stage.DOWNLOAD, self.now
            device.receiver.counts[offer.node.name] += 1
            self._downlinks.add(device.name, task.row.task, offer.node.name, task.result_kb, self.now)
        else:
            self._finish(task, job)

    def _finish(self, task: Task, job: Job) -> None:
        task.finish(job, self.now)
        self._end_offer(task)
        self._end_task(task)

    def _withdraw(self, task: Task, why: str) -> None:
        """The task goes back to the front of its backlog, unless it has had too many offers."""
        device, row = task.device, task.row
        self._cancel_transfer(task)
        self._end_offer(task)
        self.figures.note_withdrawal(row.task, why)
        task.stage, task.since_s = Stage.BACKLOG, self.now
        device.backlog[row.task] = task
        device.backlog.move_to_end(row.task, last=False)
        self._waiting += 1
        self._mark_dirty(device)
        if row.offers >= device.rules.max_offers:
            self._give_up(task, Cause.OFFERS, too_many_offers(row.offers, why))

    def _give_up(self, task: Task, cause: Cause, reason: str = "") -> None:
        assert task.stage is not Stage.NODE, "a node drops a task before its device would give up"
        if task.stage is Stage.BACKLOG:
            self._leave_backlog(task)
            task.lose(cause, reason)
        else:
            self._cancel_transfer(task)
            task.lose(cause, reason)
            self._end_offer(task)
        self._end_task(task)

    def _cancel_transfer(self, task: Task) -> None:
        if task.stage is Stage.UPLOAD and task.offer.airtime_s is None:
            self._end_upload(task)
        elif task.stage is Stage.DOWNLOAD:
            self._end_download(task)

    def _end_upload(self, task: Task) -> None:
        device = task.device
        airtime = self._uplinks.remove(device.name, task.row.task, self.now)
        assert airtime
        task.note_upload(*airtime)
        self.figures.note_upload(device.name, *airtime)
        count_down(device.unanswered, task.offer.node.name)
        self._mark_dirty(device)

    def _end_download(self, task: Task) -> None:
        self._downlinks.remove(task.device.name, task.row.task, self.now)
        task.note_download(self.now - task.since_s)
        task.device.receiver.counts[task.offer.node.name] -= 1

    def _end_offer(self, task: Task) -> None:
        """Every offer ends here, so that its policy observes it exactly once."""
        device = task.device
        if device.policy.observes:
            device.policy.observe(task.outcome(self.now))
        count_down(device.in_flight, task.offer.node.name)

    def _end_task(self, task: Task) -> None:
        del self._open[task.row.task]
        self._collector.note_end(task, self.now)
