"""Turns a run's journal entries into its record and its figures. Live runs and simulations both end up here."""

import json
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from toof_monitor.record.figures import Figures
from toof_monitor.record.histograms import Histograms
from toof_monitor.record.history import History, by_second
from toof_monitor.record.referee import Referee, Truth, Verdict
from toof_monitor.record.rows import CompleteRows, RowBuilder
from toof_monitor.record.tables import Record, read_meta
from toof_monitor.record.warning_data import count_clipped
from toof_shared.files import store
from toof_shared.model.arrays import FLOAT
from toof_shared.model.channel import transfer_s
from toof_shared.model.latency import PARTS
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import (
    Arrival,
    Decision,
    Entry,
    LateEnergy,
    LearnedBit,
    NodeChange,
    NodeSample,
    Note,
    Start,
    Tally,
    TaskEnd,
    Upload,
    Withdrawal,
)
from toof_shared.protocol.messages import Report
from toof_shared.scenario.recorded import RecordedScenario

_FLOAT32 = np.dtype("<f4")
# The fields of an entry that its table holds as they are, under the same names.
_OFFER_FIELDS = ["task", "attempt", "node", "boot", "policy", "queue_length", "cpu_ghz", "cqi", "stale_s", "cores"]
_OFFER_FIELDS += ["link_mbps", "by_radio", "readings", "aim", "in_ms"]
_OUTCOME_FIELDS = ["task", "attempt", "outcome", "reason", "latency_s", "queued_s", "started_s", "finished_s"]
_OUTCOME_FIELDS += ["energy_j", "device_energy_j", "result_kb", "by_handler"]
_ANSWER_FIELDS = ["task", "outcome", "reason", "latency_s", "energy_j", "node", "happy", "on_time"]  # To a submitter.


