"""Turns a run's journal entries into its record and its figures. Live runs and simulations both end up here."""

import json
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from toof_monitor.record.by_group import ByGroup
from toof_monitor.record.histograms import Histograms
from toof_monitor.record.history import History
from toof_monitor.record.radio_use import RadioUse
from toof_monitor.record.rates import Rates
from toof_monitor.record.referee import Referee, Truth, Verdict
from toof_monitor.record.rows import CompleteRows, RowBuilder
from toof_monitor.record.sums import DeviceSums, Sums
from toof_monitor.record.tables import Record, read_meta
from toof_monitor.record.warning_data import WarningData, count_clipped
from toof_shared.files import store
from toof_shared.model.arrays import FLOAT
from toof_shared.model.latency import PARTS, rounding_s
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
from toof_shared.warnings.run import run_warnings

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
        self.history = History()
        self.histograms = Histograms()  # Only with a record.
        self.open: dict[int, RowBuilder] = {}
        self.about: dict[str, Any] = {}  # The summary's fields that are not sums.
        self.on_end: Callable[[TaskRow, float], None] | None = None  # It gets each row, and the time of its end.
        self.complete_rows: CompleteRows | None = None
        self.scenario: RecordedScenario | None = None  # Known from the journal's first entry on.
        self.stays: Mapping[str, Sequence[float]] = {}  # As the journal's first entry has them.
        self.by_group = ByGroup(None)
        self._radio = RadioUse()
        self._by_device = DeviceSums()
        self._rates = Rates()
        self._warning_data = WarningData()
        self._after_warmup: Sums | None = None  # Only with a warm-up. The history has every task.
        self._truth = truth
        self._used: dict[tuple[str, str], list[float]] = {}
        self.referee = Referee(self.weights)
        if record:
            self.resume(record.db, record.path)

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
                self._builder(entry.task).row.happy = entry.happy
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
            elif type(entry) is NodeChange:
                self._entry_row("node_changes", entry, "node", "state")
            elif type(entry) is NodeSample:
                self._entry_row("node_samples", entry, nodes=_compact(entry.nodes))
            elif type(entry) is Note:
                self._note(entry)
            elif type(entry) is Start:
                self._start(entry)
            self.next += 1
        if entries:
            self.about["span_s"] = entries[-1].time_s
        if self.scenario and self.scenario.has_bits:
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

    def counted(self) -> Sums:
        """The sums of the tasks that have ended, without those of the warm-up."""
        return self._after_warmup or self.history.total()

    def summary(self) -> dict[str, Any]:
        """The run so far, without the tasks of its warm-up."""
        sums = self.counted()
        summary = dict(self.about)
        clipped = summary.pop("clipped", {})
        first_s, last_s = summary.pop("arrivals_s", None) or (0.0, 0.0)
        arrivals_s = last_s - first_s
        groups = self.by_group.groups
        summary |= sums.summary() | self._of_devices(groups.devices, arrivals_s)
        summary |= {"pending": len(self.open), "own_lost_rate": self._warning_data.own_lost_rate()}
        summary["devices"] = {
            group: figures | self._of_devices(groups.members[group], arrivals_s)
            for group, figures in self.by_group.summary(sums).items()
        }
        summary["shows_energy"] = bool(self.scenario and self.scenario.sets_energy)
        summary["has_bits"] = not self.scenario or self.scenario.has_bits
        summary["warnings"] = {}
        if self.scenario:
            arrived = self.history.total().outcomes.total() + len(self.open)
            facts = self._warning_data.facts(
                self.scenario, summary, arrived=arrived, arrivals_s=arrivals_s, clipped=clipped, stays=self.stays
            )
            summary["warnings"] = run_warnings(facts)
        return summary

    def commit(self) -> None:
        """Rows and figures go in one transaction, so a crash leaves the two in step."""
        if self.record:
            pending = {task: asdict(builder) for task, builder in self.open.items()}
            progress = {"next": self.next, "about": self.about, "open": pending, "radio": asdict(self._radio)}
            progress["signs"] = self._warning_data.dump()
            progress["by_device"] = self._by_device.by_measure
            progress["rates"] = self._rates.dump()
            progress["histograms"] = vars(self.histograms)
            progress["groups"] = self.by_group.dump()
            if self._after_warmup:
                progress["after_warmup"] = self._after_warmup.dump()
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
                    self.about = progress["about"]
                    # An injection may be recorded before the first entry, which brings the scenario.
                    if self.next > 1:
                        self.scenario = RecordedScenario.model_validate(read_meta(db, "scenario"))
                    self.stays = read_meta(db, "stays") or {}
                    self.open = {int(task): RowBuilder.load(int(task), each) for task, each in progress["open"].items()}
                    self._by_device = DeviceSums(progress.get("by_device", {}))
                    self._rates = Rates(progress.get("rates", {}))
                    self.histograms = Histograms(**progress.get("histograms", {}))
                    self.history = History.load(read_meta(db, "history"))
                    self._radio = RadioUse.load(progress.get("radio", {}))
                    self.by_group = ByGroup(self.scenario, progress.get("groups"))
                    self._warning_data = WarningData.load(progress.get("signs", {}))
                    if "after_warmup" in progress:
                        self._after_warmup = Sums.load(progress["after_warmup"])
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

    def _is_counted(self, task: int) -> bool:
        """Tasks are numbered as they arrive, so those of the warm-up are the first."""
        return bool(task > self.about.get("warmup_tasks", 0))

    def _one_of_several_groups(self, device: str) -> str | None:
        return self.by_group.groups.group_of.get(device) if self.by_group.are_several else None

    def _sums_for(self, task: int, device: str, now: float) -> list[Sums]:
        found = [self.history.at(now)]
        if self._after_warmup and self._is_counted(task):
            found.append(self._after_warmup)
        if self.by_group.are_several:
            found += self.by_group.sums_for(device, now, is_counted=self._is_counted(task))
        return found

    def _of_devices(self, devices: list[str], arrivals_s: float) -> dict[str, float | None]:
        """The measures that need each device's own sums."""
        has_radio = self.scenario and self.scenario.has_radio
        radio_busy = self._radio.busy(devices, self.about["span_s"], self.stays) if has_radio else None
        return self._by_device.summary(devices) | self._rates.summary(devices, arrivals_s) | {"radio_busy": radio_busy}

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
            "arrivals_s": None,  # The time in which tasks arrived, after the warm-up: its start and its end.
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
        self.open[task] = RowBuilder.begin(arrival)
        self._radio.note_arrival(now)
        self._rates.note_arrival()
        warmup_s = self.scenario.warmup_s if self.scenario else 0.0
        if now + rounding_s(now) < warmup_s:
            self.about["warmup_tasks"] = task
        if "arrivals_s" in self.about:  # A record from before version 0.4.0 has missed the first arrival.
            first_s, _ = self.about["arrivals_s"] or (max(now, warmup_s), now)
            self.about["arrivals_s"] = first_s, max(first_s, now)
        group = self._one_of_several_groups(arrival.device)
        self._warning_data.note_arrival(arrival, group, is_counted=self._is_counted(task), open_tasks=len(self.open))
        self._entry_row("arrivals", arrival, "task", "size_kb", "complexity", "deadline_s", "device")
        if arrival.ticket:
            self._row(
                "tickets", ticket=arrival.ticket, answer=json.dumps({"task": task, "outcome": "pending"}), payload=b""
            )

    def _decision(self, decision: Decision, verdict: Verdict | None) -> None:
        builder = self._builder(decision.task)
        builder.note_decision(decision)
        row = builder.row
        if not row.ticket:  # A submitted task has crossed a real network.
            row.spared_s += self._radio.spared_s(row.device, decision, row.size_kb)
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

    def _upload(self, upload: Upload) -> None:
        if builder := self.open.get(upload.task):
            builder.note_upload(upload)
            self._radio.add(builder.row.device, upload)
        self._entry_row("uploads", upload, "task", "attempt", "started_s", "ended_s", "energy_j", "sent")

    def _withdrawal(self, withdrawal: Withdrawal) -> None:
        self._builder(withdrawal.task).note_withdrawal(withdrawal)
        if self._is_counted(withdrawal.task):
            counts = self.about["withdrawn"]
            counts[withdrawal.reason] = counts.get(withdrawal.reason, 0) + 1
        self._entry_row("withdrawals", withdrawal, "task", "attempt", "reason")

    def _late_energy(self, spent: LateEnergy) -> None:
        for sums in self._sums_for(spent.task, spent.device, spent.time_s):
            sums.add_late_energy(spent)
        if self.complete_rows:
            self.complete_rows.add_late_energy(spent)
        self._entry_row("late_energies", spent, "task", "energy_j", "device_energy_j")

    def _outcome(self, outcome: TaskEnd) -> None:
        row = self._builder(outcome.task).finish(outcome)
        self.open.pop(outcome.task, None)
        row.timeout_s = self.scenario.timeout_s if self.scenario else 0.0
        if outcome.modelled_download_s and self.scenario and not self.scenario.has_radio:
            row.spared_s += self._radio.spared_download_s(row.device, outcome)
        self._warning_data.note_end(row, self._one_of_several_groups(row.device))
        for sums in self._sums_for(row.task, row.device, outcome.time_s):
            sums.add(row)
        if self._is_counted(row.task):
            self._by_device.add(row)
        if self.scenario and outcome.time_s >= self.scenario.warmup_s:  # Even if it arrived in the warm-up.
            self._rates.add(row)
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
