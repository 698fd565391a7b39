"""Turns a run's journal entries into its record and its figures. Live runs and simulations both end up here."""

import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from operator import attrgetter
from typing import Any

import numpy as np

from toof_monitor.record.by_group import ByGroup
from toof_monitor.record.history import History
from toof_monitor.record.radio_use import RadioUse
from toof_monitor.record.referee import Referee, Truth, Verdict
from toof_monitor.record.sums import Sums
from toof_monitor.record.tables import Record, read_meta
from toof_monitor.record.task_facts import TaskFacts
from toof_monitor.record.warning_data import WarningData, count_clipped
from toof_shared.files import store
from toof_shared.model.arrays import FLOAT
from toof_shared.model.latency import rounding_s
from toof_shared.protocol.entries import (
    Arrival,
    Decision,
    Entry,
    LateEnergy,
    LearnedBit,
    Note,
    Start,
    Tally,
    TaskEnd,
    Upload,
    Withdrawal,
)
from toof_shared.protocol.messages import Report
from toof_shared.warnings.run import after_run

_HALF = np.dtype("<f4")
# The fields of an entry that its table has as they are, in the table's order.
_OFFER_COLUMNS = attrgetter(
    "time_s", "task", "attempt", "node", "boot", "policy", "queue_length", "cpu_ghz", "cqi", "stale_s"
)
_UPLOAD_COLUMNS = attrgetter("time_s", "task", "attempt", "started_s", "ended_s", "energy_j", "sent")
_OUTCOME_COLUMNS = attrgetter(
    "time_s", "task", "attempt", "outcome", "reason", "latency_s", "queued_s", "started_s", "finished_s"
)


