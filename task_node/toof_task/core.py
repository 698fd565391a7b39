"""The task node in one run: deciding, repeating, giving up. Every time here is the run's."""

import math
from collections import Counter

from toof_shared.errors import suggest
from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES
from toof_shared.model.arrays import Scaler
from toof_shared.model.fields import node_order
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Arrival, Decision, Entry, LearnedBit, Note, Outcome, Withdrawal
from toof_shared.protocol.messages import BACKLOG_FULL, NOT_RUNNING, Bit, Control, Offer, Result, Status, Submit
from toof_shared.protocol.roster import Roster
from toof_task.ledger import Ledger, OpenTask
from toof_task.policies import BUILT_IN
from toof_task.workload import Generator, filler

COMPLETE, STOPPED = "complete", "stopped"

_SWEEP_S = 0.25
_REPEAT_OFFER_S = 0.5
_REPEAT_FOR_RESULT_S = 2.0
_GIVE_UP_ON_BIT_S = 10.0
_CATCH_UP_S = 1.0  # Further behind than this, the generator drops its debt instead of flooding the helpers.
_ARRIVALS_A_TICK = 32  # So that a task node that is behind still reads its messages.


class TaskCore:
    def __init__(
        self, scenario: Scenario, run: str, ledger: Ledger, *, lockstep: bool, dropped: Counter[str] | None = None
    ) -> None:
        self.run = run
        self.ledger = ledger
        self.now = ledger.time_s
        self.entries: list[Entry] = []  # For the journal; whoever drives the core takes them.
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.stopping = False
        self.policy_names = list(dict.fromkeys([scenario.policy.name, *BUILT_IN]))
        self._scenario = scenario
        self._lockstep = lockstep
        self._sends_bytes = scenario.work == "cpu" and not lockstep
        self._scale = Scaler(scenario.features)
        self._generator = Generator(scenario)
        self._roster = Roster()
        self._online: dict[str, Status] = {}  # In the order that policies see.
        self._sweep_s = self.now
        self._blocked = False  # Whether the backlog was left waiting, with no news of room since.

    def log(self, entry: Entry) -> None:
        self.ledger.apply(entry)
        self.entries.append(entry)

    def restart(self, now: float) -> None:
        """Carries on from a recovered ledger. Tasks that fell due in the gap are not made up for."""
        self.now = now = max(now, self.now)
        self.log(Note(now, "restarted"))
        self._generator.resume(self.ledger.generated, now, self.ledger.rate)

    def handle(self, message: Status | Bit | Result, now: float) -> None:
        self.now = now
        self._blocked = False
        if not isinstance(message, Status):
            self._take_answer(message, now)
        elif reason := self._roster.observe(message, now):
            self.dropped[reason] += 1
        elif message.state != "online":
            self.lose(message.node, message.state, now)
        elif message.node in self._online:
            self._online[message.node] = message
        else:
            self._online = dict(sorted({**self._online, message.node: message}.items(), key=lambda n: node_order(n[0])))

    def tick(self, now: float) -> list[Offer]:
        self.now = now
        ledger, generator = self.ledger, self._generator
        if ledger.ended:
            return []
        offers: list[Offer] = []
        if now >= self._sweep_s:
            self._sweep(now, offers)
        if ledger.backlog:
            self._dispatch(now, offers)
        if generator.next_s <= now + 1e-9 and not (self.stopping or ledger.paused):
            self._generate(now, offers)
        if not ledger.open and (self.stopping or generator.is_spent):
            self.log(Note(now, "ended", COMPLETE if generator.is_spent else STOPPED))
        return offers

    def wake_at(self) -> float:
        if self.ledger.ended:
            return math.inf
        if self.ledger.backlog and not self._blocked:
            return self.now
        return self._sweep_s if self.stopping or self.ledger.paused else min(self._sweep_s, self._generator.next_s)

    def next_slot_s(self) -> float:
        """Lockstep: the time of the next task, or one slot on if that is sooner."""
        arrival_s, slot_s = self._generator.next_s, self._scenario.slot_s
        return arrival_s if not self.stopping and self.now <= arrival_s < self.now + 1.5 * slot_s else self.now + slot_s

    def control(self, request: Control, now: float) -> str:
        """Carries out a request, or says why not."""
        ledger = self.ledger
        if request.policy is not None and request.policy not in self.policy_names:
            return f"unknown policy {request.policy!r:.80}; {suggest(request.policy, self.policy_names)}"
        if request.rate is not None and self._lockstep:
            return "a lockstep run goes as fast as messages flow, so it has no rate to change"
        if request.rate is not None and not self._generator.has_rate:
            return "this run's tasks come from a trace or from its users, so it has no rate to change"
        if ledger.ended:
            return "the run has ended"
        if request.policy not in (None, ledger.policy_name):
            self.log(Note(now, "policy", str(request.policy)))
        if request.rate not in (None, ledger.rate):
            self.log(Note(now, "rate", f"{request.rate:.10g}"))
        if request.paused not in (None, ledger.paused):
            self.log(Note(now, "paused" if request.paused else "resumed"))
        if not self._lockstep:
            self._generator.resume(ledger.generated, now, ledger.rate)
        return ""

    def submit(self, request: Submit, now: float) -> str:
        """Takes a user's task, or says why not."""
        ledger = self.ledger
        if request.id in ledger.tickets:
            return ""
        if self._lockstep:
            return "a lockstep run takes no tasks from outside; use the real clock"
        if ledger.ended or self.stopping:
            return NOT_RUNNING
        room = self._scenario.backlog + sum(s.room > ledger.unanswered.get(node, 0) for node, s in self._online.items())
        if len(ledger.backlog) >= room or ledger.payload_bytes + len(request.payload) > MAX_OPEN_PAYLOAD_BYTES:
            self.dropped["submissions to a full backlog"] += 1
            return BACKLOG_FULL
        self.log(Arrival(now, ledger.tasks + 1, request.size_kb, request.complexity, request.id, request.payload))
        return ""

    def lose(self, node: str, why: str, now: float) -> None:
        """Takes a node off the candidates, and its tasks back."""
        self._online.pop(node, None)
        for task in [task for task in self.ledger.open.values() if task.decision and task.decision.node == node]:
            self._withdraw(task, why, now)

    def _take_answer(self, message: Bit | Result, now: float) -> None:
        task = self.ledger.open.get(message.task)
        decision = task.decision if task else None
        about = message.run, message.node, message.attempt
        if not (task and decision) or about != (self.run, decision.node, decision.attempt):
            self.dropped["stale"] += 1
        elif isinstance(message, Result):
            self._refresh(message)
            self._finish(task, decision, message, now)
        elif task.answered:
            # A long task's repeated offer brings its bit again, which is no fault.
            if task.asked_s == decision.time_s:
                self.dropped["duplicate"] += 1
        else:
            if status := self._refresh(message):
                status.room = 0 if message.happy is None else message.room
            if message.happy is None:
                self._withdraw(task, "refused", now)
            else:
                self.log(LearnedBit(now, message.task, message.attempt, message.happy, now - decision.time_s))

    def _refresh(self, message: Bit | Result) -> Status | None:
        status = self._online.get(message.node)
        if status and message.queue_length is not None:
            status.queue_length = message.queue_length
        return status

    def _generate(self, now: float, offers: list[Offer]) -> None:
        ledger, generator = self.ledger, self._generator
        if not self._lockstep and now - generator.next_s > _CATCH_UP_S:
            generator.resume(ledger.generated, now, ledger.rate)
        for _ in range(1 if self._lockstep else _ARRIVALS_A_TICK):
            if generator.next_s > now + 1e-9:
                break
            self.log(Arrival(now, ledger.tasks + 1, *generator.pop()))
            self._dispatch(now, offers)
            if len(ledger.backlog) > self._scenario.backlog and ledger.tasks in ledger.backlog:
                self.log(Outcome(now, ledger.tasks, "rejected", "no node had room, and the backlog was full"))

    def _dispatch(self, now: float, offers: list[Offer]) -> None:
        backlog, unanswered = self.ledger.backlog, self.ledger.unanswered
        while backlog and not self._blocked:
            free = [s for node, s in self._online.items() if s.room > unanswered.get(node, 0)]
            if not free:
                self._blocked = True
                return
            task = next(iter(backlog.values()))
            if task.avoid:
                free = [status for status in free if status.node != task.avoid] or free
            offers.append(self._offer(task, self._decide(task, free, now)))

    def _decide(self, task: OpenTask, free: list[Status], now: float) -> Decision:
        size_kb, complexity = task.arrival.size_kb, task.arrival.complexity
        raw: list[float] = []
        for status in free:
            raw += size_kb, complexity, status.queue_length, status.cpu_ghz, status.cqi
        features = self._scale(raw)
        nodes = [status.node for status in free]
        policy = self.ledger.policy(self.ledger.policy_name)
        row, scores = policy.choose(nodes, features)
        chosen = free[row]
        stale_s = 0.0 if self._lockstep else now - self._roster.members[chosen.node].heard_s
        decision = Decision(
            now, task.arrival.task, task.attempts + 1, chosen.node, chosen.boot, policy.name,
            chosen.queue_length, chosen.cpu_ghz, chosen.cqi, stale_s,
            nodes, [status.model for status in free], features.tobytes(), scores,
        )  # fmt: skip
        self.log(decision)
        return decision

    def _offer(self, task: OpenTask, decision: Decision) -> Offer:
        arrival = task.arrival
        payload = filler(arrival.task, arrival.size_kb) if self._sends_bytes and not arrival.ticket else arrival.payload
        return Offer(
            decision.node, decision.boot, self.run, arrival.task, decision.attempt,
            arrival.size_kb, arrival.complexity, payload,
        )  # fmt: skip

    def _finish(self, task: OpenTask, decision: Decision, result: Result, now: float) -> None:
        if not task.answered and result.happy is not None:
            self.log(LearnedBit(now, result.task, result.attempt, result.happy, now - decision.time_s))
        latency_s = max(0.0, now - task.arrival.time_s - result.held_s) + result.transfer_s
        self.log(
            Outcome(
                now, result.task, "failed" if result.error else "done", result.error, result.attempt,
                None if result.error else min(latency_s, 1e12), result.queued_s, result.started_s, result.finished_s,
                result.payload if task.arrival.ticket else b"",
            )
        )  # fmt: skip

    def _withdraw(self, task: OpenTask, why: str, now: float) -> None:
        self._blocked = False
        self.log(Withdrawal(now, task.arrival.task, task.attempts, why))
        if task.attempts >= self._scenario.max_offers:
            self.log(Outcome(now, task.arrival.task, "failed", f"offered {task.attempts} times; the last was {why}"))

    def _sweep(self, now: float, offers: list[Offer]) -> None:
        self._sweep_s = now + _SWEEP_S
        self._blocked = False
        for node in [node for node in self._online if not self._roster.members[node].is_alive(now)]:
            self.lose(node, "silent", now)
        for task in list(self.ledger.open.values()):
            decision = task.decision
            if now - task.arrival.time_s > self._scenario.timeout_s:
                self.log(Outcome(now, task.arrival.task, "failed", f"no result in {self._scenario.timeout_s:g} s"))
            elif decision is None:
                continue
            elif decision.node not in self._online:
                self._withdraw(task, "silent", now)
            elif decision.boot != self._online[decision.node].boot:
                self._withdraw(task, "restarted", now)
            elif not task.answered and now - decision.time_s > _GIVE_UP_ON_BIT_S:
                self._withdraw(task, "unanswered", now)
            elif now - task.asked_s > (_REPEAT_FOR_RESULT_S if task.answered else _REPEAT_OFFER_S):
                # One repeat mends a lost offer, a lost bit and a lost result alike.
                task.asked_s = now
                offers.append(self._offer(task, decision))


def closing_entries(ledger: Ledger, now: float, why: str) -> list[Entry]:
    """What ends a run at once, with an outcome for every task."""
    if ledger.ended:
        return []
    return [*(Outcome(now, task, "failed", why) for task in ledger.open), Note(now, "ended", STOPPED)]
