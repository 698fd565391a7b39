"""The live state, as the HTTP API gives it."""

from collections import Counter
from itertools import islice
from typing import Any

from toof_monitor.analysis.decisions import aims
from toof_monitor.analysis.recent import MOST_GROUPS, RECENT_S, group_figures
from toof_monitor.live.node import MonitorNode
from toof_monitor.record.sums import Sums
from toof_shared.model.channel import reach_m
from toof_shared.model.latency import MEAN_PARTS
from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_shared.scenario.injection import Injection, describe
from toof_shared.warnings.live import ineffective_keys, lacking_handler

_OF_THE_TASK_NODE = ("policies", "in_ms", "backlog", "rate_asked", "rate_each", "behind")


def state(monitor: MonitorNode, now: float, connected: bool) -> dict[str, Any]:
    recorder, task_node = monitor.recorder, monitor.task_node
    total = recorder.history.total() if recorder else Sums()
    lag_s = _record_lag_s(monitor, now)
    since_s = monitor.run_time(now) - lag_s - RECENT_S
    recent = recorder.history.since(since_s) if recorder else Sums()
    data = recorder.summary() if recorder else total.summary()
    data |= {
        "run": None,
        "state": "waiting",
        "time_s": 0.0,
        "policies": [],
        "in_ms": [],
        "backlog": 0,
        "broker": connected,
    }
    data |= {"rate_asked": None, "rate_each": None, "rate_held": 0.0, "behind": False}
    if task_node:
        beacon = task_node.beacon
        silent = beacon.state != "ended" and now - monitor.task_node_at > SILENT_S
        data |= {key: getattr(task_node, key) for key in _OF_THE_TASK_NODE}
        data["policy"] = data.get("policy", task_node.policy) if monitor.groups.are_declared else task_node.policy
        data |= {"run": beacon.run, "state": "silent" if silent else beacon.state, "time_s": beacon.time_s}
        data["rate_held"] = 0.0 if silent else task_node.rate_held
        if task_node.without_handler:
            data["warnings"] = data.get("warnings", {}) | lacking_handler(task_node.without_handler)
    dropped = Counter(monitor.dropped) + Counter(task_node.dropped if task_node else {})
    for report in monitor.reports.values():
        dropped.update(report.dropped)
    data["dropped"] = dict(dropped.most_common(32))
    data["recent"] = recent.summary()
    data["record_lag_s"] = lag_s
    has_several_groups = len(monitor.groups.members) > 1
    data["aims"] = aims(monitor.record.db, of_several_groups=has_several_groups) if monitor.record else []
    data["nodes"] = {
        name: _node(monitor, name, now) | {"offloaded": total.nodes[name]}
        for name in sorted(monitor.roster.members, key=node_order)
    }
    scenario = recorder.scenario if recorder else None
    data["warmup_s"] = scenario.warmup_s if scenario else 0
    data["latency_parts"] = MEAN_PARTS
    data.setdefault("shows_energy", False)
    data.setdefault("has_bits", True)
    data["range_m"] = (scenario.range_m or reach_m(scenario.bandwidth_mhz)[0]) if scenario else None
    data |= _devices(monitor, data, recent, since_s)
    data["injections"] = injections(monitor, now)
    return data


def _record_lag_s(monitor: MonitorNode, now: float) -> float:
    """How far the record is behind. That shows only while tasks arrive: otherwise a run may have no new entries."""
    recorder, task_node = monitor.recorder, monitor.task_node
    if not (recorder and task_node and task_node.rate_held) or now - monitor.task_node_at > SILENT_S:
        return 0.0
    return max(0.0, monitor.run_time(now) - float(recorder.figures.about.get("span_s", 0.0)))


