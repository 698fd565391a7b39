"""/metrics: the live state in Prometheus's text format."""

import re
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from toof_monitor.record.histograms import BOUNDS_S, Histograms
from toof_shared.model.measures import MEASURES

_MEASURES = {key: f"{measure.label}, over the run." for key, measure in MEASURES.items()}
_RUN = _MEASURES | {
    "scored": "The tasks that the mean regret is over.",
    "rate_asked": "Tasks a second asked for, of all devices together.",
    "rate_held": "Tasks a second made.",
    "backlog": "Tasks waiting for a node with room.",
}
_GROUP = _MEASURES | {"devices": "The group's devices.", "count": "The older name of toof_group_devices."}
_NODE = {
    "online": "1 if the node is online or full.",
    "queue_length": "Tasks in its queue, with the one in service.",
    "load": "The share of its speed that its background load asks for.",
    "cpu_ghz": "Its speed.",
    "cqi": "Its channel quality.",
}


class _State(Collector):
    def __init__(self, state: dict[str, Any], histograms: Histograms) -> None:
        self._state, self._histograms = state, histograms

    def collect(self) -> Iterator[Metric]:
        state, nodes = self._state, self._state["nodes"]
        for key, text in _RUN.items():
            if state.get(key) is not None:  # What is unknown is left out, not given as zero.
                yield GaugeMetricFamily(f"toof_{_in_units(key)}", text, state[key])
        yield GaugeMetricFamily("toof_injections", "Active injections.", len(state["injections"]))
        for key, text in _NODE.items():
            yield _labelled(GaugeMetricFamily, f"node_{key}", text, "node", {n: v[key] for n, v in nodes.items()})
        for name, text, label, values in (
            ("tasks", "Tasks that have ended.", "outcome", state["outcomes"]),
            ("lost", "Tasks that were rejected or failed.", "cause", state["lost_by_cause"]),
            ("node_offloaded", "Tasks that ended at the node.", "node", {n: v["offloaded"] for n, v in nodes.items()}),
            ("dropped", "What was dropped, by any service.", "reason", state["dropped"]),
        ):
            yield _labelled(CounterMetricFamily, name, text, label, values)
        yield from _of_groups({name: group | {"devices": group["count"]} for name, group in state["devices"].items()})
        yield _latencies(self._histograms, nodes)


def _latencies(histograms: Histograms, nodes: Iterable[str]) -> Metric:
    family = HistogramMetricFamily("toof_task_latency_seconds", "The latency of tasks that were done.", labels=["node"])
    bounds = [*(str(float(bound)) for bound in BOUNDS_S), "+Inf"]
    for node in nodes:
        # A node begins with zeros, or Prometheus would miss its first tasks in a rate.
        counts = histograms.counts.get(node) or [0] * len(bounds)
        family.add_metric([node], list(zip(bounds, accumulate(counts), strict=True)), histograms.totals_s.get(node, 0))
    return family


def _of_groups(groups: dict[str, dict[str, Any]]) -> Iterator[Metric]:
    for key, text in _GROUP.items():
        if known := {group: figures[key] for group, figures in groups.items() if figures.get(key) is not None}:
            yield _labelled(GaugeMetricFamily, f"group_{_in_units(key)}", text, "group", known)
    tasks = CounterMetricFamily("toof_group_tasks", "A group's tasks that have ended.", labels=["group", "outcome"])
    for group, figures in groups.items():
        for outcome, count in figures["outcomes"].items():
            tasks.add_metric([group, outcome], count)
    yield tasks


def _in_units(key: str) -> str:
    return re.sub("_j$", "_joules", re.sub("_s$", "_seconds", key))


def _labelled(
    kind: type[GaugeMetricFamily | CounterMetricFamily], name: str, text: str, label: str, values: dict[str, float]
) -> Metric:
    family = kind(f"toof_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def render(state: dict[str, Any], histograms: Histograms) -> bytes:
    return generate_latest(_State(state, histograms))
