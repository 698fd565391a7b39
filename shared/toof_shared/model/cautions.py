"""Signs in a scenario that its run will not be what its author meant. Each names the key to set."""

from collections.abc import Sequence

from toof_shared.model.fields import LOCAL
from toof_shared.model.position_specs import Route, Waypoint
from toof_shared.model.scenario import Scenario
from toof_shared.model.signal_specs import span_of
from toof_shared.model.signals import period_of
from toof_shared.model.trace_specs import Trace, TraceFile
from toof_shared.model.tracks import Reach

_PERCENT_LIKE = 5  # A load of 2 or 3 is a common way to overload a node.


def before_run(scenario: Scenario, nodes: Sequence[str] | None = None) -> dict[str, str]:
    """What the scenario alone shows, by key. A service gives its own `nodes`, and reads no other's traces."""
    nodes = scenario.node_names() if nodes is None else nodes
    found: dict[str, str] = {}
    for look in (_percent_load, _idle_cores, _servers_cores, _range_ignored, _trace_doubts, _nothing_to_drop):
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


def _servers_cores(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    own, device = scenario.nodes.get(LOCAL), scenario.node(LOCAL)
    has_helpers = scenario.helpers or scenario.nodes.keys() - {LOCAL}
    if LOCAL not in nodes or not has_helpers or (own and "cores" in own.model_fields_set):
        return {}
    if device.cores == 1 or not device.capacity:
        return {}
    return {
        "nodes.local.cores": f"the device has the helpers' {device.cores} cores too, as `defaults` holds for local; "
        "set nodes.local.cores"
    }


def _range_ignored(scenario: Scenario, nodes: Sequence[str]) -> dict[str, str]:
    """A channel of its own makes a node's position a mere picture. One that was measured on the way is meant to."""
    device = scenario.node(LOCAL).position
    for name in nodes:
        node = scenario.node(name)
        if name == LOCAL or node.position is None or scenario.is_ranged(name):
            continue
        key, channel = ("cqi", node.cqi) if node.link_mbps is None else ("link_mbps", node.link_mbps)
        moves = isinstance(node.position, Waypoint | Route) or isinstance(device, Waypoint | Route)
        if not isinstance(channel, Trace) and (moves or _is_far(scenario, name)):
            return {
                "range": f"{name} has a `{key}` of its own, so its `position` sets neither its channel nor its range, "
                f"and it serves however far away it is; remove `{key}` or `position`"
            }
    return {}


def _is_far(scenario: Scenario, name: str) -> bool:
    return not Reach(scenario, name, 0.0).at(0.0)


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
