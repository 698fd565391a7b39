"""Warnings that can be found from a scenario alone, before it is run."""

import math
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from toof_shared.model.channel import reach_m
from toof_shared.model.devices import plan_devices
from toof_shared.model.mobility import device_tracks, make_track, moves
from toof_shared.model.signals import period_of
from toof_shared.scenario.fields import LOCAL, NO_DEVICE_LINK
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.signal_specs import span_of
from toof_shared.scenario.trace_specs import ArrivalTrace, Trace, TraceFile
from toof_shared.warnings import Warnings, trace_times
from toof_shared.warnings.live import ineffective_keys
from toof_shared.warnings.periods import unset_period
from toof_shared.warnings.positions import position_warnings
from toof_shared.warnings.run_facts import LARGE_SHARE

_PERCENT_LIKE = 5  # A load of 2 or 3 is a common way to overload a node.
_MOST_W = 1000  # Of one core.


def scenario_warnings(scenario: Scenario, nodes: Sequence[str] | None = None) -> Warnings:
    """A service gives its own `nodes`, so that it reads no other node's traces."""
    nodes = scenario.node_names() if nodes is None else nodes
    found: Warnings = {}
    for check in (_percent_load, _idle_cores, _range_ignored, _trace_warnings, _shifted_signals):
        found |= check(scenario, nodes)
    energy = implausible_energy(scenario, nodes)
    if energy and RecordedScenario.model_validate(scenario.editable()).sets_energy:  # Or the total is not shown.
        found |= energy
    if LOCAL in nodes:
        for check_devices in _CHECKS_OF_DEVICES:
            found |= check_devices(scenario)
        found |= position_warnings(scenario)
    return found


def live_scenario_warnings(scenario: Scenario, nodes: Sequence[str] | None = None) -> Warnings:
    """`scenario_warnings`, and the warnings that apply only on the real clock."""
    nodes = scenario.node_names() if nodes is None else nodes
    found = scenario_warnings(scenario, nodes) | _unreported_rates(scenario, nodes)
    if scenario.clock == "lockstep" and LOCAL in nodes:
        found |= uncalled_services(scenario)
    return found | _ineffective_speeds(scenario, nodes)


def uncalled_services(scenario: Scenario) -> Warnings:
    """For a simulation, or a run in lockstep."""
    for node in _nodes(scenario, scenario.node_names()):
        if node.spec.service and node.spec.capacity and not node.spec.running_time:
            return {
                "service": f"only the real clock calls the service of {node.name}, so here its running times are a "
                "guess from `complexity` and `cpu_ghz`; run it live, and then use `toof calibrate`"
            }
    return {}


def trace_cut_short(scenario: Scenario, default_tasks: int) -> Warnings:
    """For a simulation, which stops at a default number of tasks unless the scenario says when it ends."""
    if scenario.tasks or scenario.duration_s:
        return {}
    traced = 0
    for device in plan_devices(scenario):
        arrivals = device.scenario.workload.arrivals
        if isinstance(arrivals, ArrivalTrace):
            traced += len(arrivals.read_for(device.name).times_s)
    if default_tasks >= (1 - LARGE_SHARE) * traced:
        return {}
    return {
        "workload.arrivals": f"the run ends after {default_tasks:,} tasks, but its traces have {traced:,} arrivals; "
        "set `tasks` or `duration_s`"
    }


def implausible_energy(scenario: Scenario, nodes: Sequence[str] | None = None) -> Warnings:
    """A core at f Hz draws κ·f³ watts. Papers often give a whole server's speed as that of one core."""
    for node in _nodes(scenario, scenario.node_names() if nodes is None else nodes):
        ghz = span_of(node.spec.cpu_ghz, "cpu_ghz")[1]
        kappa = node.spec.effective_kappa
        watts = kappa * (ghz * 1e9) ** 3
        if node.spec.capacity and watts > _MOST_W:
            return {
                "kappa": f"a core of {node.name} draws {watts / 1000:,.1f} kW at {ghz:.3g} GHz, so the total energy "
                f"is not realistic; lower its `kappa`, which is {kappa:g}"
            }
    return {}


class _Node(NamedTuple):
    """A helper, or the queue of a group's first device."""

    name: str
    key: str  # Where the scenario sets its keys.
    spec: NodeSpec
    own_keys: set[str]  # The keys that do not come from `defaults`.


