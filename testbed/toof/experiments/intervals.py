"""Means over seeds, with 95% intervals."""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from toof_monitor.record.sums import QUANTILE_ERROR
from toof_shared.errors import some_of
from toof_shared.model.measures import MEASURES, LatencyQuantile
from toof_shared.scenario.fields import node_order
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings.run import missing_radio
from toof_shared.warnings.sweep import keys_without_effect

FIRST_MEASURES, LATER_MEASURES = tuple(MEASURES)[:12], tuple(MEASURES)[12:21]
GROUP_MEASURES = ["lost_rate", "happy_rate", "mean_regret", "mean_latency_s", "latency_p50_s", "latency_p95_s"]
GROUP_MEASURES += ["mean_radio_wait_s", "on_time_rate", "mean_energy_j", "mean_device_energy_j", "radio_busy"]
_FEW = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365)


def t_quantile(count: int) -> float:
    """Student's t at 97.5% for a mean of `count` values: a table, then Abramowitz and Stegun's series 26.7.5."""
    freedom, z = count - 1, 1.959964
    if freedom <= len(_FEW):
        return _FEW[freedom - 1]
    terms = (z, (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384)
    return sum(term / freedom**power for power, term in enumerate(terms))


def interval(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The mean of the known values, and its interval's half-width."""
    known = [value for value in values if value is not None]
    if len(known) < 2:
        return next(iter(known), None), None
    return statistics.fmean(known), t_quantile(len(known)) * statistics.stdev(known) / math.sqrt(len(known))


def _interval_of(key: str, runs: Sequence[dict[str, Any]]) -> tuple[float | None, float | None]:
    """Quantiles that fall in one bin agree exactly, which does not make them exact."""
    mean, width = interval([run[key] for run in runs])
    if isinstance(MEASURES[key].rule, LatencyQuantile) and mean is not None and width is not None:
        width = max(width, QUANTILE_ERROR * mean)
    return mean, width


def summary_of(run: dict[str, Any]) -> dict[str, Any]:
    """A stored run's summary, with the measures that the release that stored it did not have."""
    summary: dict[str, Any] = run["summary"]
    lost = summary["tasks"] - summary["outcomes"].get("done", 0)
    lost_rate = lost / summary["tasks"] if summary["tasks"] else None
    return dict.fromkeys(MEASURES) | summary | {"lost": lost, "lost_rate": lost_rate}


def over_seeds(runs: Sequence[dict[str, Any]], baseline: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """One summary for many runs. Differences are paired: each run with the baseline's on the same seed."""
    # With a warm-up, the tasks that count differ from seed to seed.
    summary: dict[str, Any] = {"tasks": statistics.mean(run["tasks"] for run in runs), "seeds": len(runs)}
    summary |= {key: statistics.fmean(run[key] for run in runs) for key in ("scored", "lost")}
    widths, differences = {}, {}
    for key in MEASURES:
        summary[key], widths[key] = _interval_of(key, runs)
        pairs = [(run[key], other[key]) for run, other in zip(runs, baseline, strict=True)]
        mean, width = interval([a - b for a, b in pairs if None not in (a, b)])
        differences[key] = {"mean": mean, "ci95": width}
    summary["share"] = _mean_shares(runs)
    for key in ("outcomes", "lost_by_cause"):
        summary[key] = dict(sum((Counter(run.get(key, {})) for run in runs), Counter()))
    groups = {group: _group_over_seeds(group, runs) for group in runs[0].get("devices", {})}
    return summary | {"devices": groups, "ci95": widths, "difference": differences}


def _group_over_seeds(group: str, runs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    each = [run["devices"][group] for run in runs]
    summary = {key: each[0][key] for key in ("count", "policy")} | {
        "tasks": statistics.mean(run["tasks"] for run in each)
    }
    widths = {}
    for key in GROUP_MEASURES:
        summary[key], widths[key] = _interval_of(key, each)
    return summary | {"share": _mean_shares(each), "ci95": widths}


def _mean_shares(runs: Sequence[dict[str, Any]]) -> dict[str, float]:
    nodes = sorted({node for run in runs for node in run["share"]}, key=node_order)
    return {node: statistics.fmean(run["share"].get(node, 0) for run in runs) for node in nodes}


def _warnings_of(summaries: dict[str, list[dict[str, Any]]], policies: dict[str, dict[str, Any]]) -> dict[str, str]:
    """The first warning for each key, with the cases that it is about."""
    texts: dict[str, str] = {}
    about: dict[str, list[str]] = {}
    for label, runs in summaries.items():
        found = {key: text for run in reversed(runs) for key, text in run.get("warnings", {}).items()}
        counts = Counter(key for run in runs for key in run.get("warnings", {}))
        if found.pop("uplink", None):  # It is judged by the mean over seeds, as that is the figure reported.
            found |= missing_radio(policies[label])
            counts["uplink"] = len(runs)
        for key, text in found.items():
            texts.setdefault(key, text)
            on_seeds = f" on {counts[key]} of {len(runs)} seeds" if counts[key] < len(runs) else ""
            about.setdefault(key, []).append(label + on_seeds)
    for key, labels in about.items():
        if labels != list(summaries):
            texts[key] += f" (under {some_of(labels)})"
    return texts


def summarise(plan: dict[str, Any], runs: dict[str, list[dict[str, Any]]]) -> dict[str, Any]:
    """Each case is set against the first policy at the same point of the sweep."""
    summaries = {label: [summary_of(run) for run in each] for label, each in runs.items()}
    policies = {}
    for label, case in plan["cases"].items():
        baseline = next(other for other, each in plan["cases"].items() if each["set"] == case["set"])
        policies[label] = {"policy": case["policy"], "set": case["set"], "baseline": baseline}
        policies[label] |= over_seeds(summaries[label], summaries[baseline])
    warnings = (
        _warnings_of(summaries, policies) | keys_without_effect(plan["cases"], summaries) | plan.get("warnings", {})
    )
    aims = Counter(case["aim"] for case in plan["cases"].values() if case.get("aim"))
    swept = {key.rpartition(".")[2] for case in plan["cases"].values() for key in case["set"]}
    scenario = RecordedScenario.model_validate(plan["scenario"])
    return {
        "scenario": scenario.name,
        "seeds": plan["seeds"],
        "policies": policies,
        "warnings": warnings,
        "aim": aims.most_common(1)[0][0] if aims else "bits",  # In a tie, the first policy's.
        "shows_energy": scenario.sets_energy or bool(swept & {"send_w", "kappa", "joule_s"}),
    }
