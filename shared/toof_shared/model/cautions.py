"""Signs that a run is not what its author meant. Each names the key to set."""

from collections.abc import Mapping, Sequence
from typing import Any

from toof_shared.model.fields import LOCAL
from toof_shared.model.scenario import Scenario
from toof_shared.model.signal_specs import span_of
from toof_shared.model.trace_specs import Trace, TraceFile

_MUCH = 0.1  # Of a run's tasks.
_PERCENT_LIKE = 5  # A load of 2 or 3 is a common way to overload a node.
_SHOWN = 3


def before_run(scenario: Scenario, nodes: Sequence[str] | None = None) -> dict[str, str]:
    """What the scenario alone shows, by key. A service gives its own `nodes`, and reads no other's traces."""
    nodes = scenario.node_names() if nodes is None else nodes
    return _percent_load(scenario, nodes) | _idle_cores(scenario, nodes) | _trace_doubts(scenario, nodes)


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


def after_run(scenario: Mapping[str, Any], summary: Mapping[str, Any]) -> dict[str, str]:
    """What a run has shown, by key. `scenario` is as the record holds it."""
    found = {}
    for name, seen in summary.get("clipped", {}).items():
        if (share := seen["tasks"] / max(1, summary["tasks"] + summary["pending"])) >= _MUCH:
            low, high = map(float, scenario["features"][name])
            wider = f"[{min(low, seen['low']):g}, {max(high, seen['high']):g}]"
            found[f"features.{name}"] = (
                f"{name} was outside its range of {low:g} to {high:g} for {share:.0%} of the tasks, so bits and "
                f"policies saw it clipped; set features.{name}, such as to {wider}"
            )
    if summary.get("ended") == "complete" and "span_s" in summary:
        late = [f"events.{at}" for at, event in enumerate(scenario["events"]) if event["at"] > summary["span_s"]]
        if late:
            names = ", ".join(late[:_SHOWN]) + f" and {len(late) - _SHOWN} more" * (len(late) > _SHOWN)
            found["events"] = (
                f"{names} never happened, as the run ended at {summary['span_s']:.4g} s; raise `tasks`, or lower `at`"
            )
    return found
