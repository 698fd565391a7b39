"""The parts of a task's latency that `fastest` predicts for each node."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.context import Context, receiving_s
from toof_task.policies.fastest.node_model import Estimates, NodeModel, NodeSnapshot, Sizes


class Forecast(NamedTuple):
    """Each array has a row for each node."""

    radio_s: Array
    sending_s: Array
    delay_s: Array
    wait_s: Array
    running_s: Array
    wasted_s: Array
    energy_s: Array  # The device's energy times `joule_s`.
    each_s: Array  # What a mean task adds to the wait there.
    download_s: Array | float = 0.0

    @property
    def ready_s(self) -> Array:
        """Until the result comes to the receiver."""
        return self.radio_s + self.sending_s + self.delay_s + self.wait_s + self.running_s

    @property
    def latency_s(self) -> Array:
        return self.ready_s + self.wasted_s + self.download_s

    @property
    def cost_s(self) -> Array:
        return self.latency_s + self.energy_s


@dataclass(frozen=True, slots=True)
class Forecaster:
    """Forecasts decision number `decisions`. `stretch` is how much a shared uplink slows uploads, if it is shared."""

    context: Context
    sizes: Sizes
    decisions: int
    joule_s: float
    stretch: float | None

    def forecast(self, models: Sequence[NodeModel], seen: Sequence[NodeSnapshot]) -> tuple[Forecast, Forecast]:
        """The expected forecast, and an optimistic one in which each node has recovered since its last outcome."""
        expected, optimistic = [], []
        real_work, is_measured = self.context.real_work, sending_is_measured(self.context)
        for model, node in zip(models, seen, strict=True):
            cycles, sizes = self.context.cycles, self.sizes
            if real_work:
                cycles, sizes = model.real_cycles.of(cycles), Sizes(*map(model.real_cycles.of, sizes))
            work = cycles, sizes.mean, model.wait_s(node, sizes)
            likely = best_case = model.expected()
            if not node.in_flight:  # Otherwise an outcome will soon correct the estimates.
                best_case = model.optimistic(self.decisions, real_work=real_work, is_measured=is_measured)
            expected.append(self._row(model, node, likely, *work))
            optimistic.append(expected[-1] if best_case == likely else self._row(model, node, best_case, *work))
        forecasts = Forecast(*np.array(expected).T), Forecast(*np.array(optimistic).T)
        return self._with_downloads(models, *forecasts) if self.context.download_s.any() else forecasts

    def _with_downloads(
        self, models: Sequence[NodeModel], expected: Forecast, optimistic: Forecast
    ) -> tuple[Forecast, Forecast]:
        download_s = receiving_s(self.context, expected.ready_s)
        likely = np.array([model.receiving.value for model in models])
        best_case = np.array([model.receiving.optimistic(1, self.decisions) for model in models])
        return expected._replace(download_s=likely * download_s), optimistic._replace(download_s=best_case * download_s)

    def _row(
        self, model: NodeModel, node: NodeSnapshot, belief: Estimates, cycles: float, mean_cycles: float, wait_s: float
    ) -> tuple[float, ...]:
        radio_s, sending = node.radio_wait_s, belief.sending
        if self.stretch is not None:
            radio_s *= self.stretch
            # The geometric mean of the factors for all helpers and for this helper, which has few samples.
            sending = math.sqrt(self.stretch * max(1.0, sending)) if model.sending.averages else self.stretch
        running_s, sending_s = belief.slowness * cycles / node.hz, sending * node.transfer_s
        device_j = model.device_w * (sending_s if node.transfer_s else running_s)
        each_s = max(1e-9, belief.slowness * mean_cycles / node.hz / node.cores)
        return radio_s, sending_s, belief.delay_s, wait_s, running_s, belief.wasted_s, self.joule_s * device_j, each_s


def sending_is_measured(context: Context) -> bool:
    """Whether `transfer_s` is measured from earlier uploads over real links, and not computed from a status."""
    return context.real_work and context.uplink == "free" and context.upload_waits_s is not None


def snapshots_of(context: Context) -> list[NodeSnapshot]:
    counts = context.queue_length, context.cpu_ghz, context.cores, context.in_flight
    columns = *counts, context.radio_waits_s, context.transfer_s, context.queue_age_s, context.downloads
    now_s, by_radio = context.now_s, context.uplink != "free" or sending_is_measured(context)
    return [
        NodeSnapshot(now_s, int(length), 1e9 * ghz + 1, int(cores), int(ours), wait_s, up_s, by_radio, age_s, int(done))
        for length, ghz, cores, ours, wait_s, up_s, age_s, done in np.column_stack(columns).tolist()
    ]
