"""The history as the charts need it. Its size is bounded, however long the run and however many the nodes."""

from typing import Any

from toof_monitor.record.history import History
from toof_monitor.record.sums import RELEASED_NAMES, Sums
from toof_shared.scenario.fields import node_order
from toof_shared.scenario.recorded import RecordedScenario

_NAMED_NODES = 10
_ALWAYS_CHARTED = ("happy_rate", "mean_regret", "optimal_happy_rate", "random_happy_rate")


def timeline(history: History, scenario: RecordedScenario | None, *, whole: bool) -> dict[str, Any]:
    """Sums for each span of time, so that the page can average them as it likes."""
    spans = list(history.whole if whole else history.recent)
    if not spans:
        return {"points": None}
    shown, total = Sums().merge(*spans), history.closed
    named = sorted((node for node, _ in shown.nodes.most_common(_NAMED_NODES)), key=node_order)
    charted = [*_ALWAYS_CHARTED]
    if total.counts["on_time_rate"]:
        charted.append("on_time_rate")
    if scenario and scenario.sets_energy:
        charted += ["mean_energy_j", "mean_device_energy_j"]
    points: dict[str, Any] = {"start_s": [sums.start_s for sums in spans], "span_s": [sums.span_s for sums in spans]}
    for key in charted:
        total_name, count_name = RELEASED_NAMES[key]
        points[total_name] = [_rounded(sums.totals[key]) for sums in spans]
        points[count_name] = [sums.counts[key] for sums in spans]
    points["offered"] = [sums.nodes.total() for sums in spans]
    points["nodes"] = {node: [sums.nodes[node] for sums in spans] for node in named}
    for key, q in (("latency_p50_s", 0.5), ("latency_p95_s", 0.95)):
        quantiles_s = [sums.quantile_s(q) for sums in spans]
        points[key] = [None if seconds is None else float(f"{seconds:.3g}") for seconds in quantiles_s]
    return {
        "points": points,
        "before": {
            "scored": total.counts["mean_regret"] - shown.counts["mean_regret"],
            "regret": total.totals["mean_regret"] - shown.totals["mean_regret"],
        },
    }


def _rounded(total: float) -> float:
    """To keep the JSON short. A count stays exact."""
    return total if isinstance(total, int) else float(f"{total:.4g}")
