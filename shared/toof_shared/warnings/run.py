"""Warnings that depend on a run's results."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from toof_shared.errors import some_of
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.position_specs import Stay
from toof_shared.warnings import Warnings, queues
from toof_shared.warnings.run_facts import FEW, LARGE_LATENCY_SHARE, LARGE_SHARE, OVERLOAD, RunFacts

_MANY_MISINFORMED = 0.25
_SETTLED_TASKS = 200  # A run in progress is judged by its means only after this many tasks.
_SHOWN = 3
_FEW_EACH = 5  # Tasks of a device, on average.


def run_warnings(run: RunFacts) -> Warnings:
    """A check that judges by means waits until there are enough tasks, or until the run has ended."""
    found: Warnings = {}
    checks = [_clipped, _missed_events, _all_warmup, _failing]
    if run.summary.get("ended") or run.summary["tasks"] >= _SETTLED_TASKS:
        checks += [_unset_uplink, queues.background_dropped, queues.capacity_held_by_link, _old_statuses]
    if run.summary.get("ended"):
        checks += [queues.unsettled, _never_in_range, _few_tasks_each, _never_came, _ran_past_helpers]
    for check in checks:
        found |= check(run)
    return found


def _clipped(run: RunFacts) -> Warnings:
    found = {}
    for name, seen in sorted(run.clipped.items()):
        if (share := seen["tasks"] / max(1, run.arrived)) >= LARGE_SHARE:
            low, high = run.scenario.features.range_of(name)
            wider = f"[{min(low, seen['low']):g}, {max(high, seen['high']):g}]"
            found[f"features.{name}"] = (
                f"{name} was outside its range of {low:g} to {high:g} for {share:.0%} of the tasks, so bits and "
                f"policies saw it clipped; set features.{name}, such as to {wider}"
            )
    return found


def _missed_events(run: RunFacts) -> Warnings:
    if run.summary.get("ended") != "complete" or "span_s" not in run.summary:
        return {}
    late = [f"events.{at}" for at, event in enumerate(run.scenario.events) if event.at > run.summary["span_s"]]
    if not late:
        return {}
    names, span_s = some_of(late), run.summary["span_s"]
    fix = f"raise {_length_key(run)}, or lower `at`"
    return {"events": f"{names} never happened, as the run ended at {span_s:.4g} s; {fix}"}


def _length_key(run: RunFacts) -> str:
    """The key that ended the run."""
    return "`duration_s`" if run.summary["span_s"] >= (run.scenario.duration_s or math.inf) else "`tasks`"


def _unset_uplink(run: RunFacts) -> Warnings:
    if run.scenario.uplink or run.scenario.is_demo:  # `demo` is meant as the paper's model.
        return {}
    return missing_radio(run.summary) if run.scenario.devices is None else _unshared_link(run)


def _unshared_link(run: RunFacts) -> Warnings:
    """On a queued uplink, every device has a helper's whole rate at once."""
    node = max(run.airtime_s, key=run.airtime_s.__getitem__, default=None)
    if node is None or run.airtime_s[node] <= OVERLOAD * run.summary["span_s"] or run.summary["tasks"] < FEW:
        return {}
    times = run.airtime_s[node] / run.summary["span_s"]
    return {
        "uplink: shared": f"the link of {node} carried {times:,.1f} times what it can, as each device had the whole "
        "bandwidth; set `uplink: shared`, or `uplink: queued` if that is meant"
    }


def missing_radio(means: Mapping[str, Any]) -> Warnings:
    """Warns if a free uplink has hidden much of the mean latency. `means` are of one run, or over several seeds."""
    spared_s, latency_s = means["mean_spared_s"], means["mean_latency_s"]
    if not (spared_s and latency_s) or spared_s <= LARGE_LATENCY_SHARE * latency_s:
        return {}
    return {
        "uplink": f"any number of tasks were sent at once, and waiting for one radio would have added "
        f"{spared_s / latency_s:,.0%} to the mean latency; set `uplink: queued`, or `uplink: free` if that is meant"
    }


def _all_warmup(run: RunFacts) -> Warnings:
    if run.summary.get("ended") and run.summary.get("warmup_tasks") and not run.summary["tasks"]:
        fix = f"raise {_length_key(run)}, or lower `warmup_s`"
        return {"warmup_s": f"every task came in the warm-up, so none counts; {fix}"}
    return {}