class Recorder:
    """`next` is the number of the next entry to apply. The entries before `stored` are on disk."""

    def __init__(self, run: str, record: Record | None, truth: Truth) -> None:
        """With no record it only keeps the figures."""
        self.run, self.record = run, record
        self.next = self.stored = 1
        self.history, self.histograms = History(), Histograms()  # Only with a record.
        self.open: dict[int, RowBuilder] = {}
        self.figures = Figures()
        self.on_bit: Callable[[TaskRow], None] | None = None  # It gets the row that has just got a bit.
        self.on_end: Callable[[TaskRow, float], None] | None = None  # It gets each row, and the time of its end.
        self.complete_rows: CompleteRows | None = None
        self._truth = truth
        self._used: dict[tuple[str, str], list[float]] = {}
        self.referee = Referee(self.weights)
        if record:
            self.resume(record.db, record.path)

    @property
    def scenario(self) -> RecordedScenario | None:
        """Known from the journal's first entry on."""
        return self.figures.scenario

    def weights(self, node: str, model: str) -> list[float] | None:
        """A node's true weights, which are recorded the first time they are used."""
        if (node, model) not in self._used and (weights := self._truth(node, model)):
            self._used[node, model] = weights
            self._row("models", node=node, model=model, weights=json.dumps(weights))
        return self._used.get((node, model))

    def apply(self, entries: Sequence[Entry]) -> None:
        """Takes the journal's next entries."""
        decisions = [entry for entry in entries if type(entry) is Decision]
        verdicts = iter(self.referee.judge(decisions))
        for entry in entries:
            if type(entry) is Arrival:
                self._arrival(entry)
            elif type(entry) is Decision:
                self._decision(entry, next(verdicts))
            elif type(entry) is LearnedBit:
                self._bit(entry)
            elif type(entry) is TaskEnd:
                self._outcome(entry)
            elif type(entry) is Withdrawal:
                self._withdrawal(entry)
            elif type(entry) is Upload:
                self._upload(entry)
            elif type(entry) is LateEnergy:
                self._late_energy(entry)
            elif type(entry) is Tally:
                self.figures.warning_data.add(entry.nodes)
                self._entry_row("notes", entry, what="tally", value=json.dumps(entry.nodes), device=None)
            elif type(entry) is NodeChange:
                self._entry_row("node_changes", entry, "node", "state")
            elif type(entry) is NodeSample:
                self._entry_row("node_samples", entry, nodes=_compact(entry.nodes))
            elif type(entry) is Note:
                self._note(entry)
            elif type(entry) is Start:
                self._start(entry)
            self.next += 1
        self._add_ended()
        about, scenario = self.figures.about, self.scenario
        if entries:
            about["span_s"] = entries[-1].time_s
        if scenario and scenario.has_bits:
            arrivals = [entry for entry in entries if type(entry) is Arrival]
            firsts = [decision for decision in decisions if decision.attempt == 1]
            count_clipped(arrivals, firsts, scenario.features, about.setdefault("clipped", {}))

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
                self.figures.about["reproducible"] = False

    def summary(self) -> dict[str, Any]:
        """The run so far, without the tasks of its warm-up."""
        return self.figures.summary(len(self.open))

    def commit(self) -> None:
        """Rows and figures go in one transaction, so a crash leaves the two in step."""
        if self.record:
            pending = {task: asdict(builder) for task, builder in self.open.items()}
            progress = {"next": self.next, "open": pending, "histograms": vars(self.histograms)} | self.figures.dump()
            self.record.put("progress", progress)
            self.record.put("history", self.history.dump())
            self.record.put("summary", self.summary())
            self.record.commit()
        self.stored = self.next

    def resume(self, db: sqlite3.Connection, path: Path | None) -> None:
        """Takes the figures that this record last saved."""
        with store.guarded(path):
            try:
                if progress := read_meta(db, "progress"):
                    self.next = self.stored = progress["next"]
                    self.open = {int(task): RowBuilder.load(int(task), each) for task, each in progress["open"].items()}
                    self.histograms = Histograms(**progress.get("histograms", {}))
                    self.history = History.load(read_meta(db, "history"))
                    # An injection may be recorded before the first entry, which brings the scenario.
                    scenario = RecordedScenario.model_validate(read_meta(db, "scenario")) if self.next > 1 else None
                    self.figures.load(progress, scenario, read_meta(db, "stays") or {}, self.history.total())
                self._used = {(n, m): json.loads(w) for n, m, w in db.execute("SELECT * FROM models")}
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

    def _builder(self, task: int) -> RowBuilder:
        """A damaged journal may name a task that never arrived. Its entries are still recorded, for the audit."""
        return self.open.get(task) or RowBuilder(TaskRow(task=task, time_s=0.0), has_parts=False)

    def _add_ended(self) -> None:
        ended = self.figures.catch_up()
        if self.record:
            for second, rows in by_second(ended):
                self.history.at(second).add(*rows)
                self.figures.by_group.add_recent(rows, second)

    def _start(self, start: Start) -> None:
        scenario = RecordedScenario.model_validate(start.scenario)
        self.figures.start(scenario, start.stays, engine="protocol")
        self._entry_row("notes", start, what="started", value="", device=None)
        if self.record:
            meta = {"run": self.run, "seed": scenario.seed, "scenario": start.scenario}
            meta |= {"stays": start.stays} if start.stays else {}
            for key, value in (meta | {"version": start.version, "started_at": start.started_at}).items():
                self.record.put(key, value)

    def _note(self, note: Note) -> None:
        self._entry_row("notes", note, "what", "value", "device")
        if note.what == "policy":
            self.figures.by_group.switch(note)
            self.figures.about["policy"] = self.figures.by_group.run_policy()
        elif note.what == "unreproducible":
            self.figures.about["reproducible"] = False
        elif note.what == "failing":
            self.figures.warning_data.failing[note.value.partition(" ")[0]] = note.value
        elif note.what in ("ended", "restarted"):
            self.figures.about["ended"] = note.value or None

    def _arrival(self, arrival: Arrival) -> None:
        task = arrival.task
        builder = self.open[task] = RowBuilder.begin(arrival)
        self.figures.note_arrival(builder.row, len(self.open))
        if self.record:
            self._entry_row("arrivals", arrival, "task", "size_kb", "complexity", "deadline_s", "device")
        if arrival.ticket:
            self._row(
                "tickets", ticket=arrival.ticket, answer=json.dumps({"task": task, "outcome": "pending"}), payload=b""
            )

    def _decision(self, decision: Decision, verdict: Verdict | None) -> None:
        builder = self._builder(decision.task)
        builder.note_decision(decision)
        row = builder.row
        # A submitted task has crossed a real network.
        if not (row.ticket or decision.by_radio or decision.link_mbps is None):
            upload_s = transfer_s(row.size_kb, decision.link_mbps)
            row.spared_s += self.figures.radio.spared_s(row.device, decision.time_s, upload_s)
        if self.scenario and not self.scenario.has_bits:  # A helper of one's own may still have weights.
            verdict = None
        row.regret, row.p_best, row.p_random, truths = verdict or (None, None, None, b"")
        if self.record:
            # Regret is scored in full precision; what only explains a decision is kept at half the size.
            self._entry_row(
                "offers",
                decision,
                *_OFFER_FIELDS,
                regret=row.regret,
                nodes=" ".join(decision.nodes),
                features=np.frombuffer(decision.features, FLOAT).astype(_FLOAT32).tobytes(),
                scores=np.frombuffer(decision.scores, FLOAT).astype(_FLOAT32).tobytes(),
                truths=truths,
                extras=json.dumps(decision.extras) if decision.extras else None,
                left_out=_compact(decision.left_out) if decision.left_out else None,
            )

    def _bit(self, bit: LearnedBit) -> None:
        row = self._builder(bit.task).row
        row.happy = bit.happy
        if self.on_bit and bit.happy is not None:
            self.on_bit(row)
        if self.record:
            self._entry_row("bits", bit, "task", "attempt", "happy", "wait_s")

    def _upload(self, upload: Upload) -> None:
        if builder := self.open.get(upload.task):
            builder.note_upload(upload)
            self.figures.note_upload(builder.row.device, upload.started_s, upload.ended_s)
        self._entry_row("uploads", upload, "task", "attempt", "started_s", "ended_s", "energy_j", "sent")

    def _withdrawal(self, withdrawal: Withdrawal) -> None:
        self._builder(withdrawal.task).note_withdrawal(withdrawal)
        self.figures.note_withdrawal(withdrawal.task, withdrawal.reason)
        self._entry_row("withdrawals", withdrawal, "task", "attempt", "reason")

    def _late_energy(self, spent: LateEnergy) -> None:
        self._add_ended()
        self.figures.add_late_energy(spent)
        if self.record:
            self.history.at(spent.time_s).add_late_energy(spent)
        if self.complete_rows:
            self.complete_rows.add_late_energy(spent)
        self._entry_row("late_energies", spent, "task", "energy_j", "device_energy_j")

    def _outcome(self, outcome: TaskEnd) -> None:
        row = self._builder(outcome.task).finish(outcome)
        self.open.pop(outcome.task, None)
        row.timeout_s = self.scenario.timeout_s if self.scenario else 0.0
        if outcome.modelled_download_s and self.scenario and not self.scenario.has_radio:
            row.spared_s += self.figures.radio.spared_download_s(
                row.device, outcome.time_s, outcome.modelled_download_s
            )
        self.figures.note_end(row, outcome.time_s)
        if self.record:
            self.histograms.add(row)
            parts = {part: getattr(row, part) for part in PARTS}
            real_s = outcome.upload_s + outcome.download_s
            self._entry_row("outcomes", outcome, *_OUTCOME_FIELDS, cause=row.cause, real_transfers_s=real_s, **parts)
        if row.ticket:
            answer = {key: getattr(row, key) for key in _ANSWER_FIELDS}
            self._row("tickets", ticket=row.ticket, answer=json.dumps(answer), payload=outcome.payload)
        if self.on_end:
            self.on_end(row, outcome.time_s)
        if self.complete_rows:
            self.complete_rows.add(row, outcome.time_s)


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))
