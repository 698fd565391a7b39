"""Signs in a run that it was not what its author meant. Each names the key to set."""

from collections.abc import Mapping
from typing import Any

_MUCH = 0.1  # Of a run's tasks.
_MUCH_LATENCY = 0.25
_SETTLED = 200  # Tasks, before a run that is going on is judged by its means.
_SHOWN = 3


def after_run(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    """What a run has shown, by key. `scenario` is as the record holds it.

    Beside a summary's own keys, `summary` has `clipped`, and the number of tasks that have `arrived`.
    """
    found: dict[str, str] = {}
    for look in (_clipped, _missed_events, _unset_uplink, _all_warmup, _failing):
        found |= look(scenario, summary)
    return found


def _clipped(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    for name, seen in summary.get("clipped", {}).items():
        if (share := seen["tasks"] / max(1, summary["arrived"])) >= _MUCH:
            low, high = map(float, scenario["features"][name])
            wider = f"[{min(low, seen['low']):g}, {max(high, seen['high']):g}]"
            found[f"features.{name}"] = (
                f"{name} was outside its range of {low:g} to {high:g} for {share:.0%} of the tasks, so bits and "
                f"policies saw it clipped; set features.{name}, such as to {wider}"
            )
    return found


def _missed_events(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    if summary.get("ended") != "complete" or "span_s" not in summary:
        return {}
    late = [f"events.{at}" for at, event in enumerate(scenario["events"]) if event["at"] > summary["span_s"]]
    if not late:
        return {}
    names = ", ".join(late[:_SHOWN]) + f" and {len(late) - _SHOWN} more" * (len(late) > _SHOWN)
    return {
        "events": f"{names} never happened, as the run ended at {summary['span_s']:.4g} s; raise `tasks`, or lower `at`"
    }


def _unset_uplink(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    is_too_early = not summary.get("ended") and summary["tasks"] < _SETTLED
    return {} if "uplink" in scenario or is_too_early else missing_radio(summary)


def missing_radio(means: Mapping[str, Any]) -> dict[str, str]:
    """Whether a free uplink has hidden much of a mean latency, be that of one run or over seeds."""
    spared_s, latency_s = means["mean_spared_s"], means["mean_latency_s"]
    if not (spared_s and latency_s) or spared_s <= _MUCH_LATENCY * latency_s:
        return {}
    return {
        "uplink": f"any number of tasks were sent at once, and waiting for one radio would have added "
        f"{spared_s / latency_s:,.0%} to the mean latency; set `uplink: queued`, or `uplink: free` if that is meant"
    }


def _all_warmup(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    if summary.get("ended") and summary.get("warmup_tasks") and not summary["tasks"]:
        return {"warmup_s": "every task came in the warm-up, so none counts; raise `tasks`, or lower `warmup_s`"}
    return {}


def _failing(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    return {f"nodes.{node}.handler": text for node, text in list(summary.get("failing", {}).items())[:_SHOWN]}