def _nodes(scenario: Scenario, names: Sequence[str]) -> list[_Node]:
    def own_keys(keys: Scenario, name: str) -> set[str]:
        return keys.own_keys(name).model_fields_set

    found = [
        _Node(name, f"nodes.{name}", scenario.node(name), own_keys(scenario, name)) for name in names if name != LOCAL
    ]
    if LOCAL not in names:
        return found
    groups = scenario.groups()
    for group, keys in scenario.by_group().items():
        name = groups.members[group][0] if groups.are_declared else LOCAL
        found.append(
            _Node(name, scenario.key_of(group, LOCAL), keys.as_written(LOCAL).for_node(name), own_keys(keys, LOCAL))
        )
    return found


def _unreported_rates(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    """The radio learns of a new rate from a status, and on the real clock `status_hz` limits the statuses."""
    if not (scenario.has_radio and scenario.clock == "real"):
        return {}
    for name in nodes:
        link = scenario.node(name).link_mbps
        changes_hz = 0 if link is None or name == LOCAL else 1 / period_of(link, scenario.slot_s)
        if round(changes_hz) > scenario.status_hz:
            return {
                "status_hz": f"the link_mbps of {name} changes {changes_hz:.0f} times a second, but its status is sent "
                f"only {scenario.status_hz:g} times, so uploads will differ from the simulator's; raise `status_hz`"
            }
    return {}


def _ineffective_speeds(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    """`cpu_ghz` and `cqi` also serve as features, so they get a warning only when an event sets them."""
    if scenario.clock != "real":
        return {}
    sends_for_real = not (scenario.has_radio or scenario.generates_tasks())
    found: Warnings = {}
    for node in _nodes(scenario, nodes):
        events = [event for _, event in scenario.node_events() if fnmatchcase(node.name, event.node)]
        keys = {key for event in events for key in event.changes()}
        if node.spec.link_mbps is not None:
            keys.add("link_mbps")
        found |= ineffective_keys(keys, has_handler=node.spec.has_handler, sends_for_real=sends_for_real)
    return found


def _percent_load(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    specs = [
        (f"{node.key if 'load' in node.own_keys else 'defaults'}.load", node.spec.load)
        for node in _nodes(scenario, nodes)
    ]
    specs += [
        (f"events.{at}.load", event.load) for at, event in scenario.node_events() if event.load and LOCAL in nodes
    ]
    for key, spec in dict.fromkeys(specs):
        if (most := span_of(spec, "load")[1]) >= _PERCENT_LIKE:
            fix = "set `scale: 0.01`" if isinstance(spec, Trace) else f"write {most / 100:g}"
            return {key: f"{key} reaches {most:g}, where 1 keeps a node fully busy; if that is a percentage, {fix}"}
    return {}


def _idle_cores(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    for name, where, node, _ in _nodes(scenario, nodes):
        if 0 < node.capacity < node.cores:
            key = f"{where}.capacity"
            return {key: f"{name} has {node.cores} cores, but holds only {node.capacity} tasks at once; raise {key}"}
    return {}


def _device_inherits_cores(scenario: Scenario) -> Warnings:
    has_helpers = scenario.helpers or scenario.nodes.keys() - {LOCAL}
    for _, where, device, own_keys in _nodes(scenario, [LOCAL]):
        if has_helpers and "cores" not in own_keys and device.cores > 1 and device.capacity:
            return {
                f"{where}.cores": f"the device has the helpers' {device.cores} cores too, as `defaults` holds for "
                f"local; set {where}.cores"
            }
    return {}


def _range_ignored(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    """A node with its own channel ignores its position. That is intended only if the channel comes from a trace."""
    for name in nodes:
        node = scenario.node(name)
        if name == LOCAL or node.position is None or scenario.has_range(name):
            continue
        key, channel = ("cqi", node.cqi) if node.link_mbps is None else ("link_mbps", node.link_mbps)
        if not isinstance(channel, Trace) and (moves(node.position) or _may_be_far(scenario, name)):
            return {
                "range": f"{name} has a `{key}` of its own, so its `position` sets neither its channel nor its range, "
                f"and it serves however far away it is; set `range_m`, or remove `{key}` or `position`"
            }
    return {}


def _may_be_far(scenario: Scenario, name: str) -> bool:
    """Whether a device moves, or stands beyond a radio's reach of this node."""
    if any(moves(group.as_written(LOCAL).position) for group in scenario.by_group().values()):
        return True
    there, furthest_m = make_track(scenario, name, 0.0)(0.0), reach_m(scenario.bandwidth_mhz)[0]
    tracks = device_tracks(scenario, plan_devices(scenario), 0.0).values()
    return any(math.dist(there, track(0.0)) > furthest_m for track in tracks)


def _idle_range(scenario: Scenario) -> Warnings:
    if scenario.range_m is None:
        return {}
    placed = [name for name in scenario.helper_names() if scenario.has_range(name)]
    furthest_m = reach_m(scenario.bandwidth_mhz)[0]
    if not placed:
        return {"range_m": "`range_m` does nothing, as no helper has a `position`"}
    if scenario.range_m > furthest_m and all(map(scenario.is_ranged, placed)):
        return {
            "range_m": f"`range_m` does nothing, as a channel that follows the distance ends at {furthest_m:.0f} m; "
            "to reach further, give the helpers a `link_mbps`"
        }
    return {}


def _device_links(scenario: Scenario) -> Warnings:
    """Users often try to give a device its own `link_mbps`, which has no effect."""
    if scenario.devices is None:
        return {}
    keys = [f"{node.key}.link_mbps" for node in _nodes(scenario, [LOCAL]) if "link_mbps" in node.own_keys]
    for index, event in scenario.node_events():
        if event.link_mbps is not None and not any(fnmatchcase(name, event.node) for name in scenario.helper_names()):
            keys.append(f"events.{index}.link_mbps")
    return {key: f"{key} does nothing: {NO_DEVICE_LINK}" for key in keys[:1]}


def _trace_warnings(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    specs = [node.spec for node in _nodes(scenario, nodes)]
    of_nodes = [trace for spec in specs for trace, _ in spec.traces()]
    workloads = [group.workload.of_all_devices() for group in scenario.by_group().values() if LOCAL in nodes]
    of_tasks = [spec for workload in workloads for _, spec in workload if isinstance(spec, TraceFile)]
    return {
        f"{trace.trace}: {key}": f"{trace.trace}: {text}"
        for trace in dict.fromkeys([*of_nodes, *of_tasks])
        for key, text in trace.read().warnings.items()
        if key != "where" or trace not in of_tasks  # Tasks may well be of several kinds.
    }


def _shifted_signals(scenario: Scenario, nodes: Sequence[str]) -> Warnings:
    placeless = {node.name: node.spec.model_copy(update={"position": None}) for node in _nodes(scenario, nodes)}
    return trace_times.of_signals((name, trace) for name, spec in placeless.items() for trace, _ in spec.traces())


def _fleet_warnings(scenario: Scenario) -> Warnings:
    return {
        f"{fleet.trace}: {key}": f"{fleet.trace}: {text}"
        for fleet in scenario.fleets().values()
        for key, text in fleet.reading.warnings.items()
    }


def _nothing_to_drop(scenario: Scenario) -> Warnings:
    """One group may well have deadlines where another has none."""
    workloads = [group.workload for group in scenario.by_group().values()]
    dropping = [workload for workload in workloads if workload.late == "drop" and workload.arrivals != "none"]
    if dropping and all(workload.deadline_s is None for workload in dropping):
        return {"workload.late": "`late: drop` does nothing to tasks that have no deadline; set workload.deadline_s"}
    return {}


def _baseline_without_nodes(scenario: Scenario) -> Warnings:
    """`all-remote` is not checked, as a helper may join that the scenario does not name."""
    for name, group in scenario.by_group().items():
        if group.policy.name == "all-local" and not group.as_written(LOCAL).capacity:
            key = f"{scenario.key_of(name, LOCAL)}.capacity"
            return {key: f"`all-local` loses every task, as the device takes none; raise {key}"}
    return {}


_CHECKS_OF_DEVICES = (
    _device_inherits_cores,
    _nothing_to_drop,
    _idle_range,
    _device_links,
    _fleet_warnings,
    _baseline_without_nodes,
    unset_period,
)
