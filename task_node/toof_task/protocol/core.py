"""The task node in one run, with all its devices. Every time here is the run's.

Whoever drives it calls `receive` for each message and `advance` to let time pass. Then, while there is a `question`, it
answers with `decide`, and while there is none it lets the next task in with `admit`. It takes each offer to its helper,
or to the device's own queue, and visits those queues as their news falls due.
"""

import math
from collections import Counter
from collections.abc import Mapping

from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES
from toof_shared.model.devices import plan_devices
from toof_shared.protocol.entries import Arrival, Cause, Entry, Note
from toof_shared.protocol.messages import BACKLOG_FULL, NOT_RUNNING, Bit, HelperMessage, Message, Offer, Status, Submit
from toof_shared.protocol.timings import CATCH_UP_S
from toof_shared.protocol.transfers import chunk_bytes_for
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings
from toof_task.journal.ledger import COMPLETE, STOPPED, Ledger
from toof_task.model.arrivals import MergedArrivals, RateEvents
from toof_task.model.candidates import CandidateList
from toof_task.model.distances import Distances
from toof_task.model.presence import Presence
from toof_task.model.question import FeatureTables, Question
from toof_task.protocol.decision_queue import DecisionQueue
from toof_task.protocol.device import Device, LocalQueues
from toof_task.protocol.dispatcher import Dispatcher
from toof_task.protocol.node_tracker import NodeTracker
from toof_task.protocol.offers import decision_for, payload_bytes
from toof_task.protocol.payloads import Payloads
from toof_task.protocol.state import Change, RunState
from toof_task.protocol.tallies import Tallies
from toof_task.protocol.views import DeviceView, StatusTable


