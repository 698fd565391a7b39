"""The direct engine's figures. Decisions are scored, and rows are summed, in batches."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from toof.simulator.direct.node import Node
from toof.simulator.direct.task import Task
from toof.simulator.engine import Hooks
from toof_monitor.record.figures import Figures
from toof_monitor.record.referee import score
from toof_monitor.record.warning_data import count_clipped
from toof_shared.model.channel import transfer_s
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import BACKGROUND_COUNTS, Tallied
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.ledger import COMPLETE
from toof_task.model.question import Question

_BATCH = 128  # Tasks.


class Accounts:
    """Passes on to `Figures` what a monitor would learn from the journal."""

    def __init__(self, scenario: Scenario, nodes: Sequence[Node], hooks: Hooks) -> None:
        self.figures = Figures()
        self.figures.start(RecordedScenario.model_validate(scenario.resolved()), stays={}, engine="direct")
        self._scenario, self._nodes, self._hooks = scenario, nodes, hooks
        self._has_radio = scenario.has_radio
        self._arrived: list[TaskRow] = []
        self._decided: list[tuple[TaskRow, bytes, bytes, int]] = []  # The candidates' features, weights, and the row.
        self._ended: list[TaskRow] = []
        # The background tasks are counted from the first arrival after the warm-up. These are those counted so far.
        self._counted: dict[str, Counter[Tallied]] | None = None if scenario.warmup_s else {}

    def note_arrival(self, row: TaskRow, open_tasks: int) -> None:
        if len(self._arrived) >= _BATCH:
            self._catch_up()
        self._arrived.append(row)
        self.figures.note_arrival(row, open_tasks)
        if self._counted is None and row.time_s >= self._scenario.warmup_s:
            self._counted = self._background_counts(row.time_s)

    def note_decision(self, task: Task, question: Question[Node], chosen: int) -> None:
        row, nodes = task.row, question.candidates.members
        if row.offers:
            self._score()  # While the row still has the readings of its last decision.
        task.note_decision(nodes[chosen].status, question.time_s)
        self._decided.append((row, question.table, b"".join([node.status.weights for node in nodes]), chosen))
        if not self._has_radio and row.link_mbps is not None:
            upload_s = transfer_s(row.size_kb, row.link_mbps)
            row.spared_s += self.figures.radio.spared_s(row.device, question.time_s, upload_s)

    def note_withdrawal(self, task: int, why: str) -> None:
        self.figures.note_withdrawal(task, why)

    def note_end(self, task: Task, now: float) -> None:
        row = task.row
        if task.download_s and not self._has_radio:
            row.spared_s += self.figures.radio.spared_download_s(row.device, now, task.download_s)
        self.figures.note_end(row, now)
        self._ended.append(row)
        if self._hooks.on_end:
            self._hooks.on_end(row, now)

    def close(self) -> None:
        self.figures.about["ended"] = COMPLETE
        self._catch_up()

    def summary(self, now: float, open_tasks: int) -> dict[str, Any]:
        self._catch_up()
        self.figures.about["span_s"] = now
        if self._counted is not None:
            before, self._counted = self._counted, self._background_counts(now)
            since = {name: counts - before.get(name, Counter()) for name, counts in self._counted.items()}
            self.figures.warning_data.add(since)
        return self.figures.summary(open_tasks)

    def _catch_up(self) -> None:
        self._score()
        ended, self._ended = self._ended, []
        self.figures.add(ended)
        if self._hooks.on_row:
            for row in ended:
                self._hooks.on_row(row)

    def _score(self) -> None:
        arrived, decided, self._arrived, self._decided = self._arrived, self._decided, [], []
        if not self._scenario.has_bits:
            return
        firsts = [row for row, _, _, _ in decided if row.offers == 1]
        count_clipped(arrived, firsts, self._scenario.features, self.figures.about.setdefault("clipped", {}))
        known = []
        for decision in decided:
            row, features, weights, _ = decision
            row.regret = row.p_best = row.p_random = None
            if len(weights) == len(features):  # Otherwise some candidate has no true weights.
                known.append(decision)
        if known:
            rows, tables, truths, chosen = zip(*known, strict=True)
            scores = score(tables, truths, chosen, width=len(self._scenario.features.use))
            for row, regret, p_best, p_random in zip(rows, scores.regret, scores.p_best, scores.p_random, strict=True):
                row.regret, row.p_best, row.p_random = regret, p_best, p_random

    def _background_counts(self, now: float) -> dict[str, Counter[Tallied]]:
        """All the devices' queues count as one node, `local`."""
        counts: defaultdict[str, Counter[Tallied]] = defaultdict(Counter)
        for node in self._nodes:
            node.server.advance(now)
            if own := node.server.queue.background_counts:
                counts[node.name].update(dict(zip(BACKGROUND_COUNTS, own, strict=True)))
        return counts
