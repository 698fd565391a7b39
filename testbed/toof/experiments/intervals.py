"""Means over seeds, with 95% intervals."""

import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from toof.experiments.layout import measures_of, sweeps_energy
from toof_monitor.record.sums import QUANTILE_ERROR
from toof_shared.errors import some_of
from toof_shared.model.measures import MEASURES, LatencyQuantile
from toof_shared.scenario.fields import node_order
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings.run import missing_radio
from toof_shared.warnings.sweep import keys_without_effect

Json = dict[str, Any]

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


def summary_of(run: Json) -> Json:
    """A stored run's summary, with its lost tasks counted, as an earlier release did not store their share."""
    summary: Json = run["summary"]
    lost = summary["tasks"] - summary["outcomes"].get("done", 0)
    return summary | {"lost": lost, "lost_rate": lost / summary["tasks"] if summary["tasks"] else None}


def difference(key: str, run: Json, baseline: Json) -> float | None:
    """Between two runs on one seed. None if either lacks the measure."""
    value, other = run.get(key), baseline.get(key)
    return None if value is None or other is None else float(value - other)


def _statistics(keys: Iterable[str], runs: Sequence[Json], baseline: Sequence[Json]) -> Json:
    """Each key's mean over the seeds, with its interval under `ci95` and its paired difference under `difference`."""
    means, widths, differences = {}, {}, {}
    for key in keys:
        mean, width = interval([run.get(key) for run in runs])
        change, change_width = interval([difference(key, *pair) for pair in zip(runs, baseline, strict=True)])
        if key in MEASURES and isinstance(MEASURES[key].rule, LatencyQuantile) and mean and width is not None:
            # Quantiles that fall in one bin agree, which does not make them exact.
            width = max(width, QUANTILE_ERROR * mean)
            if change_width is not None and runs != baseline:
                change_width = max(change_width, QUANTILE_ERROR * mean)
        means[key], widths[key], differences[key] = mean, width, {"mean": change, "ci95": change_width}
    return means | {"ci95": widths, "difference": differences}


def over_seeds(keys: Collection[str], runs: Sequence[Json], baseline: Sequence[Json], causes: Collection[str]) -> Json:
    """One summary for many runs. Each run is paired with the baseline's run on the same seed."""
    # With a warm-up, the tasks that count differ from seed to seed.
    summary: Json = {"tasks": statistics.mean(run["tasks"] for run in runs), "seeds": len(runs)}
    summary["engine"] = runs[0].get("engine", "protocol")  # An earlier release had no other.
    summary |= {key: statistics.fmean(run[key] for run in runs) for key in ("scored", "lost")}
    summary |= _statistics(keys, runs, baseline) | {"share": _mean_shares(runs)}
    for key in ("outcomes", "lost_by_cause"):
        summary[key] = dict(sum((Counter(run.get(key, {})) for run in runs), Counter()))
    summary["lost_rate_by_cause"] = _statistics(causes, _lost_rates(runs, causes), _lost_rates(baseline, causes))
    summary["devices"] = {}
    for group, first in runs[0].get("devices", {}).items():
        each, others = ([run.get("devices", {}).get(group, {}) for run in part] for part in (runs, baseline))
        about = {"count": first["count"], "policy": first["policy"]}
        about |= {"tasks": statistics.mean(run["tasks"] for run in each), "share": _mean_shares(each)}
        summary["devices"][group] = about | _statistics(keys, each, others)
    return summary


def _lost_rates(runs: Sequence[Json], causes: Iterable[str]) -> list[Json]:
    return [
        {cause: run.get("lost_by_cause", {}).get(cause, 0) / run["tasks"] for cause in causes if run["tasks"]}
        for run in runs
    ]


def _mean_shares(runs: Sequence[Json]) -> dict[str, float]:
    nodes = sorted({node for run in runs for node in run["share"]}, key=node_order)
    return {node: statistics.fmean(run["share"].get(node, 0) for run in runs) for node in nodes}


def _warnings_of(summaries: dict[str, list[Json]], policies: dict[str, Json]) -> dict[str, str]:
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


def summarise(plan: Json, runs: dict[str, list[Json]]) -> Json:
    """Each case is set against the first policy at the same point of the sweep."""
    summaries = {label: [summary_of(run) for run in each] for label, each in runs.items()}
    keys, policies = measures_of(plan.get("measures", ())), {}
    causes = sorted({cause for each in summaries.values() for run in each for cause in run.get("lost_by_cause", {})})
    for label, case in plan["cases"].items():
        baseline = next(other for other, each in plan["cases"].items() if each["set"] == case["set"])
        policies[label] = {"policy": case["policy"], "set": case["set"], "baseline": baseline}
        policies[label] |= over_seeds(keys, summaries[label], summaries[baseline], causes)
    warnings = (
        _warnings_of(summaries, policies) | keys_without_effect(plan["cases"], summaries) | plan.get("warnings", {})
    )
    aims = Counter(case["aim"] for case in plan["cases"].values() if case.get("aim"))
    swept = {key for case in plan["cases"].values() for key in case["set"]}
    scenario = RecordedScenario.model_validate(plan["scenario"])
    return {
        "scenario": scenario.name,
        "seeds": plan["seeds"],
        "policies": policies,
        "warnings": warnings,
        "aim": aims.most_common(1)[0][0] if aims else "latency",  # In a tie, the first policy's.
        "shows_energy": scenario.sets_energy or sweeps_energy(swept),
    }