def _failing(run: RunFacts) -> Warnings:
    """A policy may avoid a broken node after one task, long before the task node would set that node aside."""
    never_worked = {
        node: f"{node} has failed every task that it got; its last error: {error}"
        for node, error in run.errors.items()
        if error is not None
    }
    texts = {**never_worked, **run.failing}
    return {f"nodes.{node}.handler": texts[node] for node in list(texts)[:_SHOWN]}


def _old_statuses(run: RunFacts) -> Warnings:
    """The real clock paces statuses, and the simulator does not."""
    misinformed = sum(counts.get("misinformed", 0) for counts in run.tallies.values())
    tasks = run.summary["tasks"] + run.summary["pending"]
    if misinformed < max(FEW, _MANY_MISINFORMED * tasks):
        return {}
    return {
        "status_hz": f"{min(1, misinformed / tasks):.0%} of the tasks found a queue that had changed since its last "
        "status, so policies knew less than they do in the simulator; raise `status_hz`, or set `refresh_s` to make "
        "queues stale in both"
    }


def _never_in_range(run: RunFacts) -> Warnings:
    def may_be_absent_by_chance(node: str) -> bool:
        has_key, fleet = run.scenario.has_position_key, node.rpartition("-")[0]
        return has_key(node, "waypoint") or has_key(LOCAL, "waypoint") or has_key(fleet, "each")

    helpers = {node: counts for node, counts in run.tallies.items() if node != LOCAL}
    absent = [node for node, counts in helpers.items() if "out_of_range" in counts and "in_range" not in counts]
    if len(absent) < len(helpers):
        absent = [node for node in absent if not may_be_absent_by_chance(node)]
    if not absent:
        return {}
    whom = "a device that had a task" if run.scenario.devices else LOCAL
    return {
        "position": f"{some_of(absent)} never came within range of {whom}, and so got no task; check `position` and "
        "`range_m`"
    }


def _few_tasks_each(run: RunFacts) -> Warnings:
    """`tasks` counts for the whole run, so more `devices` make the run shorter."""
    devices = sum(group["count"] for group in run.summary["devices"].values())
    if devices == 1 or run.summary["ended"] != "complete" or run.arrived >= _FEW_EACH * devices:
        return {}
    if _split_stays(run)[1]:  # Then a fleet's file sets how long each device exists.
        return {}
    return {
        "tasks": f"{devices:,} devices shared {run.arrived:,} tasks, so the figures are of empty queues and "
        f"untrained policies; raise {_length_key(run)}, which is the whole run's"
    }


def _split_stays(run: RunFacts) -> tuple[list[Stay], list[Stay]]:
    """The stays of the helpers that come and go, and the stays of the devices that do."""
    devices, stays = run.scenario.groups.group_of, run.stays.items()
    of_helpers = [Stay(*stay) for name, stay in stays if name not in devices]
    return of_helpers, [Stay(*stay) for name, stay in stays if name in devices]


def _never_came(run: RunFacts) -> Warnings:
    """A simulation stops at its number of `tasks`, which may be the first seconds of a long file."""
    _, devices = _split_stays(run)
    if not devices or run.summary["ended"] != "complete":
        return {}
    span_s, last_s = run.summary["span_s"], max(stay.to_s for stay in devices)
    if span_s >= (1 - LARGE_SHARE) * last_s:
        return {}
    arrived = sum(stay.from_s <= span_s for stay in devices)
    return {
        "tasks": f"the run ended at {span_s:.4g} s of the devices' {last_s:.4g} s, when {arrived:,} of the "
        f"{len(devices):,} had appeared; raise {_length_key(run)}, as a run also ends when the last has left, "
        "or set `to`"
    }


def _ran_past_helpers(run: RunFacts) -> Warnings:
    helpers, _ = _split_stays(run)
    if not helpers:
        return {}
    span_s, last_s = run.summary["span_s"], max(stay.to_s for stay in helpers)
    if last_s >= (1 - LARGE_SHARE) * span_s:
        return {}
    return {
        "nodes": f"the last of the helpers that come and go left at {last_s:.4g} s, but the run went on without them "
        f"until {span_s:.4g} s; lower {_length_key(run)}"
    }


def shared_variables(variables: Sequence[str]) -> Warnings:
    """`variables` are shared by the policies of several devices, and changed during the run."""
    if not variables:
        return {}
    return {
        "policy": f"every device's policy shares {some_of(variables)}, which changed in the run; if they decide by "
        "that, the devices have a channel that real ones lack. Keep it on `self`, or give one instance to pool learning"
    }
