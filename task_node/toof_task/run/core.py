"""The task node in one run: deciding, repeating, giving up. Every time here is the run's.

Whoever drives it calls `hear` for each message and `advance` to let time pass. Then, while there is a `question`, it
answers with `decide`, and while there is none it lets the next task in with `admit`.
"""

import math
from collections import Counter, deque

from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Arrival, Entry, LearnedBit, Note, Outcome, Withdrawal
from toof_shared.protocol.messages import BACKLOG_FULL, NOT_RUNNING, Bit, Offer, Result, Said, Status, Submit
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import CATCH_UP_S
from toof_task.device.candidates import Candidates, Lineup
from toof_task.device.deciding import Question, Questions
from toof_task.device.offers import offer_for, outcome_of
from toof_task.device.retries import Retries
from toof_task.device.source import TaskSource, rate_changes
from toof_task.journal.ledger import COMPLETE, STOPPED, Ledger, OpenTask
from toof_task.run.state import Change, RunState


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
        self._questions = Questions(scenario, ledger.in_flight)
        self.lacking: dict[str, str] = {}  # Nodes that cannot be candidates, each with a feature that it does not send.
        self._extras = scenario.features.extras
        self._retries = Retries()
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
            if task.decision:
                self._retries.recovered(number, self.now)
        self.change(Change.BEGIN, now)
        if self.source.is_spent:
            self.change(Change.LAST_TASK, now)
        if ledger.paused:
            self.change(Change.PAUSE, now)

    def abandon(self, why: str, now: float) -> None:
        """Ends a run that is stopping, and fails the tasks still under way."""
        for entry in self.ledger.closing_entries(max(now, self.now), why):
            self.log(entry)
        self._retries = Retries()
        self.change(Change.END, now)

    def fail(self, task: int, why: str, now: float) -> None:
        """Ends a task that no other offer could save."""
        self.now = max(now, self.now)
        if task in self.ledger.open:
            self._end_task(Outcome(self.now, task, "failed", why))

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
                self.lacking[message.node] = missing[0]
                self.dropped["statuses that lack a feature"] += 1
        elif not self.candidates.update(message, self.now):
            self._hear_change(message)

    def advance(self, now: float) -> list[Offer]:
        """Lets every timer that is due do its work. Returns the offers to repeat."""
        self.now = now = max(now, self.now)
        while self._rate_changes and self._rate_changes[0][0] <= now and self.state is not RunState.ENDED:
            self.set_rate(self._rate_changes.popleft()[1], now)
        while self._timeout_s() <= now:
            reason = f"no result in {self.scenario.timeout_s:g} s"
            self._end_task(Outcome(now, next(iter(self.ledger.open)), "failed", reason))
        while (quietest := self.candidates.quietest())[0] <= now:
            self.lose(quietest[1], "silent")
        offers = []
        while due := self._retries.first_due(now):
            if offer := self._retry(self.ledger.open[due[1]]):
                offers.append(offer)
        return offers

    def question(self) -> Question | None:
        """The choice that the first waiting task needs, if any node has room for it."""
        backlog = self.ledger.backlog
        if backlog and (free := self._free()).names:
            return self._questions.ask(next(iter(backlog.values())), free, self.now)
        return None

    def decide(self, question: Question, row: int | None = None) -> Offer:
        """Sends the task of the latest question to the candidate in this row, or where the policy in charge says."""
        scores = b""
        if row is None:
            row, scores = self.ledger.policy.choose(question.candidates.names, question.features(), question.context)
        decision = question.decision(row, scores=scores, policy=self.ledger.policy_name)
        self.log(decision)
        self._retries.offered(decision.task, self.now)
        return offer_for(self.scenario, self.run, question.task.arrival, decision)

    def admit(self) -> bool:
        """Lets the next generated task in, if it is due."""
        source, ledger = self.source, self.ledger
        if self.state is not RunState.RUNNING or source.next_s > self.now + 1e-9:
            return False
        if self.now - source.next_s > CATCH_UP_S:
            source.drop_debt(self.now)
        size_kb, complexity, deadline_s = source.pop()
        has_place = self._has_place()
        self.log(Arrival(self.now, ledger.tasks + 1, size_kb=size_kb, complexity=complexity, deadline_s=deadline_s))
        if not has_place:
            self._end_task(Outcome(self.now, ledger.tasks, "rejected", "no node had room, and the backlog was full"))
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
        self.log(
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
        arrival_s = self.source.next_s if self.state is RunState.RUNNING else math.inf
        if self._rate_changes and self.state is not RunState.ENDED:
            arrival_s = min(arrival_s, self._rate_changes[0][0])
        if not ledger.open:
            return arrival_s
        if ledger.backlog and self._free().names:
            return self.now
        wake_s = min(arrival_s, self._timeout_s(), self.candidates.quietest()[0])
        due = self._retries.first_due(wake_s)
        return due[0] if due else wake_s

    def lose(self, node: str, why: str) -> None:
        """Takes a node off the candidates, and its tasks back."""
        self.candidates.forget(node)
        # Each goes to the front of the backlog, so the oldest goes last.
        for task in [task for task in reversed(self.ledger.open.values()) if task.is_at(node)]:
            self._withdraw(task, why)

    def _free(self) -> Lineup:
        return self.candidates.with_room(self.ledger.unanswered)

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
        if status.state != "online":
            self.lose(
                status.node, "out of range" if status.out_of_range and status.state == "offline" else status.state
            )
        elif known and status.boot != known.status.boot:
            self.lose(status.node, "restarted")
        if status.state not in GONE:
            self.candidates.add(status, self.now)

    def _hear_answer(self, answer: Bit | Result) -> None:
        task = self.ledger.open.get(answer.task)
        if not (task and task.is_at(answer.node) and answer.attempt == task.attempts and answer.run == self.run):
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
                self._end_task(outcome_of(self.scenario, task.arrival, answer, self.now))
            elif answer.happy is None:
                self._withdraw(task, "refused")

    def _learn(self, task: OpenTask, happy: bool) -> None:
        decision = task.decision
        assert decision
        self.log(LearnedBit(self.now, decision.task, decision.attempt, happy, wait_s=self.now - decision.time_s))
        self._retries.answered(decision.task)

    def _retry(self, task: OpenTask) -> Offer | None:
        decision = task.decision
        assert decision
        node = self.candidates.known.get(decision.node)
        if node is None or node.status.boot != decision.boot:  # It went while this task node was down.
            self._withdraw(task, "restarted" if node else "silent")
        elif not task.answered and self._retries.has_waited_enough(decision.task):
            self._withdraw(task, "unanswered")
        else:
            self._retries.repeated(decision.task, self.now, answered=task.answered)
            return offer_for(self.scenario, self.run, task.arrival, decision)
        return None

    def _withdraw(self, task: OpenTask, why: str) -> None:
        number = task.arrival.task
        self._retries.cancel(number)
        self.log(Withdrawal(self.now, number, task.attempts, why))
        if task.attempts >= self.scenario.max_offers:
            self._end_task(Outcome(self.now, number, "failed", f"offered {task.attempts} times; the last was {why}"))

    def _end_task(self, outcome: Outcome) -> None:
        self._retries.cancel(outcome.task)
        self.log(outcome)
        self._end_if_drained()

    def _end_if_drained(self) -> None:
        if not self.ledger.open and self.state in (RunState.DRAINING, RunState.STOPPING):
            self.state = self.state.after(Change.END)
            self.log(Note(self.now, "ended", COMPLETE if self.source.is_spent else STOPPED))
