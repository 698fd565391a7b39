"""The policy for getting tasks done soon. It predicts each node's latency from its status and from outcomes."""

import math
from collections.abc import Sequence
from dataclasses import astuple
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from toof_shared.model.arrays import Array
from toof_shared.model.draws import Draws
from toof_shared.model.latency import rounding_s
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, needed
from toof_task.policies.fastest.forecast import Forecast, Forecaster, seen_in, sending_is_measured
from toof_task.policies.fastest.node_model import NodeModel, Sent, Sizes
from toof_task.policies.fastest.shared_bandwidth import SharedAir, was_dropped_in_the_air
from toof_task.policies.fastest.spreading import WAITING, shares
from toof_task.policies.parts.crowd import Pace, drawn
from toof_task.policies.parts.failure_cost import Setbacks

_MEMORY = 1000  # Tasks, for the means of their size and time.
_FAILURE = 3  # An offer that comes to nothing costs at least so many usual latencies.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples cover 0 to 1 more evenly than random draws do.

Rows = NDArray[np.bool_]


class Fastest(Policy):
    """The least expected latency, plus `joule_s` seconds for each joule of the device's energy.

    Among other devices it also counts the delay that a task causes, and draws its helper as `spreading` explains.
    """

    scores_in_ms = True

    def __init__(self, *, seed: int = 0, radius: float = 1.0, joule_s: float = 0.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._joule_s = number_option("joule_s", joule_s, 0, 1e9)
        self._nodes: dict[str, NodeModel] = {}
        self._decisions = 0
        self._cycles = self._square_cycles = self._usual_s = self._size_kb = 0.0
        self._setbacks, self._pace, self._air = Setbacks(), Pace(), SharedAir()
        self._first_draw = Draws(seed, "task-node", "fastest").block(0, count=1)[0]

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        known = needed(context)
        self._note_task(known)
        models, seen = [self._model(node) for node in nodes], seen_in(known)
        sizes = Sizes(mean=self._cycles, left=self._square_cycles / (2 * self._cycles + 1))
        stretch = self._air.stretch_at(self._decisions) if _shares_air(known) else None
        expected, hoped = Forecaster(known, sizes, self._decisions, self._joule_s, stretch).forecast(models, seen)
        expected_s, hoped_s = expected.cost_s, hoped.cost_s
        self.scores = 1000 * expected_s, 1000 * (expected_s - hoped_s)

        is_home = np.array([node == LOCAL for node in nodes])
        allowed = _worth_sending_to(hoped, is_home, known)
        if known.devices == 1:
            row = _choose_alone(hoped, allowed)
        else:
            tasks_there = np.array(list(map(NodeModel.tasks, models, seen)))
            row = self._choose_in_a_crowd(hoped, allowed, is_home, tasks_there, known)

        self._usual_s += (float(hoped_s[row]) - self._usual_s) * self._newest_share
        model, chosen = models[row], seen[row]
        cycles = model.real_cycles.of(known.cycles) if known.real_work else known.cycles
        job = Sent(known.task, model.leaves_s(chosen), cycles, chosen.transfer_s, ahead=model.others(chosen))
        job.foreseen_s, job.shares_air = float(expected_s[row]) - model.wasted_s.value, _shares_air(known)
        job.is_real_work, job.is_measured = known.real_work, sending_is_measured(known)
        model.send(job, chosen)
        return row

    def observe(self, outcome: Outcome) -> None:
        failure_s, measured_s = _FAILURE * self._usual_s, self._setbacks.cost_s(outcome)
        if outcome.outcome == "failed":  # Real work may take far longer than it was expected to.
            failure_s = max(failure_s, measured_s)
        model = self._model(outcome.node)
        job = model.take_back(outcome)
        if job and job.shares_air:
            self._air.learn(outcome, job.transfer_s, self._decisions)
            if was_dropped_in_the_air(outcome):  # That says nothing more of the node.
                return
        model.learn(outcome, job, self._decisions, failure_s=failure_s)

    def state(self) -> Any:
        return {
            "nodes": _as_data().dump_python(self._nodes),
            "means": [self._decisions, self._cycles, self._square_cycles, self._usual_s],
            "usual_s": self._setbacks.usual_s,
            "size_kb": self._size_kb,
            "pace": astuple(self._pace),
            "air": astuple(self._air),
        }

    def restore(self, state: Any) -> None:
        """Version 0.2.0 kept only the nodes and the means."""
        self._nodes = _as_data().validate_python(state["nodes"])
        self._decisions, self._cycles, self._square_cycles, self._usual_s = state["means"]
        self._setbacks, self._size_kb = Setbacks(state.get("usual_s")), state.get("size_kb", 0.0)
        self._pace, self._air = Pace(*state.get("pace", ())), SharedAir(*state.get("air", ()))

    @property
    def _newest_share(self) -> float:
        """Of a mean over the tasks."""
        return 1 / min(self._decisions, _MEMORY)

    def _note_task(self, known: Context) -> None:
        self._decisions += 1
        share = self._newest_share
        self._cycles += share * (known.cycles - self._cycles)
        self._square_cycles += share * (known.cycles**2 - self._square_cycles)
        self._size_kb += share * (known.size_kb - self._size_kb)
        self._pace.note_task(known.now_s)

    def _model(self, node: str) -> NodeModel:
        return self._nodes.get(node) or self._nodes.setdefault(node, NodeModel())

    def _choose_in_a_crowd(
        self, hoped: Forecast, allowed: Rows, is_home: Rows, tasks_there: Array, known: Context
    ) -> int:
        # What a helper works off while this task is on its way, the others will have filled in again.
        queued_s = np.maximum(0, tasks_there - known.cores + 1) * hoped.each_s
        work_s = np.where(is_home, hoped.wait_s, np.maximum(hoped.wait_s, queued_s))
        sending_s, each_s = hoped.sending_s, hoped.each_s
        if _shares_air(known):
            # An upload that is stretched n times stretches the others too, and so costs n² of its own time in all.
            sending_s = sending_s**2 / (known.transfer_s + 1e-12)
            each_s = np.maximum(each_s, known.transfer_s * self._size_kb / (known.size_kb + 1e-12))
        idle_s = WAITING * hoped.radio_s + sending_s + hoped.delay_s + hoped.running_s + hoped.wasted_s + hoped.energy_s
        costs_s = np.where(allowed, idle_s + WAITING * work_s, np.inf)
        helpers = np.flatnonzero(allowed & ~is_home)
        if len(helpers) < 2:
            return int(costs_s.argmin())
        unseen_s = known.refresh_s + hoped.delay_s + hoped.radio_s + hoped.sending_s
        weights = shares(
            idle_s=idle_s[helpers],
            work_s=work_s[helpers],
            each_s=each_s[helpers],
            rate=(known.devices - 1) * self._pace.rate,
            unseen_s=float(unseen_s[helpers[costs_s[helpers].argmin()]]),
        )
        helper = int(helpers[drawn(weights, (self._first_draw + self._decisions * _GOLDEN) % 1)])
        home = int(is_home.argmax())
        return home if is_home[home] and costs_s[home] < costs_s[helper] else helper


def _worth_sending_to(hoped: Forecast, is_home: Rows, known: Context) -> Rows:
    """The nodes that can make the deadline. If none can and the task will be dropped, it is not worth the radio."""
    left_s = math.inf if known.deadline_s is None else known.deadline_s - known.waited_s
    in_time = hoped.latency_s <= left_s + rounding_s(known.now_s)
    if in_time.any():
        return in_time
    stays_home = known.late == "drop" and known.uplink != "free" and is_home.any()
    return is_home if stays_home else np.ones_like(is_home)


def _choose_alone(hoped: Forecast, allowed: Rows) -> int:
    costs_s = hoped.cost_s
    if hoped.delay_s.any():
        # Where most nodes are far, to queue at a near one sends a later task the long way.
        nearer_by_s = np.maximum(0, np.median(hoped.delay_s) - hoped.delay_s)
        costs_s = costs_s + np.minimum(hoped.wait_s, nearer_by_s)
    return int(np.where(allowed, costs_s, np.inf).argmin())


def _shares_air(known: Context) -> bool:
    return known.uplink == "shared" and known.devices > 1


@cache
def _as_data() -> TypeAdapter[dict[str, NodeModel]]:
    return TypeAdapter(dict[str, NodeModel])
