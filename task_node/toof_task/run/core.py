"""The task node in one run: deciding, sending, repeating, giving up. Every time here is the run's.

Whoever drives it calls `hear` for each message and `advance` to let time pass. Then, while there is a `question`, it
answers with `decide`, and while there is none it lets the next task in with `admit`.
"""

import math
from collections import Counter, deque
from functools import cache

from toof_shared.errors import one_line
from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES
from toof_shared.model.deadlines import PAST_DEADLINE
from toof_shared.model.fields import LOCAL
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Arrival, Cause, Entry, LearnedBit, Note, Outcome, Upload, Withdrawal
from toof_shared.protocol.messages import BACKLOG_FULL, NOT_RUNNING, Bit, Offer, Result, Said, Status, Submit
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import CATCH_UP_S
from toof_shared.protocol.wire_types import MOST
from toof_task.device.candidates import Candidates, Lineup
from toof_task.device.deciding import Question, Questions
from toof_task.device.dropping import Deadlines, LastWords
from toof_task.device.offers import offer_for, outcome_of
from toof_task.device.outliers import Outliers
from toof_task.device.radio import Radio
from toof_task.device.retries import Retries
from toof_task.device.source import TaskSource, rate_changes
from toof_task.journal.ledger import COMPLETE, STOPPED, Ledger
from toof_task.journal.open_task import OpenTask
from toof_task.run.state import Change, RunState
from toof_task.run.tallies import Tallies