class Recorder:
    """`next` is the number of the entry that it wants, and those before `stored` are on disk."""

    def __init__(self, run: str, record: Record | None, truth: Truth) -> None:
        """With no record it only keeps the figures."""
        self.run, self.record = run, record
        self.next = self.stored = 1
        self.history = History()
        self.open: dict[int, TaskFacts] = {}
        self.about: dict[str, Any] = {}  # The summary's fields that are not sums.
        self.on_end: Callable[[TaskEnd, TaskFacts], None] | None = None
        self.scenario: dict[str, Any] = {}
        self.stays: Mapping[str, Sequence[float]] = {}  # As the journal's first entry has them.
        self.by_group = ByGroup({})
        self._radio = RadioUse()
        self._warning_data = WarningData()
        self._after_warmup: Sums | None = None  # Where there is a warm-up. The history has every task.
        self._truth = truth
        self._used: dict[tuple[str, str], list[float]] = {}
        self.referee = Referee(self.weights)
        if record:
            self._resume(record)

    def weights(self, node: str, model: str) -> list[float] | None:
        """A node's true weights, which are recorded the first time they are used."""
        if (node, model) not in self._used and (weights := self._truth(node, model)):
            self._used[node, model] = weights
            self._row("models", node, model, json.dumps(weights))
        return self._used.get((node, model))

    def apply(self, entries: Sequence[Entry]) -> None:
        """Takes the journal's next entries."""
        row = self._row
        verdicts = iter(self.referee.judge([entry for entry in entries if type(entry) is Decision]))
        for entry in entries:
            seq = self.next
            if type(entry) is Arrival:
                self._arrival(seq, entry)
            elif type(entry) is Decision:
                self._decision(seq, entry, next(verdicts))
            elif type(entry) is LearnedBit:
                if facts := self.open.get(entry.task):
                    facts.happy = entry.happy
                if self.record:
                    row("bits", seq, entry.time_s, entry.task, entry.attempt, entry.happy, entry.wait_s)
            elif type(entry) is TaskEnd:
                self._outcome(seq, entry)
            elif type(entry) is Withdrawal:
                self._withdrawal(seq, entry)
            elif type(entry) is Upload:
                self._upload(seq, entry)
            elif type(entry) is LateEnergy:
                self._late_energy(seq, entry)
            elif type(entry) is Tally:
                self._warning_data.add(entry)
                row("notes", seq, entry.time_s, "tally", json.dumps(entry.nodes), None)
            elif type(entry) is Note:
                self._note(seq, entry)
            elif type(entry) is Start:
                self._start(seq, entry)
            self.next = seq + 1
        if entries:
            self.about["span_s"] = entries[-1].time_s
        if self.scenario:
            count_clipped(entries, self.scenario, self.about.setdefault("clipped", {}))

    def note_injections(self, report: Report) -> None:
        """Records those of one node."""
        for applied in report.injections:
            changes = json.dumps(applied.injection.changes())
            for node in applied.devices or [report.node]:
                self._row("injections", node, applied.id, applied.start_s, applied.end_s, changes)
            if not applied.id.startswith("event-"):
                self.about["reproducible"] = False

    def summary(self) -> dict[str, Any]:
        """The run so far, without the tasks of its warm-up."""
        total = self.history.total()
        sums = self._after_warmup or total
        summary = {**self.about, **sums.summary(), "pending": len(self.open)}
        groups = self.by_group.groups
        summary["radio_busy"] = self._radio_busy(groups.devices)
        summary["own_lost_rate"] = self._warning_data.own_lost_rate()
        summary["devices"] = {
            group: figures | {"radio_busy": self._radio_busy(groups.members[group])}
            for group, figures in self.by_group.summary(summary).items()
        }
        seen = (
            summary
            | vars(self._warning_data)
            | {"arrived": total.outcomes.total() + len(self.open), "stays": self.stays}
        )
        summary["warnings"] = after_run(self.scenario, seen) if self.scenario else {}
        summary.pop("clipped", None)
        return summary

    def commit(self) -> None:
        """Rows and figures go in one transaction, so a crash leaves the two in step."""
        if self.record:
            pending = {task: asdict(facts) for task, facts in self.open.items()}
            progress = {"next": self.next, "about": self.about, "open": pending, "radio": asdict(self._radio)}
            progress["signs"] = vars(self._warning_data)
            progress["groups"] = self.by_group.dump()
            if self._after_warmup:
                progress["after_warmup"] = self._after_warmup.dump()
            self.record.put("progress", progress)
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
                    # An injection may be recorded before the first entry, which brings the scenario.
                    self.scenario = dict(read_meta(record.db, "scenario")) if self.next > 1 else {}
                    self.stays = read_meta(record.db, "stays") or {}
                    self.open = {int(task): TaskFacts(**facts) for task, facts in progress["open"].items()}
                    self.history = History.load(read_meta(record.db, "history"))
                    self._radio = RadioUse.load(progress.get("radio", {}))
                    self.by_group = ByGroup(self.scenario, progress.get("groups"))
                    self._warning_data = WarningData(**progress.get("signs", {}))
                    if "after_warmup" in progress:
                        self._after_warmup = Sums.load(progress["after_warmup"])
                self._used = {(n, m): json.loads(w) for n, m, w in record.db.execute("SELECT * FROM models")}
            except (LookupError, TypeError, ValueError) as error:
                raise sqlite3.DatabaseError(f"its saved figures cannot be read: {error!r}") from None

    def _row(self, table: str, *values: Any) -> None:
        if self.record:
            self.record.rows[table].append(values)

    def _is_counted(self, task: int) -> bool:
        """Tasks are numbered as they arrive, so those of the warm-up are the first."""
        return bool(task > self.about.get("warmup_tasks", 0))

    def _sums_for(self, task: int, device: str, now: float) -> list[Sums]:
        found = [self.history.at(now)]
        if self._after_warmup and self._is_counted(task):
            found.append(self._after_warmup)
        if self.by_group.are_several:
            found += self.by_group.sums_for(device, now, is_counted=self._is_counted(task))
        return found

    def _radio_busy(self, devices: list[str]) -> float | None:
        has_radio = self.scenario.get("uplink") in ("queued", "shared")
        return self._radio.busy(devices, self.about["span_s"], self.stays) if has_radio else None

    def _start(self, seq: int, start: Start) -> None:
        scenario = self.scenario = start.scenario
        self.by_group, self.stays = ByGroup(scenario), start.stays
        self.about = {
            "scenario": scenario["name"],
            "seed": scenario["seed"],
            "policy": self.by_group.run_policy(),
            "clock": scenario["clock"],
            "reproducible": scenario["clock"] == "lockstep" and self.about.get("reproducible", True),
            "ended": None,
            "withdrawn": {},
        }
        if warmup_s := scenario.get("warmup_s"):
            self.about["warmup_tasks"] = 0
            self._radio, self._after_warmup = RadioUse(since_s=warmup_s), Sums()
        self._row("notes", seq, start.time_s, "started", "", None)
        if self.record:
            meta = {"run": self.run, "seed": scenario["seed"], "scenario": scenario}
            meta |= {"stays": start.stays} if start.stays else {}
            for key, value in (meta | {"version": start.version, "started_at": start.started_at}).items():
                self.record.put(key, value)

    def _note(self, seq: int, note: Note) -> None:
        self._row("notes", seq, note.time_s, note.what, note.value, note.device)
        if note.what == "policy":
            self.by_group.switch(note)
            self.about["policy"] = self.by_group.run_policy()
        elif note.what == "unreproducible":
            self.about["reproducible"] = False
        elif note.what == "failing":
            self._warning_data.failing[note.value.partition(" ")[0]] = note.value
        elif note.what in ("ended", "restarted"):
            self.about["ended"] = note.value or None

    def _arrival(self, seq: int, arrival: Arrival) -> None:
        now, task, size_kb, deadline_s = arrival.time_s, arrival.task, arrival.size_kb, arrival.deadline_s
        self.open[task] = TaskFacts(
            arrival.ticket,
            deadline_s=deadline_s,
            arrival_s=now,
            size_kb=size_kb,
            waiting_since_s=now,
            device=arrival.device,
        )
        if self._after_warmup and now + rounding_s(now) < self.scenario["warmup_s"]:
            self.about["warmup_tasks"] = task
        elif not arrival.ticket:  # A user's own tasks often come as one batch, and then are meant to pile up.
            self._warning_data.note_arrival(len(self.open))
        if self.record:
            self._row("arrivals", seq, now, task, size_kb, arrival.complexity, deadline_s, arrival.device)
        if arrival.ticket:
            self._row("tickets", arrival.ticket, json.dumps({"task": task, "outcome": "pending"}), b"")

    def _decision(self, seq: int, decision: Decision, verdict: Verdict | None) -> None:
        facts = self.open.get(decision.task) or TaskFacts()
        facts.note_decision(decision)
        if not facts.ticket:  # A user's own task has crossed a real network.
            facts.spared_s += self._radio.spared_s(facts.device, decision, facts.size_kb)
        facts.regret, facts.p_best, facts.p_random, truths = verdict or (None, 0.0, 0.0, b"")
        if self.record:
            # Regret is scored in full precision; what only explains a decision is kept at half the size.
            small = np.frombuffer(decision.features + decision.scores, FLOAT).astype(_HALF).tobytes()
            cut = len(decision.features) // 2
            extras = json.dumps(decision.extras) if decision.extras else None
            why = " ".join(decision.nodes), small[:cut], small[cut:], truths
            chosen = decision.cores, extras, decision.link_mbps, decision.by_radio
            self._row("offers", seq, *_OFFER_COLUMNS(decision), facts.regret, *why, *chosen)

    def _upload(self, seq: int, upload: Upload) -> None:
        if facts := self.open.get(upload.task):
            facts.note_upload(upload)
            self._radio.add(facts.device, upload)
        if self.record:
            self._row("uploads", seq, *_UPLOAD_COLUMNS(upload))

    def _withdrawal(self, seq: int, withdrawal: Withdrawal) -> None:
        if facts := self.open.get(withdrawal.task):
            facts.note_withdrawal(withdrawal)
        if self._is_counted(withdrawal.task):
            counts = self.about["withdrawn"]
            counts[withdrawal.reason] = counts.get(withdrawal.reason, 0) + 1
        self._row("withdrawals", seq, withdrawal.time_s, withdrawal.task, withdrawal.attempt, withdrawal.reason)

    def _late_energy(self, seq: int, spent: LateEnergy) -> None:
        for sums in self._sums_for(spent.task, spent.device, spent.time_s):
            sums.add_energy(spent)
        self._row("late_energies", seq, spent.time_s, spent.task, spent.energy_j, spent.device_energy_j)

    def _outcome(self, seq: int, outcome: TaskEnd) -> None:
        facts = self.open.pop(outcome.task, None) or TaskFacts()
        parts = facts.note_outcome(outcome)
        self._warning_data.note_outcome(facts.node, outcome)
        for sums in self._sums_for(outcome.task, facts.device, outcome.time_s):
            sums.add(facts, outcome, parts)
        if self.record:
            energies_j = outcome.energy_j, outcome.device_energy_j
            self._row("outcomes", seq, *_OUTCOME_COLUMNS(outcome), *energies_j, outcome.cause or None, *parts)
        if facts.ticket:
            answer = {key: getattr(outcome, key) for key in ("task", "outcome", "reason", "latency_s", "energy_j")}
            answer |= {"node": facts.node or None, "happy": facts.happy, "on_time": facts.is_on_time(outcome.latency_s)}
            self._row("tickets", facts.ticket, json.dumps(answer), outcome.payload)
        if self.on_end:
            self.on_end(outcome, facts)
