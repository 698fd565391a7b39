"""Turns a run's journal entries into its record and its figures. Live runs and simulations both end up here."""

import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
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
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings.run import RunFacts, run_warnings

_FLOAT32 = np.dtype("<f4")
# The fields of an entry that its table holds as they are, under the same names.
_OFFER_FIELDS = ["task", "attempt", "node", "boot", "policy", "queue_length", "cpu_ghz", "cqi", "stale_s", "cores"]
_OFFER_FIELDS += ["link_mbps", "by_radio"]
_OUTCOME_FIELDS = ["task", "attempt", "outcome", "reason", "latency_s", "queued_s", "started_s", "finished_s"]
_OUTCOME_FIELDS += ["energy_j", "device_energy_j"]


class Recorder:
    """`next` is the number of the next entry to apply. The entries before `stored` are on disk."""

    def __init__(self, run: str, record: Record | None, truth: Truth) -> None:
        """With no record it only keeps the figures."""
        self.run, self.record = run, record
        self.next = self.stored = 1
        self.history = History()
        self.open: dict[int, TaskFacts] = {}
        self.about: dict[str, Any] = {}  # The summary's fields that are not sums.
        self.on_end: Callable[[TaskEnd, TaskFacts], None] | None = None
        self.scenario: RecordedScenario | None = None  # Known from the journal's first entry on.
        self.stays: Mapping[str, Sequence[float]] = {}  # As the journal's first entry has them.
        self.by_group = ByGroup(None)
        self._radio = RadioUse()
        self._warning_data = WarningData()
        self._after_warmup: Sums | None = None  # Only with a warm-up. The history has every task.
        self._truth = truth
        self._used: dict[tuple[str, str], list[float]] = {}
        self.referee = Referee(self.weights)
        if record:
            self._resume(record)

    def weights(self, node: str, model: str) -> list[float] | None:
        """A node's true weights, which are recorded the first time they are used."""
        if (node, model) not in self._used and (weights := self._truth(node, model)):
            self._used[node, model] = weights
            self._row("models", node=node, model=model, weights=json.dumps(weights))
        return self._used.get((node, model))

    def apply(self, entries: Sequence[Entry]) -> None:
        """Takes the journal's next entries."""
        verdicts = iter(self.referee.judge([entry for entry in entries if type(entry) is Decision]))
        for entry in entries:
            if type(entry) is Arrival:
                self._arrival(entry)
            elif type(entry) is Decision:
                self._decision(entry, next(verdicts))
            elif type(entry) is LearnedBit:
                if facts := self.open.get(entry.task):
                    facts.happy = entry.happy
                self._entry_row("bits", entry, "task", "attempt", "happy", "wait_s")
            elif type(entry) is TaskEnd:
                self._outcome(entry)
            elif type(entry) is Withdrawal:
                self._withdrawal(entry)
            elif type(entry) is Upload:
                self._upload(entry)
            elif type(entry) is LateEnergy:
                self._late_energy(entry)
            elif type(entry) is Tally:
                self._warning_data.add(entry)
                self._entry_row("notes", entry, what="tally", value=json.dumps(entry.nodes), device=None)
            elif type(entry) is Note:
                self._note(entry)
            elif type(entry) is Start:
                self._start(entry)
            self.next += 1
        if entries:
            self.about["span_s"] = entries[-1].time_s
        if self.scenario:
            count_clipped(entries, self.scenario.features, self.about.setdefault("clipped", {}))

    def note_injections(self, report: Report) -> None:
        """Records the injections of one node."""
        for applied in report.injections:
            changes = json.dumps(applied.injection.changes())
            for node in applied.devices or [report.node]:
                self._row(
                    "injections",
                    node=node,
                    id=applied.id,
                    start_s=applied.start_s,
                    end_s=applied.end_s,
                    changes=changes,
                )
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
        clipped = summary.pop("clipped", {})
        summary["warnings"] = {}
        if self.scenario:
            data = self._warning_data
            facts = RunFacts(
                scenario=self.scenario,
                summary=summary,
                arrived=total.outcomes.total() + len(self.open),
                clipped=clipped,
                stays=self.stays,
                tallies=data.tallies,
                failing=data.failing,
                errors=data.errors,
                open_tasks=data.under_way,
                generated=data.arrivals,
            )
            summary["warnings"] = run_warnings(facts)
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
                    if self.next > 1:
                        self.scenario = RecordedScenario.model_validate(read_meta(record.db, "scenario"))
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

    def _row(self, table: str, **columns: Any) -> None:
        if self.record:
            self.record.add(table, columns)

    def _entry_row(self, table: str, entry: Entry, *same: str, **others: Any) -> None:
        """Adds the row of the entry that is being applied. `same` names the fields that are copied to columns."""
        if self.record:
            fields = {name: getattr(entry, name) for name in same}
            self.record.add(table, {"seq": self.next, "time_s": entry.time_s, **fields, **others})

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
        has_radio = self.scenario and self.scenario.has_radio
        return self._radio.busy(devices, self.about["span_s"], self.stays) if has_radio else None

    def _start(self, start: Start) -> None:
        scenario = self.scenario = RecordedScenario.model_validate(start.scenario)
        self.by_group, self.stays = ByGroup(scenario), start.stays
        self.about = {
            "scenario": scenario.name,
            "seed": scenario.seed,
            "policy": self.by_group.run_policy(),
            "clock": scenario.clock,
            "reproducible": scenario.clock == "lockstep" and self.about.get("reproducible", True),
            "ended": None,
            "withdrawn": {},
        }
        if scenario.warmup_s:
            self.about["warmup_tasks"] = 0
            self._radio, self._after_warmup = RadioUse(since_s=scenario.warmup_s), Sums()
        self._entry_row("notes", start, what="started", value="", device=None)
        if self.record:
            meta = {"run": self.run, "seed": scenario.seed, "scenario": start.scenario}
            meta |= {"stays": start.stays} if start.stays else {}
            for key, value in (meta | {"version": start.version, "started_at": start.started_at}).items():
                self.record.put(key, value)

    def _note(self, note: Note) -> None:
        self._entry_row("notes", note, "what", "value", "device")
        if note.what == "policy":
            self.by_group.switch(note)
            self.about["policy"] = self.by_group.run_policy()
        elif note.what == "unreproducible":
            self.about["reproducible"] = False
        elif note.what == "failing":
            self._warning_data.failing[note.value.partition(" ")[0]] = note.value
        elif note.what in ("ended", "restarted"):
            self.about["ended"] = note.value or None

    def _arrival(self, arrival: Arrival) -> None:
        now, task = arrival.time_s, arrival.task
        self.open[task] = TaskFacts(
            ticket=arrival.ticket,
            deadline_s=arrival.deadline_s,
            arrival_s=now,
            size_kb=arrival.size_kb,
            waiting_since_s=now,
            device=arrival.device,
        )
        if self.scenario and now + rounding_s(now) < self.scenario.warmup_s:
            self.about["warmup_tasks"] = task
        elif not arrival.ticket:  # Submitted tasks often come as one batch, and then are meant to pile up.
            self._warning_data.note_arrival(len(self.open))
        self._entry_row("arrivals", arrival, "task", "size_kb", "complexity", "deadline_s", "device")
        if arrival.ticket:
            self._row(
                "tickets", ticket=arrival.ticket, answer=json.dumps({"task": task, "outcome": "pending"}), payload=b""
            )

    def _decision(self, decision: Decision, verdict: Verdict | None) -> None:
        facts = self.open.get(decision.task) or TaskFacts()
        facts.note_decision(decision)
        if not facts.ticket:  # A submitted task has crossed a real network.
            facts.spared_s += self._radio.spared_s(facts.device, decision, facts.size_kb)
        facts.regret, facts.p_best, facts.p_random, truths = verdict or (None, 0.0, 0.0, b"")
        if self.record:
            # Regret is scored in full precision; what only explains a decision is kept at half the size.
            self._entry_row(
                "offers",
                decision,
                *_OFFER_FIELDS,
                regret=facts.regret,
                nodes=" ".join(decision.nodes),
                features=np.frombuffer(decision.features, FLOAT).astype(_FLOAT32).tobytes(),
                scores=np.frombuffer(decision.scores, FLOAT).astype(_FLOAT32).tobytes(),
                truths=truths,
                extras=json.dumps(decision.extras) if decision.extras else None,
            )

    def _upload(self, upload: Upload) -> None:
        if facts := self.open.get(upload.task):
            facts.note_upload(upload)
            self._radio.add(facts.device, upload)
        self._entry_row("uploads", upload, "task", "attempt", "started_s", "ended_s", "energy_j", "sent")

    def _withdrawal(self, withdrawal: Withdrawal) -> None:
        if facts := self.open.get(withdrawal.task):
            facts.note_withdrawal(withdrawal)
        if self._is_counted(withdrawal.task):
            counts = self.about["withdrawn"]
            counts[withdrawal.reason] = counts.get(withdrawal.reason, 0) + 1
        self._entry_row("withdrawals", withdrawal, "task", "attempt", "reason")

    def _late_energy(self, spent: LateEnergy) -> None:
        for sums in self._sums_for(spent.task, spent.device, spent.time_s):
            sums.add_energy(spent)
        self._entry_row("late_energies", spent, "task", "energy_j", "device_energy_j")

    def _outcome(self, outcome: TaskEnd) -> None:
        facts = self.open.pop(outcome.task, None) or TaskFacts()
        parts = facts.note_outcome(outcome)
        self._warning_data.note_outcome(facts.node, outcome)
        for sums in self._sums_for(outcome.task, facts.device, outcome.time_s):
            sums.add(facts, outcome, parts)
        if self.record:
            self._entry_row("outcomes", outcome, *_OUTCOME_FIELDS, cause=outcome.cause or None, **parts._asdict())
        if facts.ticket:
            answer = {key: getattr(outcome, key) for key in ("task", "outcome", "reason", "latency_s", "energy_j")}
            answer |= {"node": facts.node or None, "happy": facts.happy, "on_time": facts.is_on_time(outcome.latency_s)}
            self._row("tickets", ticket=facts.ticket, answer=json.dumps(answer), payload=outcome.payload)
        if self.on_end:
            self.on_end(outcome, facts)
