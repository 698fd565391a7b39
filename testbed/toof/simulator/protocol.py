"""The protocol engine: the live testbed's own cores, joined in memory, in lockstep."""

import math
import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from importlib.metadata import version
from typing import Any

from toof.simulator.engine import Hooks, Overview
from toof_helper.model.server import Server
from toof_helper.protocol.core import HelperCore
from toof_helper.protocol.device_queues import DeviceQueues, report_of
from toof_helper.protocol.lockstep import Stepper
from toof_monitor.record.figures import Figures
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.rows import CompleteRows
from toof_monitor.record.tables import Record
from toof_shared.protocol.entries import Entry, Start
from toof_shared.protocol.messages import HelperMessage, Report
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.ledger import Ledger
from toof_task.model.question import Question
from toof_task.protocol.core import TaskCore
from toof_task.protocol.rounds import Round, Rounds
from toof_task.protocol.state import Change, RunState

_APPLY_EVERY = 256  # Entries.
_COMMIT_EVERY = 20_000


class ProtocolEngine:
    """An `Engine` that plays every message, and passes the journal to a recorder as a monitor would."""

    def __init__(self, scenario: Scenario, policies: DevicePolicies, run_id: str) -> None:
        self.hooks = Hooks()
        self.record: Record | None = None  # Set it before the first question.
        self.helpers = {
            name: HelperCore(scenario, name, run=run_id, boot="sim", lockstep=True) for name in scenario.helper_names()
        }
        self.queues = DeviceQueues(scenario, run=run_id, boot="sim", lockstep=True)
        self.core = TaskCore(scenario, run_id, Ledger(scenario, policies), self.queues)
        self.core.log(Start.of(scenario, version=version("toof"), started_at=time.time()))
        self.core.change(Change.BEGIN, 0.0)
        self._steppers = {name: Stepper(helper) for name, helper in self.helpers.items()}
        self._rounds = Rounds(self.core, self._steppers)
        self._reports: list[Report] = []
        self._truths: dict[tuple[str, str], list[float]] = {}

    @property
    def figures(self) -> Figures:
        return self._recorder.figures

    @property
    def slot_questions(self) -> Sequence[Question[Any]]:
        return self.core.slot_questions

    @property
    def has_arrivals(self) -> bool:
        return not self.core.arrivals.is_exhausted

    def question(self, until_s: float = math.inf) -> Question[Any] | None:
        recorder = self._recorder
        question = self._next_question(until_s)
        if question is None or self.hooks.on_bit or self._has_a_batch():
            self._feed(recorder)
        if self.core.state is RunState.ENDED:
            recorder.commit()
            if recorder.complete_rows:
                recorder.complete_rows.release(ended_before_s=math.inf)
        return question

    def answer(self, question: Question[Any], row: int | None = None) -> None:
        if next_round := self._rounds.answer(question, row):
            self._play(next_round)

    def summary(self) -> dict[str, Any]:
        self._feed(self._recorder)
        return self._recorder.summary()

    def overview(self) -> Overview:
        core = self.core
        return Overview(core.now, core.helpers.online, [core.devices[name] for name in core.present()])

    def server_of(self, device: str, node: str) -> Server:
        return self.queues.server_of(device) if node == LOCAL else self.helpers[node].server

    def play(self) -> Iterator[list[Entry] | Report]:
        """Runs to the end with no recorder. Yields what a monitor would receive: reports, and batches of entries."""
        while question := self._next_question():
            self.answer(question)
            if self._has_a_batch():
                yield from self._take_updates()
        yield from self._take_updates()

    @cached_property
    def _recorder(self) -> Recorder:
        """Made on first use, when the record and the hooks have been set."""
        if self.record is None:
            self.core.explainer = None
        recorder = Recorder(self.core.run, self.record, lambda *key: self._truths.get(key))
        recorder.on_bit, recorder.on_end = self.hooks.on_bit, self.hooks.on_end
        if self.hooks.on_row:
            recorder.complete_rows = CompleteRows(self.hooks.on_row)
        return recorder

    def _next_question(self, until_s: float = math.inf) -> Question[Any] | None:
        while isinstance(event := self._rounds.next(until_s), Round):
            self._play(event)
        return event

    def _play(self, next_round: Round) -> None:
        time_s, offers = next_round.time_s, next_round.offers
        messages: list[HelperMessage] = []
        for node in next_round.nodes:
            stepper = self._steppers[node]
            messages += stepper.play(time_s, offers and [offer for offer in offers if offer.node == node])
            if stepper.core.needs_report:
                self._reports.append(stepper.core.report())
        self._rounds.receive(messages)
        if self.queues.needs_report:
            self._reports.append(report_of(self.queues, time_s))

    def _has_a_batch(self) -> bool:
        return bool(self._reports) or len(self.core.entries) >= _APPLY_EVERY

    def _take_updates(self) -> list[list[Entry] | Report]:
        updates: list[list[Entry] | Report] = [*self._reports, self.core.entries]
        self._reports, self.core.entries = [], []
        return updates

    def _feed(self, recorder: Recorder) -> None:
        for update in self._take_updates():
            if isinstance(update, Report):
                self._truths.update({(update.node, model): weights for model, weights in update.models.items()})
                recorder.note_injections(update)
            else:
                recorder.apply(update)
        if self.record:
            self.record.flush()
        if recorder.next - recorder.stored >= _COMMIT_EVERY:
            recorder.commit()