class TaskCore:
    """All that it does is an entry in `entries`, which the ledger has applied and the journal is still to get."""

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
        self.warnings: Warnings = {}  # Whoever drives the run takes them out.
        plans = plan_devices(scenario)
        self.helpers = StatusTable(shares_answers=not self.lockstep and len(plans) > 1)
        self.helpers.run_has_handler = scenario.runs_handlers
        self.chunk_bytes = chunk_bytes_for(max_packet_bytes)
        self.payloads = Payloads(run, self.helpers, self.chunk_bytes, self.dropped)
        self.distances = Distances(scenario, plans, self.now) if Distances.are_needed(scenario) else None
        self.devices: dict[str, Device] = {}
        for plan in plans:
            view = DeviceView(plan.name, self.helpers, StatusTable(plan.name), self.distances)
            self.devices[plan.name] = Device(plan, ledger.devices[plan.name], view)
        self.presence = Presence(plans)
        self.arrivals = MergedArrivals(scenario, plans)
        self._rate_events = RateEvents(scenario, plans, self.now)
        self._feature_tables = FeatureTables(scenario.features)
        self._decision_queue = DecisionQueue(self.devices, self.helpers)
        self._tallies = Tallies(scenario, self.helpers, self.devices, self.distances, is_restarted=ledger.seq > 0)
        self.dispatcher = Dispatcher(
            scenario,
            run,
            ledger,
            self.devices,
            self.payloads,
            log=self.log,
            mark_dirty=self._decision_queue.news.add,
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
            warnings=self.warnings,
            dropped=self.dropped,
        )

    def log(self, entry: Entry) -> None:
        self.ledger.apply(entry)
        self.entries.append(entry)

    def change(self, change: Change, now: float) -> None:
        """Moves to the next state, and on to the end if there is nothing left to wait for."""
        self.now = max(now, self.now)
        self._enter(self.state.after(change))
        if change is Change.RESUME and self.arrivals.is_exhausted:  # The last device has left during the pause.
            self._enter(self.state.after(Change.LAST_TASK))
        self._end_if_drained()

    def restart(self, now: float) -> None:
        """Begins from a recovered ledger. Tasks that fell due in the gap are not made up for."""
        ledger = self.ledger
        if ledger.ended == COMPLETE:
            return self.change(Change.END, now)
        self.now = max(now, self.now)
        self.log(Note(self.now, "restarted"))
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
        """Ends a task that the broker cannot carry, which no other offer could save."""
        self.now = max(now, self.now)
        if task in self.ledger.open:
            self.dispatcher.give_up(self.ledger.open[task], Cause.SIZE, why, self.now)
            self._end_if_drained()

    def set_rates(self, rates: Mapping[str, float], now: float) -> None:
        """These devices' tasks come at these rates from now on."""
        ledgers = self.ledger.devices
        changed = {device: rate for device, rate in rates.items() if rate != ledgers[device].rate}
        for target, rate in self.ledger.groups.as_targets(changed):
            self.log(Note(time_s=now, what="rate", value=f"{rate:.10g}", device=target))
        for device in changed:
            self.arrivals.set_rate(device, ledgers[device].rate, now)

    def receive(self, message: HelperMessage, now: float) -> None:
        """Takes in what a helper has said, or a device's own queue."""
        if now > self.now:
            self.now = now
        if isinstance(message, Status):
            self.tracker.receive(message, self.now)
        else:
            if not self.lockstep and isinstance(message, Bit):
                self._tally_bit(message)
            self.dispatcher.receive(message, self.now)
        if self._is_ending:
            self._end_if_drained()

    def advance(self, now: float) -> list[Offer]:
        """Lets every timer that is due do its work. Returns the offers that leave, or are repeated."""
        self.now = now = max(now, self.now)
        while self._rate_events.next_s <= now and self.state is not RunState.ENDED:
            self.set_rates(self._rate_events.pop(), now)
        self.dispatcher.end_overdue_tasks(now)
        if self.presence.is_due(now):
            self._remove_departed(self.presence.take_left(now))
        self.tracker.advance(now)
        offers = self.dispatcher.advance(now)
        if self._is_ending:
            self._end_if_drained()
        return offers

    def send_chunks(self) -> list[Message]:
        """On the real clock: the chunks of large payloads that may go now, and the offers that follow them."""
        out = self.dispatcher.send_chunks(self.now)
        self._end_if_drained()
        return out

    def question(self) -> Question[Status] | None:
        """The choice that the oldest waiting task needs, of those whose devices know of a node with room."""
        if self.ledger.waiting and (first := self._decision_queue.first(self._free)):
            return self._ask(*first)
        return None

    def decide(self, question: Question[Status], row: int | None = None) -> Offer | None:
        """Sends the task of the latest question to the candidate in this row, or where its device's policy says.

        Returns the offer, unless it is held back. Then `advance` does after the radio, or `send_chunks`.
        """
        task, scores = self.ledger.open[question.task], b""
        if row is None:
            policy = self.ledger.policy_of(question.device)
            row, scores = policy.choose(question.candidates.names, question.features(), question.context)
        policy_name = self.ledger.devices[question.device].policy_name
        decision = decision_for(question, row, attempt=task.attempts + 1, policy=policy_name, scores=scores)
        return self.dispatcher.send(task, decision)

    def admit(self) -> bool:
        """Lets the next generated task in, if it is due."""
        if self.arrivals.next_s > self.now + 1e-9 or self.state is not RunState.RUNNING:
            return False
        if self.now - self.arrivals.next_s > CATCH_UP_S:
            self.arrivals.postpone(self.now)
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
        )
        self._take_in(device, arrival)
        if not has_place:
            why = "no node had room, and the backlog was full"
            self.dispatcher.give_up(self.ledger.open[number], Cause.BACKLOG, why, self.now)
        if self.arrivals.is_exhausted:
            self.change(Change.LAST_TASK, self.now)
        return True

    def submit(self, request: Submit, now: float) -> str:
        """Takes a user's task, or says why not."""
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
        has_memory = ledger.payload_bytes + len(request.payload) <= MAX_OPEN_PAYLOAD_BYTES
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
        self._take_in(device, arrival)
        return ""

    def wake_at(self) -> float:
        """When it could next act without hearing anything."""
        if self.ledger.waiting and self._decision_queue.first(self._free):
            return self.now
        if self.state is RunState.RUNNING:
            wake_s = min(self._rate_events.next_s, self.arrivals.next_s)
        else:
            wake_s = math.inf if self.state is RunState.ENDED else self._rate_events.next_s
        if self.presence.next_leaves_s < wake_s and self.state is not RunState.ENDED:
            wake_s = self.presence.next_leaves_s
        wake_s = self.dispatcher.wake_at(wake_s)
        return self.tracker.wake_at(wake_s) if self.ledger.open else wake_s

    def lose(self, helper: str, why: str) -> None:
        """Takes a helper off the candidates, and its tasks back."""
        self.tracker.lose(self.helpers, helper, why, self.now)
        self._end_if_drained()

    def present(self) -> list[str]:
        """The devices that exist now."""
        return [device for device in self.devices if self.presence.has(device, self.now)]

    def device_of(self, offer: Offer) -> str:
        """Of an offer that has just been returned."""
        return self.ledger.open[offer.task].arrival.device

    def _enter(self, state: RunState) -> None:
        self.state: RunState = state
        self._is_ending: bool = state in (RunState.DRAINING, RunState.STOPPING)

    def _ask(self, device: Device, free: CandidateList[Status]) -> Question[Status]:
        """For the device's first waiting task. The node of its last offer is left out, unless it is the only one."""
        task = next(iter(device.ledger.backlog.values()))
        if task.avoid and free.names != [task.avoid]:
            free = free.without([task.avoid])
        arrival = task.arrival
        size = payload_bytes(device.scenario, arrival)
        return Question(
            time_s=self.now,
            task=arrival.task,
            arrived_s=arrival.time_s,
            size_kb=arrival.size_kb,
            complexity=arrival.complexity,
            deadline_s=arrival.deadline_s,
            candidates=free,
            table=self._feature_tables.build(arrival.size_kb, arrival.complexity, free),
            device=device.name,
            scenario=device.scenario,
            radio=device.radio,
            in_flight=device.ledger.in_flight,
            devices=self.presence.count(self.now),
            is_submitted=bool(arrival.ticket),
            real_uploads_s=[self.payloads.forecast_s(name, size) for name in free.names] if size else (),
        )

    def _take_in(self, device: Device, arrival: Arrival) -> None:
        self.log(arrival)
        self.dispatcher.watch(self.ledger.open[arrival.task], self.now)
        self._decision_queue.news.add(device.name)
        if self._tallies.due_s <= self.now:
            self._tally(of_every_queue=not self._tallies.is_counting)
        if device.ledger.unanswered and device.radio.task is None:  # A busy radio holds offers back by itself.
            self._tallies.note_arrival(arrival, device)

    def _remove_departed(self, devices: set[str]) -> None:
        """These have left, and their tasks end wherever they are."""
        for task in [task for task in self.ledger.open.values() if task.arrival.device in devices]:
            self.dispatcher.give_up(task, Cause.LEFT, "its device left", self.now)
        for device in devices:
            self.arrivals.end(device)
        if self.arrivals.is_exhausted:
            self.change(Change.LAST_TASK, self.now)

    def _tally(self, *, of_every_queue: bool) -> None:
        """A sleeping queue's counts are behind, which matters only where the counting begins and ends."""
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

    def _free(self, device: Device, *, is_submitted: bool = False) -> CandidateList[Status]:
        self._refresh_queue(device.name)
        return device.free(is_submitted=is_submitted)

    def _has_place(self, device: Device, *, is_submitted: bool = False) -> bool:
        """For one more task: in its backlog, or at a node that none of its waiting tasks is about to take."""
        beyond = len(device.ledger.backlog) - device.scenario.backlog
        return beyond < 0 or beyond < len(self._free(device, is_submitted=is_submitted).names)

    def _end_if_drained(self) -> None:
        if self._is_ending and not (self.ledger.open or self.dispatcher.pending_energy):
            self._enter(self.state.after(Change.END))
            self._tally(of_every_queue=True)
            self.log(Note(time_s=self.now, what="ended", value=COMPLETE if self.arrivals.is_exhausted else STOPPED))
