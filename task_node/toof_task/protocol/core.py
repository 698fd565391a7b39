"""The task node in one run, with all its devices. All times are the run's time.

The driver calls `receive` for each message and `advance` to let time pass. Then it answers each `question` with
`decide`, and calls `admit` for the next task while there is no question. The driver also delivers each offer to its
helper or local queue, and visits each local queue when that queue is due. While there are `slot_questions`, the driver
may only answer them.
"""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from functools import partial

from toof_shared.files.payload_folder import read_files
from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES
from toof_shared.memo import Memo
from toof_shared.model.devices import plan_devices
from toof_shared.model.task_row import Cause
from toof_shared.protocol.entries import Arrival, Entry, Note
from toof_shared.protocol.messages import BACKLOG_FULL, NOT_RUNNING, Bit, HelperMessage, Message, Offer, Status, Submit
from toof_shared.protocol.timings import CATCH_UP_S
from toof_shared.protocol.transfers import chunk_bytes_for
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings
from toof_task.journal.ledger import COMPLETE, STOPPED, Ledger
from toof_task.model.arrivals import EARLY_S, MergedArrivals, RateEvents
from toof_task.model.candidates import Candidate, CandidateList
from toof_task.model.decision_queue import DecisionQueue
from toof_task.model.distances import Distances
from toof_task.model.presence import Presence
from toof_task.model.question import FeatureTables, Question
from toof_task.model.slot_questions import ask_at_once
from toof_task.protocol.device import Device, LocalQueues
from toof_task.protocol.dispatcher import Dispatcher
from toof_task.protocol.explainer import Explainer
from toof_task.protocol.node_tracker import NodeTracker
from toof_task.protocol.offers import decision_for, payload_bytes
from toof_task.protocol.payloads import Payloads
from toof_task.protocol.state import Change, RunState
from toof_task.protocol.tallies import Tallies
from toof_task.protocol.views import DeviceView, StatusTable


