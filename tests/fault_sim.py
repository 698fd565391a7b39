"""The real nodes on a fake clock, and on a network that loses, repeats, delays and reorders.

A seed decides the whole schedule. Each run ends by healing, and must then make progress, drain and pass the audit.

    python tests/fault_sim.py --first 0 --count 10000
"""

import argparse
import hashlib
import heapq
import math
import random
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count

from rig.fault_checks import check_downloads, check_learning, check_sending, check_stays, check_transfers
from rig.fault_worlds import draw_world
from toof.launch.task_host import TaskHost
from toof_helper import node as helper
from toof_helper.node import HelperNode
from toof_helper.protocol.core import HelperCore
from toof_monitor.live import node as monitor
from toof_monitor.live.node import MonitorNode
from toof_monitor.record.audit import audit
from toof_monitor.record.tables import Record
from toof_shared.protocol.entries import Arrival
from toof_shared.protocol.messages import Bit, Chunk, Control, Inject, Reset, Result, Status, Step, Submit
from toof_shared.scenario.injection import Injection
from toof_shared.scenario.scenario import Scenario
from toof_task import node as task
from toof_task.journal.file import Journal
from toof_task.node import TaskNode
from toof_task.policies.loading.building import BUILT_IN
from toof_task.protocol.core import TaskCore

STORM_S, HEAL_S, PATIENCE_S = 10.0, 4.0, 60.0
TASK, MONITOR, BROKER = "task-node", "monitor", "broker"
USER = "user"
INJECTIONS = [
    {"load": 3},
    {"cpu_ghz": 0.1},
    {"cqi": 2},
    {"slowdown": 5, "link_mbps": 1},
    {"burst": 9},
    {"preferences": "new"},
    {"offline": True},
    {"delay_s": 0.4, "jitter_s": 0.3},
    {"loss": 0.5},
]


def answer_to(payload):
    """What a helper returns here: a hash of the payload, repeated to the payload's length."""
    return hashlib.shake_128(payload).digest(len(payload))


class LargeResults(HelperCore):
    """It stands in for a handler, which would need a process."""

    def _accept(self, offer, sent_s):
        job = super()._accept(offer, sent_s)
        job.output = answer_to(offer.payload)
        return job


class KeptJournal(Journal):
    """Remembers what trimming removes, for the checks at the end."""

    def __init__(self):
        super().__init__(None, "run")
        self.everything = []

    def append(self, entries):
        super().append(entries)
        self.everything += entries


