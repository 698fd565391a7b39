"""Collects the direct engine's statistics. Decisions are scored, and rows are summed, in batches."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from toof.simulator.direct.node import Node
from toof.simulator.direct.task import Task
from toof.simulator.engine import Hooks
from toof_monitor.record.figures import Figures
from toof_monitor.record.referee import score
from toof_monitor.record.warning_data import count_clipped
from toof_shared.model.arrays import FLOAT
from toof_shared.model.channel import transfer_s
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import BACKGROUND_COUNTS, Tallied
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.ledger import COMPLETE
from toof_task.model.question import Question

_BATCH = 128  # Tasks.
_Decision = tuple[TaskRow, bytes, list[str], int]  # With the candidates' features and models, and the chosen row.


class Collector:
    """Passes on to `Figures` what a monitor would learn from the journal."""

    def __init__(self, scenario: Scenario, nodes: Sequence[Node], hooks: Hooks) -> None:
        self.figures = Figures()
        self.figures.start(RecordedScenario.model_validate(scenario.resolved()), stays={}, engine="direct")
        self._scenario, self._nodes, self._hooks = scenario, nodes, hooks
        self._has_radio = scenario.has_radio
        self._arrived: list[TaskRow] = []
        self._decided: list[_Decision] = []
        self._weights = {"": b""}  # By model.
        # The background tasks are counted from the first arrival after the warm-up. These are those counted so far.
        self._counted: dict[str, Counter[Tallied]] | None = None if scenario.warmup_s else {}

    def note_arrival(self, row: TaskRow, open_tasks: int) -> None:
        if len(self._arrived) >= _BATCH:
            self._catch_up()
        self._arrived.append(row)
        self.figures.note_arrival(row, open_tasks)
        if self._counted is None and row.time_s >= self._scenario.warmup_s:
            self._counted = self._background_counts(row.time_s)

    def note_decision(self, row: TaskRow, question: Question[Node], chosen: int) -> None:
        """Call it before the row gets the readings of the chosen node."""
        if row.offers:
            self._score()  # While the row still has those of its last decision.
        self._decided.append((row, question.table, question.candidates.models, chosen))
        if not self._has_radio and (mbps := question.candidates.members[chosen].status.link_mbps) is not None:
            row.spared_s += self.figures.radio.spared_s(row.device, question.time_s, transfer_s(row.size_kb, mbps))

    def note_weights(self, node: Node) -> None:
        """Call it whenever they may have changed."""
        if node.model:
            self._weights[node.model] = np.array(node.server.preferences.weights, FLOAT).tobytes()

    def note_end(self, task: Task, now: float) -> None:
        row = task.row
        if task.download_s and not self._has_radio:
            row.spared_s += self.figures.radio.spared_download_s(row.device, now, task.download_s)
        self.figures.note_end(row, now)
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
        ended = self.figures.catch_up()
        if self._hooks.on_row:
            for row, _ in ended:
                self._hooks.on_row(row)

    def _score(self) -> None:
        arrived, decided, self._arrived, self._decided = self._arrived, self._decided, [], []
        if not self._scenario.has_bits:
            return
        firsts = [row for row, _, _, _ in decided if row.offers == 1]
        count_clipped(arrived, firsts, self._scenario.features, self.figures.about.setdefault("clipped", {}))
        known = []
        for row, features, models, index in decided:
            weights = b"".join(map(self._weights.__getitem__, models))
            if len(weights) == len(features):  # Otherwise some candidate has no true weights.
                known.append((row, features, weights, index))
            else:
                row.regret = row.p_best = row.p_random = None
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