class TaskCore:
    """Every action is logged in `entries`, which holds what the ledger has applied and the journal has yet to store."""

    def __init__(
        self,
        scenario: Scenario,
        run: str,
        ledger: Ledger,
        queues: LocalQueues,
        *,
        dropped: Counter[str] | None = None,
        max_packet_bytes: int | None = None,
    ) -> None:
        self.run, self.scenario, self.ledger, self.queues = run, scenario, ledger, queues
        self.now = ledger.time_s
        self._enter(RunState.STARTING)
        self.lockstep = scenario.clock == "lockstep"
        self.entries: list[Entry] = []
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.warnings: Warnings = {}  # The driver removes them.
        plans = plan_devices(scenario)
        self.helpers = StatusTable(shares_answers=not self.lockstep and len(plans) > 1)
        self.helpers.run_has_handler = scenario.runs_handlers
        self._has_running_times = scenario.has_running_times
        self._has_clear_link = Memo(scenario.has_clear_link)
        self.chunk_bytes = chunk_bytes_for(max_packet_bytes)
        self.payloads = Payloads(run, self.helpers, self.chunk_bytes, self.dropped)
        self.distances = Distances(scenario, plans, self.now) if Distances.are_needed(scenario) else None
        self.devices: dict[str, Device] = {}
        files = {} if self.lockstep else {folder: read_files(folder) for folder in scenario.payload_folders()}
        for plan in plans:
            view = DeviceView(plan.name, self.helpers, StatusTable(plan.name), self.distances)
            own_files = files.get(plan.scenario.workload.payloads or "", ())
            self.devices[plan.name] = Device(plan, ledger.devices[plan.name], view, own_files)
            self.devices[plan.name].uses = ledger.policy_of(plan.name).uses
        self.presence = Presence(plans)
        self.arrivals = MergedArrivals(scenario, plans)
        self.slot_questions = deque[Question[Status]]()  # Those of the current slot that have no answer yet.
        self._has_slots = scenario.has_slotted_arrivals
        self._rate_events = RateEvents(scenario, plans, self.now)
        self._feature_tables = FeatureTables(scenario.features)
        self.explainer: Explainer | None = Explainer(scenario, self.helpers, self.log)  # A driver may remove it.
        self._decision_queue = DecisionQueue(self.devices, self.helpers.with_room)
        self._tallies = Tallies(scenario, self.helpers, self.devices, self.distances, is_restarted=ledger.seq > 0)
        self.dispatcher = Dispatcher(
            scenario,
            run,
            ledger,
            self.devices,
            self.payloads,
            log=self.log,
            mark_dirty=self._decision_queue.dirty_devices.add,
            warnings=self.warnings,
            dropped=self.dropped,
        )
        self.tracker = NodeTracker(
            scenario,
            self.devices,
            self.helpers,
            self.distances,
            queues,
            dispatcher=self.dispatcher,
            waiting=self._decision_queue,
            tallies=self._tallies,
            note_state=self._note_state,
            warnings=self.warnings,
            dropped=self.dropped,
        )

    def log(self, entry: Entry) -> None:
        self.ledger.apply(entry)
        self.entries.append(entry)

    def change(self, change: Change, now: float) -> None:
        """Moves to the next state, and then to the end if there is nothing left to wait for."""
        self.now = max(now, self.now)
        self._enter(self.state.after(change))
        if change is Change.RESUME and self.arrivals.is_exhausted:  # The arrivals have ended during the pause.
            self._enter(self.state.after(Change.LAST_TASK))
        self.end_if_drained()

    def restart(self, now: float) -> None:
        """Resumes from a recovered ledger. No tasks are generated for the time when the task node was down."""
        ledger = self.ledger
        if ledger.ended == COMPLETE:
            return self.change(Change.END, now)
        self.now = max(now, self.now)
        self.log(Note(self.now, "restarted"))
        self.dispatcher.expect_losses(self.now)
        for name in self.devices:
            own = ledger.devices[name]
            self.arrivals.resume(name, generated=own.generated, last_s=own.generated_s, rate=own.rate)
        self.arrivals.skip_overdue(self.now)
        for task in ledger.open.values():
            self.dispatcher.watch(task, self.now)
            self._refresh_queue(task.arrival.device)
        self._decision_queue.mark_all_dirty()
        self.change(Change.BEGIN, now)
        if self.arrivals.is_exhausted:
            self.change(Change.LAST_TASK, now)
        if ledger.paused:
            self.change(Change.PAUSE, now)

    def abandon(self, why: str, now: float) -> None:
        """Ends a run that is stopping, and fails the tasks still under way."""
        self.now = max(now, self.now)
        self.dispatcher.abandon(why, self.now)
        self.change(Change.END, now)

    def fail_too_large(self, task: int, why: str, now: float) -> None:
        """Ends a task that is too large for the broker, since another offer would fail too."""
        self.now = max(now, self.now)
        if task in self.ledger.open:
            self.dispatcher.give_up(self.ledger.open[task], Cause.SIZE, self.now, why)
            self.end_if_drained()

    def set_rates(self, rates: Mapping[str, float], now: float) -> None:
        """Sets these devices' arrival rates from now on."""
        ledgers = self.ledger.devices
        changed = {device: rate for device, rate in rates.items() if rate != ledgers[device].rate}
        for target, rate in self.ledger.groups.as_targets(changed):
            self.log(Note(time_s=now, what="rate", value=f"{rate:.10g}", device=target))
        for device in changed:
            self.arrivals.set_rate(device, ledgers[device].rate, now)

    def set_policy(self, devices: Sequence[str], policy: str, now: float) -> None:
        """These devices use the policy of that name from now on."""
        for target, _ in self.ledger.groups.as_targets(dict.fromkeys(devices, policy)):
            self.log(Note(time_s=now, what="policy", value=policy, device=target))
        for device in devices:
            self.devices[device].uses = self.ledger.policy_of(device).uses
        self._decision_queue.dirty_devices.update(devices)

    def receive(self, message: HelperMessage, now: float) -> None:
        """Takes a message from a helper or a local queue."""
        if now > self.now:
            self.now = now
        if isinstance(message, Status):
            self.tracker.receive(message, self.now)
        else:
            if not self.lockstep and isinstance(message, Bit):
                self._tally_bit(message)
            self.dispatcher.receive(message, self.now)
        if self._is_ending and not self.lockstep:  # A round's later statuses belong in the last tally.
            self.end_if_drained()

    def advance(self, now: float) -> list[Offer]:
        """Runs every timer that is due. Returns the offers to send or repeat."""
        self.now = now = max(now, self.now)
        while self._rate_events.next_s <= now and self.state is not RunState.ENDED:
            self.set_rates(self._rate_events.pop(), now)
        self.dispatcher.end_overdue_tasks(now)
        if self.presence.is_due(now):
            self._remove_departed(self.presence.take_departed(now))
        if self.arrivals.end_if_over(now):
            self.change(Change.LAST_TASK, now)
        self.tracker.advance(now)
        offers = self.dispatcher.advance(now)
        if self._is_ending:
            self.end_if_drained()
        return offers

    def send_chunks(self) -> list[Message]:
        """On the real clock: the chunks of large payloads that may be sent now, and the offers that follow them."""
        out = self.dispatcher.send_chunks(self.now)
        self.end_if_drained()
        return out

    def question(self) -> Question[Status] | None:
        """The question for the oldest waiting task whose device knows of a node with room."""
        if self.slot_questions:
            return self.slot_questions[0]
        first = self._decision_queue.first(self._candidates_for) if self.ledger.waiting else None
        return self._ask(*first) if first else None

    def decide(self, question: Question[Status], row: int | None = None) -> Offer | None:
        """Sends the latest question's task to the candidate in `row`. If `row` is None, the device's policy chooses.

        Returns the offer, or None if the policy rejects the task or an upload comes first. After an upload, `advance`
        or `send_chunks` returns the offer.
        """
        task, device, scores = self.ledger.open[question.arrival.task], self.devices[question.device.name], b""
        policy = self.ledger.policy_of(device.name)
        if question.is_at_slot:
            self.slot_questions.popleft()
        if row is None:
            row = policy.choose(question.candidates.names, question.features, question.context)
            if row is None:
                self.dispatcher.give_up(task, Cause.POLICY, self.now)
                self.end_if_drained()
                return None
            if self.explainer:
                scores = policy.scores(len(question.candidates.names))
        policy_name = device.ledger.policy_name
        decision = decision_for(question, row, attempt=task.attempts + 1, policy=policy_name, scores=scores)
        if self.explainer:
            decision = self.explainer.explained(decision, question.candidates, device, task, policy)
        return self.dispatcher.send(task, decision)

    def admit(self) -> bool:
        """Admits the next generated task, or the tasks of the next slot. Returns False if none is due."""
        if self.arrivals.next_s > self.now + EARLY_S or self.state is not RunState.RUNNING:
            return False
        if self.now - self.arrivals.next_s > CATCH_UP_S:
            self.arrivals.postpone(self.now)
        if self._has_slots:
            slot_s, devices = self.arrivals.next_s, []
            while self.arrivals.next_s <= slot_s + EARLY_S:
                devices.append(self._admit_next())
            self.slot_questions = ask_at_once(devices, self._candidates_for, self._ask)
        else:
            self._admit_next()
        if self.arrivals.is_exhausted:
            self.change(Change.LAST_TASK, self.now)
        return True

    def submit(self, request: Submit, now: float) -> str:
        """Takes a user's task, or returns why it is refused."""
        ledger = self.ledger
        device = self.devices.get(next(iter(self.devices)) if request.device is None else request.device)
        if request.id in ledger.tickets:
            return ""
        if device is None:
            return ledger.groups.unknown(request.device or "")
        if self.state not in (RunState.RUNNING, RunState.PAUSED, RunState.DRAINING):
            return NOT_RUNNING
        if self.lockstep:
            return "a lockstep run takes no tasks from outside; use the real clock"
        self.now = max(now, self.now)
        if not self.presence.has(device.name, self.now):
            return self.presence.absence(device.name)
        held_bytes = ledger.payload_bytes + self.dispatcher.downloads.held_bytes
        has_memory = held_bytes + len(request.payload) <= MAX_OPEN_PAYLOAD_BYTES
        if not (has_memory and self._has_place(device, is_submitted=True)):
            self.dropped["submissions to a full backlog"] += 1
            return BACKLOG_FULL
        arrival = Arrival(
            time_s=self.now,
            task=ledger.tasks + 1,
            size_kb=request.size_kb,
            complexity=request.complexity,
            ticket=request.id,
            payload=request.payload,
            deadline_s=request.deadline_s,
            device=device.name,
        )
        self._log_arrival(device, arrival)
        return ""

    def wake_at(self) -> float:
        """When the core next has work if no message arrives."""
        if self.ledger.waiting and self._decision_queue.first(self._candidates_for):
            return self.now
        if self.state is RunState.RUNNING:
            wake_s = min(self._rate_events.next_s, self.arrivals.next_s, self.arrivals.end_s)
        else:
            wake_s = math.inf if self.state is RunState.ENDED else self._rate_events.next_s
        if self.presence.next_leaves_s < wake_s and self.state is not RunState.ENDED:
            wake_s = self.presence.next_leaves_s
        wake_s = self.dispatcher.wake_at(wake_s)
        return self.tracker.wake_at(wake_s) if self.ledger.open else wake_s

    def lose(self, helper: str, why: str) -> None:
        """Removes a helper from the candidates, and withdraws its offers."""
        self.tracker.lose(self.helpers, helper, why, self.now)
        self.end_if_drained()

    def end_if_drained(self) -> None:
        """Ends a run that has no task left to wait for. In lockstep, call it after each round's messages."""
        if self._is_ending and not (self.ledger.open or self.dispatcher.pending_energy):
            self._enter(self.state.after(Change.END))
            self._tally(of_every_queue=True)
            self.log(Note(time_s=self.now, what="ended", value=COMPLETE if self.arrivals.is_exhausted else STOPPED))

    def present(self) -> list[str]:
        """The devices that exist now."""
        return [device for device in self.devices if self.presence.has(device, self.now)]

    def device_of(self, offer: Offer) -> str:
        """The device of an offer that the core has just returned."""
        return self.ledger.open[offer.task].arrival.device

    def _enter(self, state: RunState) -> None:
        self.state: RunState = state
        self._is_ending: bool = state in (RunState.DRAINING, RunState.STOPPING)

    def _admit_next(self) -> Device:
        name, task = self.arrivals.pop()
        device, number = self.devices[name], self.ledger.tasks + 1
        has_place = self._has_place(device)
        arrival = Arrival(
            time_s=self.now,
            task=number,
            size_kb=task.size_kb,
            complexity=task.complexity,
            deadline_s=task.deadline_s,
            device=name,
            result_kb=task.result_kb,
            file=task.file,
        )
        self._log_arrival(device, arrival)
        if not has_place:
            self.dispatcher.give_up(self.ledger.open[number], Cause.BACKLOG, self.now)
        return device

    def _ask(self, device: Device, free: CandidateList[Status]) -> Question[Status]:
        """The question for the device's first waiting task."""
        task = next(iter(device.ledger.backlog.values()))
        if task.avoid:
            free = free.avoiding(task.avoid)
        arrival, tables = task.arrival, self._feature_tables
        size = payload_bytes(device.scenario, arrival)
        return Question(
            time_s=self.now,
            arrival=arrival,
            result_kb=arrival.result_kb,
            candidates=free,
            table=tables.build(tables.of_task(arrival.size_kb, arrival.complexity), free),
            device=device,
            devices=self.presence.count(self.now),
            age_of=self._age_s,
            is_submitted=bool(arrival.ticket),
            real_work=bool(arrival.ticket) or self.helpers.run_has_handler or self._has_running_times,
            real_uploads_s=[self.payloads.forecast_s(name, size) for name in free.names] if size else (),
        )

    def _age_s(self, node: Candidate[Status]) -> float:
        """In lockstep, a node reports each change at once. On a clear link its status is then never out of date."""
        is_current = self.lockstep and self._has_clear_link[node.name] and not self.dispatcher.is_disturbed
        return 0.0 if is_current else self.now - node.received_s

    def _log_arrival(self, device: Device, arrival: Arrival) -> None:
        self.log(arrival)
        self.dispatcher.watch(self.ledger.open[arrival.task], self.now)
        self._decision_queue.dirty_devices.add(device.name)
        if self.explainer:
            self.explainer.note_arrival(device, self.now)
        if self._tallies.due_s <= self.now:
            self._tally(of_every_queue=not self._tallies.is_counting)
        if device.ledger.unanswered and device.radio.task is None:  # A busy radio holds offers back by itself.
            self._tallies.note_arrival(arrival, device)

    def _note_state(self, node: str, state: str) -> None:
        if self.explainer and self.state is not RunState.ENDED:
            self.explainer.note_state(node, state, self.now)

    def _remove_departed(self, devices: set[str]) -> None:
        """Ends the tasks and the arrivals of devices that have left."""
        for task in [task for task in self.ledger.open.values() if task.arrival.device in devices]:
            self.dispatcher.give_up(task, Cause.LEFT, self.now, "its device left")
        for device in devices:
            self.arrivals.end(device)
        if self.arrivals.is_exhausted:
            self.change(Change.LAST_TASK, self.now)

    def _tally(self, *, of_every_queue: bool) -> None:
        """A sleeping queue's counts are out of date, which matters only for the first and the last tally."""
        if of_every_queue:
            for device in self.present():
                self._refresh_queue(device)
        if tally := self._tallies.take(self.now):
            self.log(tally)

    def _tally_bit(self, bit: Bit) -> None:
        task = self.ledger.open.get(bit.task)
        if task and bit.happy is not None and not task.answered and task.is_out_to(bit.node, bit.attempt):
            self._tallies.note_bit(bit, self.devices[task.arrival.device])

    def _refresh_queue(self, device: str) -> None:
        if device in self.queues.asleep:
            for message in self.queues.refresh(device, self.now):
                self.receive(message, self.now)

    def _candidates_for(self, device: Device, *, is_submitted: bool = False) -> CandidateList[Status]:
        self._refresh_queue(device.name)
        return device.free(is_submitted=is_submitted)

    def _has_place(self, device: Device, *, is_submitted: bool = False) -> bool:
        return device.has_place(partial(self._candidates_for, is_submitted=is_submitted))