class TaskCore:
    """All that it does is an entry in `entries`, which the ledger has applied and the journal is still to get."""

    def __init__(self, scenario: Scenario, run: str, ledger: Ledger, *, dropped: Counter[str] | None = None) -> None:
        self.run = run
        self.scenario = scenario
        self.ledger = ledger
        self.now = ledger.time_s
        self.state = RunState.STARTING
        self.lockstep = scenario.clock == "lockstep"
        self.entries: list[Entry] = []
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.source = TaskSource(scenario)
        self.candidates = Candidates()
        self.outliers = Outliers(self.candidates.usable)
        self.radio = Radio(self._mbps_of)
        self.doubts: dict[str, str] = {}  # What a user should know of a helper, by kind, for the driver to take.
        self._questions = Questions(scenario, ledger.in_flight, self.radio)
        self._extras = scenario.features.extras
        self._retries = Retries()
        self._round_trip_s = cache(scenario.longest_round_trip_s)
        self._deadlines = Deadlines(scenario, ledger.open)
        self._last_words = LastWords()
        self._tallies = Tallies(scenario, self.candidates.known, is_restarted=ledger.seq > 0)
        self._rate_changes = deque(change for change in rate_changes(scenario) if change[0] >= ledger.time_s)

    def log(self, entry: Entry) -> None:
        self.ledger.apply(entry)
        self.entries.append(entry)

    def change(self, change: Change, now: float) -> None:
        """Moves to the next state, and on to the end if there is nothing left to wait for."""
        self.now = max(now, self.now)
        self.state = self.state.after(change)
        self._end_if_drained()

    def restart(self, now: float) -> None:
        """Begins from a recovered ledger. Tasks that fell due in the gap are not made up for."""
        ledger = self.ledger
        if ledger.ended == COMPLETE:
            return self.change(Change.END, now)
        self.now = max(now, self.now)
        self.log(Note(self.now, "restarted"))
        self.source.resume(generated=ledger.generated, last_s=ledger.generated_s, rate=ledger.rate)
        self.source.drop_debt(self.now)
        for number, task in ledger.open.items():
            self._deadlines.add(task.arrival)
            if task.decision:
                self._retries.recovered(number, self.now)
        self.change(Change.BEGIN, now)
        if self.source.is_spent:
            self.change(Change.LAST_TASK, now)
        if ledger.paused:
            self.change(Change.PAUSE, now)

    def abandon(self, why: str, now: float) -> None:
        """Ends a run that is stopping, and fails the tasks still under way."""
        self.now = max(now, self.now)
        for task in reversed(self.ledger.open.values()):
            self._release(task)
        for entry in self.ledger.closing_entries(self.now, why):
            self.log(entry)
        self._last_words = LastWords()
        self.change(Change.END, now)

    def fail_too_large(self, task: int, why: str, now: float) -> None:
        """Ends a task that the broker cannot carry, which no other offer could save."""
        self.now = max(now, self.now)
        if task in self.ledger.open:
            self._give_up(self.ledger.open[task], Cause.SIZE, why)

    def set_rate(self, rate: float, now: float) -> None:
        """Tasks come at this rate from now on."""
        if rate != self.ledger.rate:
            self.log(Note(now, "rate", f"{rate:.10g}"))
            self.source.set_rate(self.ledger.rate, now)

    def hear(self, message: Said, now: float) -> None:
        """Takes in what a helper has said."""
        if now > self.now:
            self.now = now
        if not isinstance(message, Status):
            self._hear_answer(message)
        elif self._extras and (missing := [name for name in self._extras if name not in (message.extras or ())]):
            self.lose(message.node, message.state if message.state != "online" else "lacks a feature")
            if message.room and message.state == "online":
                lack = f"{message.node} gets no work: its status has no {missing[0]!r} under `extras`"
                self.doubts[f"lacks {message.node}"] = lack
                self.dropped["statuses that lack a feature"] += 1
        elif not self.candidates.update(message, self.now):
            self._hear_change(message)
        elif message.node == self.radio.node:
            self.radio.follow(self.now)

    def advance(self, now: float) -> list[Offer]:
        """Lets every timer that is due do its work. Returns the offers that leave, or are repeated."""
        self.now = now = max(now, self.now)
        while self._rate_changes and self._rate_changes[0][0] <= now and self.state is not RunState.ENDED:
            self.set_rate(self._rate_changes.popleft()[1], now)
        self._end_the_overdue()
        if self.outliers.until_s:
            self.outliers.let_return(now)
        while (quietest := self.candidates.quietest())[0] <= now:
            self.lose(quietest[1], "silent")
        offers = []
        while due := self._retries.first_due(now):
            if offer := self._retry(self.ledger.open[due[1]]):
                offers.append(offer)
        while self.radio.done_s <= now:
            assert self.radio.task
            task = self.ledger.open[self.radio.task]
            self._end_upload(task, sent=True)
            offers.append(self._let_go(task))
        return offers

    def question(self) -> Question | None:
        """The choice that the first waiting task needs, if any node has room for it."""
        backlog = self.ledger.backlog
        if backlog and (free := self._free()).names:
            return self._questions.ask(next(iter(backlog.values())), free, self.now)
        return None

    def decide(self, question: Question, row: int | None = None) -> Offer | None:
        """Sends the task of the latest question to the candidate in this row, or where the policy in charge says.

        Returns the offer, unless it needs the radio. Then `advance` does, once it has been sent.
        """
        scores = b""
        if row is None:
            row, scores = self.ledger.policy.choose(question.candidates.names, question.features(), question.context)
        decision = question.decision(row, scores=scores, policy=self.ledger.policy_name)
        self.log(decision)
        if decision.by_radio:
            self.radio.add(decision.task, decision.node, question.task.arrival.size_kb, self.now)
            return None
        return self._let_go(question.task)

    def admit(self) -> bool:
        """Lets the next generated task in, if it is due."""
        source, ledger = self.source, self.ledger
        if self.state is not RunState.RUNNING or source.next_s > self.now + 1e-9:
            return False
        if self.now - source.next_s > CATCH_UP_S:
            source.drop_debt(self.now)
        size_kb, complexity, deadline_s = source.pop()
        has_place = self._has_place()
        self._take_in(Arrival(self.now, ledger.tasks + 1, size_kb, complexity, deadline_s=deadline_s))
        if not has_place:
            self._give_up(ledger.open[ledger.tasks], Cause.BACKLOG, "no node had room, and the backlog was full")
        if source.is_spent:
            self.change(Change.LAST_TASK, self.now)
        return True

    def submit(self, request: Submit, now: float) -> str:
        """Takes a user's task, or says why not."""
        ledger = self.ledger
        if request.id in ledger.tickets:
            return ""
        if self.state not in (RunState.RUNNING, RunState.PAUSED, RunState.DRAINING):
            return NOT_RUNNING
        if self.lockstep:
            return "a lockstep run takes no tasks from outside; use the real clock"
        if not self._has_place() or ledger.payload_bytes + len(request.payload) > MAX_OPEN_PAYLOAD_BYTES:
            self.dropped["submissions to a full backlog"] += 1
            return BACKLOG_FULL
        self.now = max(now, self.now)
        self._take_in(
            Arrival(
                self.now,
                ledger.tasks + 1,
                size_kb=request.size_kb,
                complexity=request.complexity,
                ticket=request.id,
                payload=request.payload,
                deadline_s=request.deadline_s,
            )
        )
        return ""

    def wake_at(self) -> float:
        """When it could next act without hearing anything."""
        ledger = self.ledger
        wake_s = self.source.next_s if self.state is RunState.RUNNING else math.inf
        if self._rate_changes and self.state is not RunState.ENDED:
            wake_s = min(wake_s, self._rate_changes[0][0])
        if self._last_words:
            wake_s = min(wake_s, self._last_words.first()[0])
        if self.outliers.until_s:
            wake_s = min(wake_s, self.outliers.next_return_s())
        if not ledger.open:
            return wake_s
        if ledger.backlog and self._free().names:
            return self.now
        overdue_s = min(self._timeout_s(), self._deadlines.first()[0])
        wake_s = min(wake_s, overdue_s, self.candidates.quietest()[0], self.radio.done_s)
        due = self._retries.first_due(wake_s)
        return due[0] if due else wake_s

    def lose(self, node: str, why: str) -> None:
        """Takes a node off the candidates, and its tasks back."""
        self.candidates.forget(node)
        # Each goes to the front of the backlog, so the oldest goes last.
        for task in [task for task in reversed(self.ledger.open.values()) if task.is_at(node)]:
            self._withdraw(task, why)

    def _take_in(self, arrival: Arrival) -> None:
        self.log(arrival)
        self._deadlines.add(arrival)
        if self._tallies.due_s <= self.now:
            self._tally()
        if self.ledger.unanswered and self.radio.task is None:  # A busy radio holds offers back by itself.
            self._tallies.note_arrival(arrival, self.ledger.unanswered)

    def _tally(self) -> None:
        if tally := self._tallies.take(self.now):
            self.log(tally)

    def _mbps_of(self, name: str) -> float:
        node = self.candidates.known.get(name)
        return node.link_mbps(self.scenario.bandwidth_mhz) if node else 0.0

    def _free(self) -> Lineup:
        free = self.candidates.with_room(self.ledger.unanswered)
        return free.without(self.outliers.aside()) if self.outliers.until_s else free

    def _has_place(self) -> bool:
        """For one more task: in the backlog, or at a node that no waiting task is about to take."""
        beyond = len(self.ledger.backlog) - self.scenario.backlog
        return beyond < 0 or beyond < len(self._free().names)

    def _timeout_s(self) -> float:
        for oldest in self.ledger.open.values():
            return oldest.arrival.time_s + self.scenario.timeout_s
        return math.inf

    def _hear_change(self, status: Status) -> None:
        """A node has come, gone or restarted, or gone offline or online."""
        known = self.candidates.known.get(status.node)
        self._tallies.note_range(status)
        if status.state != "online":
            self.lose(
                status.node, "out of range" if status.out_of_range and status.state == "offline" else status.state
            )
        elif known and status.boot != known.status.boot:
            self.lose(status.node, "restarted")
        if status.state not in GONE:
            self.candidates.add(status, self.now)
        if status.link_mbps is None and status.node != LOCAL and self._needs_the_rate_of(status.node):
            untold = f"{status.node} does not tell its link's rate, so tasks go at that of its CQI, not its `link_mbps`"
            self.doubts[f"untold {status.node}"] = untold

    def _needs_the_rate_of(self, node: str) -> bool:
        return self.scenario.has_radio and self.scenario.node(node).link_mbps is not None

    def _hear_answer(self, answer: Bit | Result) -> None:
        task = self.ledger.open.get(answer.task)
        if answer.run != self.run:
            self.dropped["stale"] += 1
        elif task is None:
            self._hear_of_an_ended_task(answer)
        elif not (task.is_at(answer.node) and task.is_out and answer.attempt == task.attempts):
            self.dropped["stale"] += 1
        elif isinstance(answer, Bit) and task.answered:
            # A long task's repeated offer brings its bit again, which is no fault.
            if not self._retries.was_repeated(answer.task):
                self.dropped["duplicate"] += 1
        else:
            self.candidates.take_answer(answer)
            if answer.happy is not None and not task.answered:
                self._learn(task, answer.happy)
            if isinstance(answer, Result):
                self._take_result(task, answer)
            elif answer.happy is None:
                self._withdraw(task, "refused")

    def _take_result(self, task: OpenTask, result: Result) -> None:
        outcome = outcome_of(self.scenario, task, result, self.now)
        if not result.error:
            self.outliers.succeeded(result.node)
        elif result.error != PAST_DEADLINE:
            self._note_error(result.node, result.error)
        self._end_task(outcome)

    def _note_error(self, node: str, error: str) -> None:
        self.doubts[f"error {node}"] = f"{node} failed a task: {one_line(error)}"
        if news := self.outliers.failed(node, error, self.now):
            self.doubts[f"failing {node}"] = news
            self.log(Note(self.now, "failing", news))

    def _hear_of_an_ended_task(self, answer: Bit | Result) -> None:
        awaited = self._last_words.find(answer.task, answer.node, answer.attempt)
        if awaited is None:
            self.dropped["stale"] += 1
            return
        self.candidates.take_answer(answer)
        if isinstance(answer, Result):
            self.log(awaited.late_energy(self.scenario, answer, self.now))
            if awaited.was_kept(answer):
                kept = f"{answer.node} does not drop a task at its deadline, so late tasks still hold up its queue"
                self.doubts[f"keeps {answer.node}"] = kept
            self._stop_awaiting(answer.task)

    def _stop_awaiting(self, task: int) -> None:
        self._last_words.forget(task)
        self._end_if_drained()

    def _learn(self, task: OpenTask, happy: bool) -> None:
        decision = task.decision
        assert decision
        self.log(LearnedBit(self.now, decision.task, decision.attempt, happy, wait_s=self.now - task.out_since_s))
        self._retries.answered(decision.task)

    def _retry(self, task: OpenTask) -> Offer | None:
        decision = task.decision
        assert decision
        node = self.candidates.known.get(decision.node)
        if node is None or node.status.boot != decision.boot:  # It went while this task node was down.
            self._withdraw(task, "restarted" if node else "silent")
        elif not task.is_out:  # A restart cut its upload short, so that begins again.
            self._retries.cancel(decision.task)
            self.radio.add(decision.task, decision.node, task.arrival.size_kb, self.now)
        elif not task.answered and self._retries.has_waited_enough(decision.task, self._round_trip_s(decision.node)):
            self._withdraw(task, "unanswered")
        else:
            self._retries.repeated(decision.task, self.now, answered=task.answered)
            return offer_for(self.scenario, self.run, task, self.now)
        return None

    def _let_go(self, task: OpenTask) -> Offer:
        """Its offer leaves, and only from now on is an answer due."""
        self._retries.offered(task.arrival.task, self.now)
        return offer_for(self.scenario, self.run, task, self.now)

    def _end_upload(self, task: OpenTask, *, sent: bool) -> None:
        number = task.arrival.task
        if airtime := self.radio.remove(number, self.now):
            energy_j = min(self.scenario.sending_w * (airtime.ended_s - airtime.started_s), MOST)
            self.log(Upload(self.now, number, task.attempts, *airtime, energy_j=energy_j, sent=sent))

    def _release(self, task: OpenTask) -> None:
        """Frees what its offer holds here, before an entry ends that offer."""
        self._retries.cancel(task.arrival.task)
        self._end_upload(task, sent=False)

    def _withdraw(self, task: OpenTask, why: str) -> None:
        self._release(task)
        self.log(Withdrawal(self.now, task.arrival.task, task.attempts, why))
        if task.attempts >= self.scenario.max_offers:
            self._give_up(task, Cause.OFFERS, f"offered {task.attempts} times; the last was {why}")

    def _end_the_overdue(self) -> None:
        open_tasks = self.ledger.open
        while (due := self._deadlines.first())[0] <= self.now:
            self._give_up(open_tasks[due[1]], Cause.DEADLINE, PAST_DEADLINE)
        while self._timeout_s() <= self.now:
            oldest = next(iter(open_tasks.values()))
            self._give_up(oldest, Cause.TIMEOUT, f"no result in {self.scenario.timeout_s:g} s")
        while self._last_words and (due := self._last_words.first())[0] <= self.now:
            self._stop_awaiting(due[1])

    def _give_up(self, task: OpenTask, cause: Cause, reason: str) -> None:
        """Ends a task that has no result."""
        self._release(task)
        outcome = task.lost(self.now, cause, reason)
        if cause is Cause.DEADLINE and task.is_out:
            self._last_words.expect(task, outcome)
        self._end_task(outcome)

    def _end_task(self, outcome: Outcome) -> None:
        self._retries.cancel(outcome.task)
        self.log(outcome)
        self._end_if_drained()

    def _end_if_drained(self) -> None:
        if not (self.ledger.open or self._last_words) and self.state in (RunState.DRAINING, RunState.STOPPING):
            self.state = self.state.after(Change.END)
            self._tally()
            self.log(Note(self.now, "ended", COMPLETE if self.source.is_spent else STOPPED))