class World:
    def __init__(self, seed, **settings):
        self.random = rng = random.Random(seed)
        self.scenario = Scenario.model_validate(draw_world(seed, rng) | settings)
        self.names = [*self.scenario.helper_names(), TASK, MONITOR]
        self.loss, self.repeats = rng.choice([0, 0.05, 0.3]), rng.choice([0, 0.2])
        self.delay_s = rng.choice([0.002, 0.1, 1.0])
        self.journal, self.record = KeptJournal(), Record(None)
        self.nodes, self.wakes, self.cut, self.paused = {}, {}, set(), {}
        self.now, self.events, self.order = 0.0, [], count()
        self.bits_sent = set()  # A node that has dropped its queue judges a repeated offer anew, so one may have both.
        self.contexts = {}
        self.seen = Counter()  # What the schedule has come to cover.
        self.replayed = set()  # Entries that a restarted task node read, and so did not decide anew.
        for name in self.names:
            begin_s = rng.uniform(0, 1)
            self.at(begin_s, self.start, name)
            self.plan_faults(name, begin_s, ["crash", "pause", "sever"])
        self.plan_faults(BROKER, 0, ["sever"])
        for number in range(rng.choice([0, 4, 12])):
            self.plan_request(f"r{number}")
        self.plan_payloads(random.Random(f"payloads {seed}"))

    def plan_payloads(self, rng):
        """In a third of the schedules, tasks that need chunks. Some have a deadline, which may cut a transfer."""
        for number in range(rng.choice([0, 0, 8])):
            payload, deadline_s = rng.randbytes(rng.choice([3000, 20_000, 90_000])), rng.choice([None, None, 0.2, 2])
            request = Submit(f"large{number}", size_kb=5, complexity=500, payload=payload, deadline_s=deadline_s)
            self.at(rng.uniform(0, STORM_S), self.send, USER, [request])

    def plan_request(self, id_):
        """Sent up to three times, as the monitor would while it hears no answer."""
        rng, node = self.random, self.random.choice(self.scenario.node_names())
        device = rng.choice([None, *self.scenario.groups().devices]) if self.scenario.devices else None
        queues = [device] if device and node == "local" else None
        request = rng.choice(
            [
                Inject(node, id_, Injection(**rng.choice(INJECTIONS), duration_s=rng.choice([None, 0.3, 2])), queues),
                Reset(node, id_, devices=queues),
                Control(id_, paused=rng.random() < 0.5),
                Control(id_, rate=rng.choice([2, 15]), policy=rng.choice([None, *BUILT_IN]), device=device),
                Control(id_, policy=rng.choice(list(BUILT_IN)), device=device),
                Submit(id_, size_kb=5, complexity=500, payload=id_.encode(), device=device),
            ]
        )
        first_s = rng.uniform(0, STORM_S - 1)
        for repeat in range(rng.randint(1, 3)):
            self.at(first_s + repeat / 2, self.send, USER, [request])

    def plan_faults(self, name, from_s, kinds):
        while (from_s := from_s + self.random.expovariate(1 / 6)) < STORM_S:
            until_s = min(STORM_S, from_s + self.random.choice([0.05, 1, 3, 6]) * self.random.uniform(0.5, 1))
            kind = self.random.choice(kinds)
            self.at(from_s, getattr(self, kind), name)
            self.at(until_s, {"crash": self.start, "pause": self.wake, "sever": self.cut.discard}[kind], name)
            from_s = until_s

    def at(self, time_s, action, *arguments):
        heapq.heappush(self.events, (time_s, next(self.order), action, arguments))

    def start(self, name):
        boot, now = f"b{next(self.order)}", self.now
        if name == MONITOR:
            self.nodes[name] = MonitorNode(lambda run: self.record if run == "run" else Record(None))
        elif name == TASK:
            self.replayed.update(range((self.journal.get("snapshot") or {"seq": 0})["seq"], self.journal.last))
            make = partial(
                TaskNode, self.scenario, self.journal, boot=boot, now=now, epoch_s=now, version="0", wait_s=2
            )
            host = self.nodes[name] = TaskHost(self.scenario, "run", boot, make)
            host.task.core.decide = partial(self.decide, host.task.core)
            host.task.core.question = partial(self.question, host.task.core)
        else:
            self.nodes[name] = HelperNode(self.scenario, name, boot, now)
        self.wakes[name] = now

    def decide(self, core, question, row=None):
        self.contexts[core.ledger.seq] = question.context()
        return TaskCore.decide(core, question, row)

    def question(self, core):
        """It is the one that asking every device would give. A task that is refused in a slot waits for the others."""
        question = TaskCore.question(core)
        if core.slot_questions:
            assert question.device.free().names == question.candidates.names, "a slot's question is out of date"
            return question
        ready = [
            device.first_waiting for device in core.devices.values() if device.ledger.backlog and device.free().names
        ]
        assert (question and question.arrival.task) == min(ready, default=None), "a waiting task was passed over"
        return question

    def crash(self, name):
        node = self.nodes.pop(name)
        del self.wakes[name]
        if name == TASK and node.task.core.dispatcher.uplinks.active:
            self.seen["crash in an upload"] += 1
        if name == TASK and node.task.core.dispatcher.downloads.held:
            self.seen["crash in a download"] += 1
        if name == TASK and node.task.core.payloads.uploads:
            self.seen["crash in a transfer"] += 1
        if name == MONITOR:
            self.record.db.rollback()
        elif self.random.random() < 0.7:
            self.send(name, [node.final_status(lost=True)])

    def pause(self, name):
        self.paused[name] = []
        del self.wakes[name]

    def wake(self, name):
        self.wakes[name] = self.now
        if self.random.random() < 0.5:  # Its timer may fire before it reads what has piled up.
            self.send(name, self.nodes[name].tick(self.now))
        for message in self.paused.pop(name):
            self.deliver(name, message)

    def sever(self, name):
        self.cut.add(name)

    def hearers(self, message):
        kind, about = type(message), getattr(message, "node", None)
        helpers = [name for name in self.names[:-2] if about in (None, name)] if kind in helper.SUBSCRIPTIONS else []
        to_local = kind in (Inject, Reset) and about == "local"
        return helpers + [TASK] * (kind in task.SUBSCRIPTIONS or to_local) + [MONITOR] * (kind in monitor.SUBSCRIPTIONS)

    def send(self, sender, messages):
        rng, stormy = self.random, self.now < STORM_S
        for message in messages:
            for said in message.said if isinstance(message, Step) else [message]:
                if isinstance(said, Bit | Result) and said.happy is not None:
                    self.bits_sent.add((said.task, said.attempt, said.happy))
            for name in self.hearers(message):
                if self.cut & {sender, name, BROKER} or (stormy and rng.random() < self.loss):
                    self.seen.update([f"lost {type(message).__name__}"] if isinstance(message, Chunk) else [])
                    continue
                for _ in range(1 + (stormy and rng.random() < self.repeats)):
                    self.at(self.now + 0.02 + rng.random() * self.delay_s * stormy, self.deliver, name, message)

    def deliver(self, name, message):
        if name in self.paused:
            self.paused[name].append(message)
        elif node := self.nodes.get(name):
            before = isinstance(message, Status | Step) and repr(message)
            self.send(name, node.handle(message, self.now))
            assert not before or repr(message) == before, "a node has changed a message"
            self.wakes[name] = min(self.wakes[name], node.wake_at())
            if isinstance(node, HelperNode):
                node.core.__class__ = LargeResults  # Each run has a new core.

    def run_until(self, condition, what):
        deadline_s = self.now + PATIENCE_S
        for steps in count():
            if condition():
                return
            assert self.now < deadline_s, f"no {what}"
            assert steps < 200_000, "a node wakes for ever without the time moving on"
            name = min(self.wakes, key=self.wakes.get, default=None)
            if self.events and self.events[0][0] <= self.wakes.get(name, math.inf):
                time_s, _, action, arguments = heapq.heappop(self.events)
                self.now = max(self.now, time_s)
                action(*arguments)
            else:
                self.now = max(self.now, self.wakes[name])
                self.send(name, self.nodes[name].tick(self.now))
                self.wakes[name] = self.nodes[name].wake_at()

    def play(self):
        # After the last request that the storm can still deliver.
        undoing = [Control("heal", paused=False), *(Reset(node, "heal") for node in self.scenario.node_names())]
        self.at(STORM_S + 2.5, self.send, USER, undoing)
        # A restarted task node that hears a late beacon of its own waits it out, and refuses controls meanwhile.
        self.at(STORM_S + HEAL_S - 0.2, self.send, USER, undoing[:1])
        self.run_until(lambda: self.now > STORM_S + HEAL_S, "healing")
        host, healed = self.nodes[TASK], self.journal.last

        def flows():
            recent = self.journal.everything[healed:]
            return sum(getattr(entry, "outcome", "") == "done" for entry in recent) >= 5

        self.run_until(flows, "progress after healing")
        everyone = set(self.scenario.node_names())
        assert self.nodes[MONITOR].roster.alive(self.now).keys() == everyone
        helpers = everyone - {"local", "van-1"}  # That one has left for good.
        self.run_until(lambda: host.task.core.helpers.known.keys() - {"van-1"} == helpers, "return of every helper")
        self.send(TASK, host.task.stop(self.now))
        self.run_until(lambda: host.task.is_finished(self.now), "end")
        found = audit(self.record.db)
        assert found.ok and found.ended, found
        assert self.nodes[MONITOR].recorder.next == self.journal.last + 1
        check_learning(self, host.task.core.ledger.policies)
        tickets = [entry.ticket for entry in self.journal.everything if isinstance(entry, Arrival) and entry.ticket]
        assert len(tickets) == len(set(tickets)), "a submission was taken twice"
        summary = self.nodes[MONITOR].recorder.summary()
        assert summary["tasks"] + summary.get("warmup_tasks", 0) == found.tasks
        check_sending(self, summary)
        check_stays(self)
        check_downloads(self, host.task.core)
        check_transfers(self, host.task.core.payloads, answer_to)
        for key in ("outcomes", "withdrawn", "lost_by_cause"):
            self.seen.update(summary[key])
        assert sum(group["tasks"] for group in summary["devices"].values()) == summary["tasks"]
        if self.scenario.devices:
            self.seen.update(f"{reason}, among devices" for reason in summary["withdrawn"])
        return self.seen + Counter(submitted=len(tickets))


def try_seed(seed, **settings):
    """What happened to the tasks, and the failure if there was one."""
    try:
        return World(seed, **settings).play(), ""
    except Exception:
        return Counter(), f"{traceback.format_exc()}Replay it: python tests/fault_sim.py --first {seed} --count 1"


def try_seeds(seeds):
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(try_seed, seeds, chunksize=5))
    return sum((counts for counts, _ in results), Counter()), [failure for _, failure in results if failure]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=10_000)
    asked = parser.parse_args()
    seen, failures = try_seeds(range(asked.first, asked.first + asked.count))
    print(*failures[:5], f"{asked.count} schedules, {len(failures)} failed: {dict(seen)}", sep="\n\n")
    sys.exit(bool(failures))
