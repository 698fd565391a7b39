"""Signs that a run is not what its author meant. Each names the key to set."""

from collections.abc import Mapping, Sequence
from typing import Any

from toof_shared.model.fields import LOCAL
from toof_shared.model.scenario import Scenario
from toof_shared.model.signal_specs import span_of
from toof_shared.model.signals import period_of
from toof_shared.model.trace_specs import Trace, TraceFile

_MUCH = 0.1  # Of a run's tasks.
_MUCH_LATENCY = 0.25
_SETTLED = 200  # Tasks, before a run that is going on is judged by its means.
_PERCENT_LIKE = 5  # A load of 2 or 3 is a common way to overload a node.
_SHOWN = 3


def before_run(scenario: Scenario, nodes: Sequence[str] | None = None) -> dict[str, str]:
    """What the scenario alone shows, by key. A service gives its own `nodes`, and reads no other's traces."""
    nodes = scenario.node_names() if nodes is None else nodes
    found: dict[str, str] = {}
    for look in (_percent_load, _idle_cores, _trace_doubts, _nothing_to_drop):
        found |= look(scenario, nodes)
    return found


def before_live_run(scenario: Scenario, nodes: Sequence[str] | None = None) -> dict[str, str]:
    """The same, and what holds only on the real clock."""
    nodes = scenario.node_names() if nodes is None else nodes
    return before_run(scenario, nodes) | _untold_rates(scenario, nodes)


def _untold_rates(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    """The radio learns of a new rate from a status, and the real clock paces those."""
    for name in nodes if scenario.has_radio and scenario.clock == "real" else ():
        link = scenario.node(name).link_mbps
        changes_hz = 0 if link is None or name == LOCAL else 1 / period_of(link, scenario.slot_s)
        if round(changes_hz) > scenario.status_hz:
            return {
                "status_hz": f"the link_mbps of {name} changes {changes_hz:.0f} times a second, but the radio hears of "
                f"it only {scenario.status_hz:g} times, so uploads will differ from the simulator's; raise `status_hz`"
            }
    return {}


def _percent_load(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    def key_of(name: str) -> str:
        own = scenario.nodes.get(name)
        return f"nodes.{name}.load" if own and "load" in own.model_fields_set else "defaults.load"

    specs = [(key_of(name), scenario.node(name).load) for name in nodes]
    specs += [
        (f"events.{at}.load", event.load) for at, event in scenario.node_events() if event.load and LOCAL in nodes
    ]
    for key, spec in dict.fromkeys(specs):
        if (most := span_of(spec, "load")[1]) >= _PERCENT_LIKE:
            mend = "set `scale: 0.01`" if isinstance(spec, Trace) else f"write {most / 100:g}"
            return {key: f"{key} reaches {most:g}, where 1 keeps a node fully busy; if that is a percentage, {mend}"}
    return {}


def _idle_cores(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    for name in nodes:
        if 0 < (node := scenario.node(name)).capacity < node.cores:
            key = f"nodes.{name}.capacity"
            return {key: f"{name} has {node.cores} cores, but holds only {node.capacity} tasks at once; raise {key}"}
    return {}


def _trace_doubts(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    of_nodes = [trace for name in nodes for trace, _ in scenario.traces_of(name)]
    of_tasks = [spec for _, spec in scenario.workload if isinstance(spec, TraceFile) and LOCAL in nodes]
    return {
        f"{trace.trace}: {key}": f"{trace.trace}: {text}"
        for trace in dict.fromkeys([*of_nodes, *of_tasks])
        for key, text in trace.read().doubts.items()
        if key != "where" or trace not in of_tasks  # Tasks may well be of several kinds.
    }


def _nothing_to_drop(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    workload = scenario.workload
    if LOCAL in nodes and workload.late == "drop" and workload.deadline_s is None and workload.arrivals != "none":
        return {"workload.late": "`late: drop` does nothing to tasks that have no deadline; set workload.deadline_s"}
    return {}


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