def injections(monitor: MonitorNode, now: float) -> list[dict[str, Any]]:
    """The active injections, oldest first."""
    found: list[dict[str, Any]] = [
        {
            "id": applied.id,
            "node": applied.devices[0] if applied.devices and len(applied.devices) == 1 else name,
            "devices": applied.devices and len(applied.devices),  # None: on all of the queues.
            "changes": applied.injection.changes(),
            "text": describe(applied.injection),
            "start_s": applied.start_s,
            "remaining_s": None if applied.end_s is None else max(0.0, applied.end_s - monitor.reports[name].time_s),
        }
        for name in monitor.roster.members
        if name in monitor.reports and monitor.is_reachable(name, now)
        for applied in monitor.reports[name].injections
        if applied.active
    ]
    return sorted(found, key=lambda injection: injection["start_s"])


def injection_warnings(monitor: MonitorNode, injection: Injection, targets: list[str]) -> list[str]:
    """What this injection will not change about the real work on these nodes or devices."""
    if not (monitor.recorder and monitor.record and monitor.recorder.scenario):
        return []
    scenario, members = monitor.recorder.scenario, monitor.roster.members
    nodes = {name if name in members else LOCAL for name in targets} & members.keys()
    has_handler = any(members[name].status.has_handler for name in nodes)
    has_submitted = monitor.record.db.execute("SELECT 1 FROM tickets LIMIT 1").fetchone() is not None
    is_for_submitted = has_handler or has_submitted or scenario.workload.arrivals == "none"
    sends_for_real = is_for_submitted and not scenario.has_radio
    return list(ineffective_keys(injection.changes(), has_handler=has_handler, sends_for_real=sends_for_real).values())


def weights(monitor: MonitorNode, name: str) -> dict[str, Any]:
    report = monitor.reports.get(name)
    return {
        "features": monitor.feature_names,
        "device": monitor.task_node.device if monitor.task_node and monitor.groups.are_declared else None,
        "learned": monitor.task_node.weights.get(name) if monitor.task_node else None,
        "true": report.models.get(report.model) if report else None,
    }


def _devices(monitor: MonitorNode, data: dict[str, Any], recent: Sums, since_s: float) -> dict[str, Any]:
    """Each group's figures, recent figures, rate and backlog, and each device's position."""
    recorder, task_node = monitor.recorder, monitor.task_node
    if recorder is None or task_node is None or not recorder.figures.by_group.groups.are_declared:
        return {"devices": data.get("devices", {}), "device_count": 1, "has_devices": False, "positions": {}}
    by_group, devices = recorder.figures.by_group, {}
    for group, figures in islice(data["devices"].items(), MOST_GROUPS):
        now = task_node.groups.get(group)
        devices[group] = figures | {
            "recent": group_figures(by_group.since(since_s, group) if by_group.several else recent),
            "rate": now.rate if now else None,
            "backlog": now.backlog if now else 0,
        }
    # A fleet stays listed while none of its devices is present, so that the map neither vanishes nor changes colours.
    positions: dict[str, dict[str, list[int]]] = {group: {} for group in devices if recorder.figures.stays}
    for device, point in task_node.positions.items():
        if device in by_group.groups.group_of:
            positions.setdefault(by_group.groups.group_of[device], {})[device] = [round(metres) for metres in point]
    return {
        "devices": devices,
        "device_count": len(by_group.groups.group_of),
        "has_devices": True,
        "positions": positions,
    }


def _node(monitor: MonitorNode, name: str, now: float) -> dict[str, Any]:
    member = monitor.roster.members[name]
    node_state = member.state(now)
    fields = {
        key: getattr(member.status, key)
        for key in ("queue_length", "room", "load", "cpu_ghz", "cqi", "cores", "extras")
    }
    if (report := monitor.reports.get(name)) and report.position:
        fields["position"] = [round(metres, 1) for metres in report.position]
        if monitor.groups.are_declared and member.status.link_mbps is None:
            fields["cqi_by_distance"] = True  # Each device has its own CQI, so the CQI in the status means nothing.
    is_online = node_state in ("online", "full")
    is_aside = is_online and monitor.task_node is not None and name in monitor.task_node.set_aside
    return {"online": is_online, "state": "set aside" if is_aside else node_state, **fields}
