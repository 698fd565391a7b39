"""The parts of a task's latency that `fastest` predicts for each node."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from toof_task.policies.context import Context, as_list, receiving_s
from toof_task.policies.fastest.node_model import Estimates, NodeModel, NodeSnapshot, Sizes


@dataclass(slots=True)
class Forecast:
    """For one node. It holds plain numbers, as NumPy costs more than it saves on a few nodes."""

    radio_s: float
    sending_s: float
    delay_s: float
    wait_s: float
    running_s: float
    wasted_s: float
    energy_s: float  # The device's energy times `joule_s`.
    each_s: float  # What a mean task adds to the wait there.
    download_s: float = 0.0

    @property
    def ready_s(self) -> float:
        """Until the result comes to the receiver."""
        return self.radio_s + self.sending_s + self.delay_s + self.wait_s + self.running_s

    @property
    def latency_s(self) -> float:
        return self.ready_s + self.wasted_s + self.download_s

    @property
    def cost_s(self) -> float:
        return self.latency_s + self.energy_s


Forecasts = list[Forecast]


@dataclass(slots=True)
class Forecaster:
    """Forecasts decision number `decisions`. `stretch` is how much a shared uplink slows uploads, if it is shared."""

    context: Context
    sizes: Sizes
    decisions: int
    joule_s: float
    stretch: float | None

    def forecast(self, models: Sequence[NodeModel], seen: Sequence[NodeSnapshot]) -> tuple[Forecasts, Forecasts]:
        """The expected forecasts, and optimistic ones in which each node has recovered since its last outcome."""
        expected, optimistic = [], []
        context = self.context
        guessed_cycles, real_work, is_measured = context.cycles, context.real_work, sending_is_measured(context)
        for model, node in zip(models, seen, strict=True):
            cycles, sizes = guessed_cycles, self.sizes
            if real_work:
                cycles, sizes = model.real_cycles.of(cycles), Sizes(*map(model.real_cycles.of, sizes))
            wait_s = model.wait_s(node, sizes)
            likely = best_case = model.expected()
            if not node.in_flight:  # Otherwise an outcome will soon correct the estimates.
                best_case = model.optimistic(self.decisions, real_work=real_work, is_measured=is_measured)
            forecast = self._for_node(model, node, likely, cycles, sizes.mean, wait_s)
            expected.append(forecast)
            if best_case != likely:
                forecast = self._for_node(model, node, best_case, cycles, sizes.mean, wait_s)
            optimistic.append(forecast)
        if any(as_list(context, "download_s")):
            self._add_downloads(models, expected, optimistic)
        return expected, optimistic

    def _add_downloads(self, models: Sequence[NodeModel], expected: Forecasts, optimistic: Forecasts) -> None:
        downloads_s = receiving_s(self.context, np.array([each.ready_s for each in expected])).tolist()
        for row, (model, download_s) in enumerate(zip(models, downloads_s, strict=True)):
            best_case = model.receiving.optimistic(1, self.decisions)
            optimistic[row] = replace(optimistic[row], download_s=best_case * download_s)
            expected[row].download_s = model.receiving.value * download_s

    def _for_node(
        self, model: NodeModel, node: NodeSnapshot, belief: Estimates, cycles: float, mean_cycles: float, wait_s: float
    ) -> Forecast:
        slowness, sending, delay_s, wasted_s = belief
        radio_s = node.radio_wait_s
        if self.stretch is not None:
            radio_s *= self.stretch
            # The geometric mean of the factors for all helpers and for this helper, which has few samples.
            sending = math.sqrt(self.stretch * max(1.0, sending)) if model.sending.averages else self.stretch
        running_s, sending_s = slowness * cycles / node.hz, sending * node.transfer_s
        device_j = model.device_w * (sending_s if node.transfer_s else running_s)
        each_s = max(1e-9, slowness * mean_cycles / node.hz / node.cores)
        return Forecast(radio_s, sending_s, delay_s, wait_s, running_s, wasted_s, self.joule_s * device_j, each_s)


def sending_is_measured(context: Context) -> bool:
    """Whether `transfer_s` is measured from earlier uploads over real links, and not computed from a status."""
    return context.real_work and context.uplink == "free" and context.upload_waits_s is not None


def snapshots_of(context: Context) -> list[NodeSnapshot]:
    now_s, by_radio = context.now_s, context.uplink != "free" or sending_is_measured(context)
    names = "queue_length", "cpu_ghz", "cores", "in_flight", "downloads", "transfer_s"
    columns = *(as_list(context, name) for name in names), context.radio_waits_s.tolist(), context.queue_age_s.tolist()
    return [
        NodeSnapshot(now_s, int(length), 1e9 * ghz + 1, int(cores), int(ours), wait_s, up_s, by_radio, age_s, int(done))
        for length, ghz, cores, ours, done, up_s, wait_s, age_s in zip(*columns, strict=True)
    ]
