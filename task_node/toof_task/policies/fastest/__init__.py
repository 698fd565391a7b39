"""The policy that minimises latency. It predicts each node's latency from its status and from past outcomes."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache
from operator import attrgetter, sub
from statistics import median
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from toof_shared.model.arrays import Array
from toof_shared.model.draws import Draws
from toof_shared.model.latency import rounding_s
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, as_list, receiving_s, require_context
from toof_task.policies.fastest.forecast import Forecast, Forecaster, sending_is_measured, snapshots_of
from toof_task.policies.fastest.node_model import NodeModel, NodeSnapshot, SentTask, Sizes
from toof_task.policies.fastest.shared_bandwidth import SharedBandwidth, was_dropped_during_upload
from toof_task.policies.fastest.spreading import WAITING, shares
from toof_task.policies.parts.crowd import ArrivalRate, weighted_choice
from toof_task.policies.parts.failure_cost import FailureCost

_MEMORY = 1000  # How many tasks the means of size and time cover.
_FAILURE = 3  # A failed or withdrawn offer costs at least this many usual latencies.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples cover 0 to 1 more evenly than random draws do.


@dataclass(slots=True)
class _Option:
    """A node as one of many devices weighs it. `shares` explains the three times before `cost_s`."""

    row: int
    forecast: Forecast
    idle_s: float
    work_s: float
    each_s: float
    cost_s: float


_COST_S = attrgetter("cost_s")


class Fastest(Policy):
    """Chooses the least expected latency, plus `joule_s` seconds for each joule of the device's energy.

    With several devices it also counts the delay that a task causes others, and draws a helper: see `spreading.py`.
    """

    scores_in_ms = True

    def __init__(self, *, seed: int = 0, radius: float = 1.0, joule_s: float = 0.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._joule_s = number_option("joule_s", joule_s, 0, 1e9)
        self._nodes: dict[str, NodeModel] = {}
        self._decisions = 0
        self._cycles = self._square_cycles = self._usual_s = self._size_kb = 0.0
        self._failure_cost, self._arrival_rate, self._bandwidth = FailureCost(), ArrivalRate(), SharedBandwidth()
        self._first_draw = Draws(seed, "task-node", "fastest").block(0, count=1)[0]

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        context = require_context(context)
        self._note_task(context)
        models, seen = [self._model(node) for node in nodes], snapshots_of(context)
        sizes = Sizes(mean=self._cycles, left=self._square_cycles / (2 * self._cycles + 1))
        stretch = self._bandwidth.stretch_at(self._decisions) if _shares_bandwidth(context) else None
        forecaster = Forecaster(context, sizes, self._decisions, self._joule_s, stretch)
        expected, optimistic = forecaster.forecast(models, seen)
        expected_s, optimistic_s = [each.cost_s for each in expected], [each.cost_s for each in optimistic]
        hope_s = list(map(sub, expected_s, optimistic_s))
        scores_ms = 1000 * np.array([expected_s, hope_s])
        self.scores = scores_ms[0], scores_ms[1]

        local = list(nodes).index(LOCAL) if LOCAL in nodes else None
        allowed = _worth_sending_to(optimistic, local, context)
        if context.devices == 1:
            row = _choose_alone(optimistic, allowed)
        else:
            options = [
                self._option(row, optimistic[row], models[row], seen[row], row == local, context) for row in allowed
            ]
            row = self._choose_in_a_crowd(options, local, context)

        self._usual_s += (optimistic_s[row] - self._usual_s) * self._newest_share
        model, chosen = models[row], seen[row]
        cycles = model.real_cycles.of(context.cycles) if context.real_work else context.cycles
        job = SentTask(context.task, model.leaves_s(chosen), cycles, chosen.transfer_s, ahead=model.others(chosen))
        job.foreseen_s = expected_s[row] - model.wasted_s.value
        job.shares_air = _shares_bandwidth(context)
        job.is_real_work, job.is_measured = context.real_work, sending_is_measured(context)
        if as_list(context, "download_s")[row]:
            job.download_s = float(receiving_s(context, np.array([each.ready_s for each in expected]))[row])
        model.send(job, chosen)
        return row

    def observe(self, outcome: Outcome) -> None:
        failure_s, measured_s = _FAILURE * self._usual_s, self._failure_cost.cost_s(outcome)
        if outcome.outcome == "failed":  # Real work may take far longer than it was expected to.
            failure_s = max(failure_s, measured_s)
        model = self._model(outcome.node)
        job = model.remove_sent(outcome)
        if job and job.shares_air:
            self._bandwidth.learn(outcome, job.transfer_s, self._decisions)
            if was_dropped_during_upload(outcome):  # This shows nothing about the node itself.
                return
        model.learn(outcome, job, self._decisions, failure_s=failure_s)

    def state(self) -> Any:
        return {
            "nodes": _as_data().dump_python(self._nodes),
            "means": [self._decisions, self._cycles, self._square_cycles, self._usual_s],
            "usual_s": self._failure_cost.usual_s,
            "size_kb": self._size_kb,
            "pace": astuple(self._arrival_rate),
            "air": astuple(self._bandwidth),
        }

    def restore(self, state: Any) -> None:
        """Version 0.2.0 kept only the nodes and the means."""
        self._nodes = _as_data().validate_python(state["nodes"])
        self._decisions, self._cycles, self._square_cycles, self._usual_s = state["means"]
        self._failure_cost, self._size_kb = FailureCost(state.get("usual_s")), state.get("size_kb", 0.0)
        self._arrival_rate = ArrivalRate(*state.get("pace", ()))
        self._bandwidth = SharedBandwidth(*state.get("air", ()))

    @property
    def _newest_share(self) -> float:
        """The weight of the newest task in a moving average."""
        return 1 / min(self._decisions, _MEMORY)

    def _note_task(self, context: Context) -> None:
        self._decisions += 1
        share = self._newest_share
        self._cycles += share * (context.cycles - self._cycles)
        self._square_cycles += share * (context.cycles**2 - self._square_cycles)
        self._size_kb += share * (context.size_kb - self._size_kb)
        self._arrival_rate.note_task(context.now_s)

    def _model(self, node: str) -> NodeModel:
        return self._nodes.get(node) or self._nodes.setdefault(node, NodeModel())

    def _option(
        self, row: int, forecast: Forecast, model: NodeModel, node: NodeSnapshot, is_local: bool, context: Context
    ) -> _Option:
        work_s, sending_s, each_s = forecast.wait_s, forecast.sending_s, forecast.each_s
        if not is_local:  # While this task is in transit, other devices replace the work that a helper finishes.
            work_s = max(work_s, (model.tasks(node) - node.cores + 1) * each_s)
        if _shares_bandwidth(context):
            # An upload that is slowed n times also slows the other uploads, so its total cost is n² times its time.
            sending_s = sending_s * sending_s / (node.transfer_s + 1e-12)
            each_s = max(each_s, node.transfer_s * self._size_kb / (context.size_kb + 1e-12))
        idle_s = (
            WAITING * forecast.radio_s
            + sending_s
            + forecast.delay_s
            + forecast.running_s
            + forecast.wasted_s
            + forecast.energy_s
            + forecast.download_s
        )
        return _Option(row, forecast, idle_s, work_s, each_s, idle_s + WAITING * work_s)

    def _choose_in_a_crowd(self, options: list[_Option], local: int | None, context: Context) -> int:
        helpers = [option for option in options if option.row != local]
        if len(helpers) < 2:
            return min(options, key=_COST_S).row
        best = min(helpers, key=_COST_S)
        refresh_s, forecast = as_list(context, "refresh_s")[best.row], best.forecast
        weights = shares(
            idle_s=[helper.idle_s for helper in helpers],
            work_s=[helper.work_s for helper in helpers],
            each_s=[helper.each_s for helper in helpers],
            rate=(context.devices - 1) * self._arrival_rate.rate,
            unseen_s=refresh_s + forecast.delay_s + forecast.radio_s + forecast.sending_s,
        )
        drawn = helpers[weighted_choice(weights, (self._first_draw + self._decisions * _GOLDEN) % 1)]
        return min([drawn, *(option for option in options if option.row == local)], key=_COST_S).row


def _worth_sending_to(optimistic: list[Forecast], local: int | None, context: Context) -> Sequence[int]:
    """The rows that can meet the deadline. If none can, a task that will be dropped is not worth an upload."""
    if context.deadline_s is None:
        return range(len(optimistic))
    left_s = context.deadline_s - context.waited_s + rounding_s(context.now_s)
    if in_time := [row for row, forecast in enumerate(optimistic) if forecast.latency_s <= left_s]:
        return in_time
    if context.late == "drop" and context.uplink != "free" and local is not None:
        return [local]
    return range(len(optimistic))


def _choose_alone(optimistic: list[Forecast], allowed: Sequence[int]) -> int:
    usual_delay_s = median([forecast.delay_s for forecast in optimistic])

    def cost_s(row: int) -> float:
        forecast = optimistic[row]
        # If most nodes are far, queueing at a near node forces a later task to a far node.
        nearer_by_s = usual_delay_s - forecast.delay_s
        return forecast.cost_s + (min(forecast.wait_s, nearer_by_s) if nearer_by_s > 0 else 0.0)

    return min(allowed, key=cost_s)


def _shares_bandwidth(context: Context) -> bool:
    return context.uplink == "shared" and context.devices > 1


@cache
def _as_data() -> TypeAdapter[dict[str, NodeModel]]:
    return TypeAdapter(dict[str, NodeModel])
