"""Turns a run's journal entries into its record and its figures. Live runs and simulations both end up here."""

import json
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from toof_monitor.record.history import History
from toof_monitor.record.referee import Referee, Truth, Verdict
from toof_monitor.record.sums import TaskFacts
from toof_monitor.record.tables import Record, read_meta
from toof_shared.files import store
from toof_shared.model.arrays import FLOAT
from toof_shared.protocol.entries import Arrival, Decision, Entry, LearnedBit, Note, Outcome, Start, Withdrawal
from toof_shared.protocol.messages import Report

_HALF = np.dtype("<f4")


class Recorder:
    def __init__(self, run: str, record: Record | None, truth: Truth) -> None:
        """With no record it only keeps the figures."""
        self.run, self.record = run, record
        self.next = self.stored = 1
        self.history = History()
        self.open: dict[int, TaskFacts] = {}
        self.about: dict[str, Any] = {}  # The summary's fields that are not sums.
        self.on_end: Callable[[Outcome, TaskFacts], None] | None = None
        self._truth = truth
        self._used: dict[tuple[str, str], list[float]] = {}
        self.referee = Referee(self.weights)
        if record:
            self._resume(record)

    def weights(self, node: str, model: str) -> list[float] | None:
        if (node, model) not in self._used and (weights := self._truth(node, model)):
            self._used[node, model] = weights
            self._row("models", node, model, json.dumps(weights))
        return self._used.get((node, model))

    def apply(self, entries: Sequence[Entry]) -> None:
        row = self._row
        verdicts = iter(self.referee.judge([entry for entry in entries if type(entry) is Decision]))
        for entry in entries:
            seq = self.next
            if type(entry) is Arrival:
                self.open[entry.task] = TaskFacts(entry.ticket)
                row("arrivals", seq, entry.time_s, entry.task, entry.size_kb, entry.complexity)
                if entry.ticket:
                    row("tickets", entry.ticket, json.dumps({"task": entry.task, "outcome": "pending"}), b"")
            elif type(entry) is Decision:
                self._decision(seq, entry, next(verdicts))
            elif type(entry) is LearnedBit:
                if facts := self.open.get(entry.task):
                    facts.happy = entry.happy
                row("bits", seq, entry.time_s, entry.task, entry.attempt, entry.happy, entry.wait_s)
            elif type(entry) is Outcome:
                self._outcome(seq, entry)
            elif type(entry) is Withdrawal:
                self._count("withdrawn", entry.reason)
                row("withdrawals", seq, entry.time_s, entry.task, entry.attempt, entry.reason)
            elif type(entry) is Note:
                self._note(seq, entry)
            elif type(entry) is Start:
                self._start(seq, entry)
            self.next = seq + 1

    def note_injections(self, report: Report) -> None:
        for applied in report.injections:
            changes = json.dumps(applied.injection.changes())
            self._row("injections", report.node, applied.id, applied.start_s, applied.end_s, changes)
            if not applied.id.startswith("event-"):
                self.about["reproducible"] = False

    def summary(self) -> dict[str, Any]:
        return {**self.about, **self.history.total().summary(), "pending": len(self.open)}

    def commit(self) -> None:
        """Rows and figures go in one transaction, so a crash leaves the two in step."""
        if self.record:
            pending = {task: asdict(facts) for task, facts in self.open.items()}
            self.record.put("progress", {"next": self.next, "about": self.about, "open": pending})
            self.record.put("history", self.history.dump())
            self.record.put("summary", self.summary())
            self.record.commit()
        self.stored = self.next

    def _resume(self, record: Record) -> None:
        with store.guarded(record.path):
            try:
                if progress := read_meta(record.db, "progress"):
                    self.next = self.stored = progress["next"]
                    self.about = progress["about"]
                    self.open = {int(task): TaskFacts(**facts) for task, facts in progress["open"].items()}
                    self.history = History.load(read_meta(record.db, "history"))
                self._used = {(n, m): json.loads(w) for n, m, w in record.db.execute("SELECT * FROM models")}
            except (LookupError, TypeError, ValueError) as error:
                raise sqlite3.DatabaseError(f"its saved figures cannot be read: {error!r}") from None

    def _row(self, table: str, *values: Any) -> None:
        if self.record:
            self.record.rows[table].append(values)

    def _count(self, what: str, reason: str) -> None:
        counts = self.about.setdefault(what, {})
        counts[reason] = counts.get(reason, 0) + 1

    def _start(self, seq: int, start: Start) -> None:
        scenario = start.scenario
        self.about = {
            "scenario": scenario["name"],
            "seed": scenario["seed"],
            "policy": scenario["policy"]["name"],
            "clock": scenario["clock"],
            "reproducible": scenario["clock"] == "lockstep",
            "ended": None,
            "withdrawn": {},
        }
        self._row("notes", seq, start.time_s, "started", "")
        if self.record:
            facts = {"run": self.run, "seed": scenario["seed"], "scenario": scenario}
            for key, value in (facts | {"version": start.version, "started_at": start.started_at}).items():
                self.record.put(key, value)

    def _note(self, seq: int, note: Note) -> None:
        self._row("notes", seq, note.time_s, note.what, note.value)
        if note.what == "policy":
            self.about["policy"] = note.value
        elif note.what == "unreproducible":
            self.about["reproducible"] = False
        elif note.what in ("ended", "restarted"):
            self.about["ended"] = note.value or None

    def _decision(self, seq: int, d: Decision, verdict: Verdict | None) -> None:
        facts = self.open.get(d.task) or TaskFacts()
        facts.node, facts.queue_length, facts.stale_s, facts.happy = d.node, d.queue_length, d.stale_s, None
        facts.regret, facts.p_best, facts.p_random, truths = verdict or (None, 0.0, 0.0, b"")
        if self.record:
            # Regret is scored in full precision; what only explains a decision is kept at half the size.
            small, cut = np.frombuffer(d.features + d.scores, FLOAT).astype(_HALF).tobytes(), len(d.features) // 2
            self.record.rows["offers"].append(
                (
                    seq, d.time_s, d.task, d.attempt, d.node, d.boot, d.policy, d.queue_length, d.cpu_ghz, d.cqi,
                    d.stale_s, facts.regret, " ".join(d.nodes), small[:cut], small[cut:], truths,
                )
            )  # fmt: skip

    def _outcome(self, seq: int, o: Outcome) -> None:
        facts = self.open.pop(o.task, None) or TaskFacts()
        self.history.at(o.time_s).add(facts, o.outcome, o.latency_s)
        self._row(
            "outcomes", seq, o.time_s, o.task, o.attempt, o.outcome, o.reason, o.latency_s,
            o.queued_s, o.started_s, o.finished_s,
        )  # fmt: skip
        if facts.ticket:
            answer = {"task": o.task, "outcome": o.outcome, "reason": o.reason, "latency_s": o.latency_s}
            answer |= {"node": facts.node or None, "happy": facts.happy}
            self._row("tickets", facts.ticket, json.dumps(answer), o.payload)
        if self.on_end:
            self.on_end(o, facts)
