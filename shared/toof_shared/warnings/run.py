"""Warnings that depend on a run's results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from toof_shared.errors import some_of
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.position_specs import Stay
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings import Warnings

_LARGE_SHARE = 0.1  # Of a run's tasks or of its time.
_LARGE_LATENCY_SHARE = 0.25
_MANY_MISINFORMED = 0.25
_SETTLED_TASKS = 200  # A run in progress is judged by its means only after this many tasks.
_SHOWN = 3
_PUSHED_OUT_OF_ONE, _PUSHED_OUT_OF_ALL = 0.5, 0.2  # Shares of the background tasks of one node, and of all nodes.
_DEEP_BACKLOG = 1000  # The default. A smaller one is a choice to reject tasks.
_FILLING_TASKS = 100  # For this many tasks, even stable queues are still filling up.
_FEW_EACH = 5  # Tasks of a device, on average.
_FEW = 20  # Fewer tasks than this are too few to judge by.


@dataclass(frozen=True, kw_only=True)
class RunFacts:
    """What the monitor knows of a run so far."""

    scenario: RecordedScenario
    summary: Mapping[str, Any]
    arrived: int  # All tasks, with those of the warm-up.
    clipped: Mapping[str, Mapping[str, float]]  # By feature: the `tasks` outside its range, and the `low` and `high`.
    stays: Mapping[str, Sequence[float]]  # Of the helpers and devices that come and go.
    tallies: Mapping[str, Mapping[str, int]]  # By node, as in a journal's `Tally`.
    failing: Mapping[str, str]  # The latest warning about each node that keeps failing.
    errors: Mapping[str, str | None]  # Each node's last error, or None once it has done a task.
    open_tasks: Sequence[int]  # The number of open tasks, sampled at evenly spaced arrivals.
    generated: int  # The generated tasks after the warm-up.


def run_warnings(run: RunFacts) -> Warnings:
    """A check that judges by means waits until there are enough tasks, or until the run has ended."""
    found: Warnings = {}
    checks = [_clipped, _missed_events, _all_warmup, _failing]
    if run.summary.get("ended") or run.summary["tasks"] >= _SETTLED_TASKS:
        checks += [_unset_uplink, _background_dropped, _capacity_held_by_link, _old_statuses]
    if run.summary.get("ended"):
        checks += [_still_growing, _never_in_range, _few_tasks_each, _never_came, _ran_past_helpers]
    for check in checks:
        found |= check(run)
    return found


def _clipped(run: RunFacts) -> Warnings:
    found = {}
    for name, seen in run.clipped.items():
        if (share := seen["tasks"] / max(1, run.arrived)) >= _LARGE_SHARE:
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
    return {"events": f"{names} never happened, as the run ended at {span_s:.4g} s; raise `tasks`, or lower `at`"}


def _unset_uplink(run: RunFacts) -> Warnings:
    return {} if run.scenario.uplink else missing_radio(run.summary)


def missing_radio(means: Mapping[str, Any]) -> Warnings:
    """Warns if a free uplink has hidden much of the mean latency. `means` are of one run, or over several seeds."""
    spared_s, latency_s = means["mean_spared_s"], means["mean_latency_s"]
    if not (spared_s and latency_s) or spared_s <= _LARGE_LATENCY_SHARE * latency_s:
        return {}
    return {
        "uplink": f"any number of tasks were sent at once, and waiting for one radio would have added "
        f"{spared_s / latency_s:,.0%} to the mean latency; set `uplink: queued`, or `uplink: free` if that is meant"
    }


def _all_warmup(run: RunFacts) -> Warnings:
    if run.summary.get("ended") and run.summary.get("warmup_tasks") and not run.summary["tasks"]:
        return {"warmup_s": "every task came in the warm-up, so none counts; raise `tasks`, or lower `warmup_s`"}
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


def _background_dropped(run: RunFacts) -> Warnings:
    """A full node drops background tasks, while offloaded tasks wait in the backlog and take each free place."""
    arrived = {node: counts["own_tasks"] for node, counts in run.tallies.items() if "own_tasks" in counts}
    pushed_out = {node: run.tallies[node].get("own_pushed_out", 0) for node in arrived}
    shares = {node: pushed_out[node] / arrived[node] for node in arrived if arrived[node] >= _FEW}
    if not shares:
        return {}
    node = max(shares, key=shares.__getitem__)
    is_one_hit = any(shares[each] >= _PUSHED_OUT_OF_ONE and arrived[each] >= _FILLING_TASKS for each in shares)
    are_all_hit = sum(pushed_out.values()) >= _PUSHED_OUT_OF_ALL * sum(arrived.values())
    if not (is_one_hit or are_all_hit):
        return {}
    lost = run.tallies[node].get("own_lost", 0) / arrived[node]
    return {
        "load": f"{node} lost {lost:.0%} of its own tasks as ours filled its queue, so it ran far less than "
        f"its `load`; raise nodes.{node}.capacity, or lower {_rate_key(run.scenario)}"
    }


def _capacity_held_by_link(run: RunFacts) -> Warnings:
    shut_out = {node: counts.get("shut_out", 0) for node, counts in run.tallies.items()}
    node = max(shut_out, key=shut_out.__getitem__, default=None)
    tasks = run.summary["tasks"] + run.summary["pending"]
    if node is None or shut_out[node] < max(_FEW, _LARGE_SHARE * tasks):
        return {}
    return {
        "capacity": f"{shut_out[node] / tasks:.0%} of the tasks found no room at {node} though it had an idle core, as "
        f"`capacity` also counts the tasks on their way over its long link; raise nodes.{node}.capacity"
    }


def _old_statuses(run: RunFacts) -> Warnings:
    """The real clock paces statuses, and the simulator does not."""
    misinformed = sum(counts.get("misinformed", 0) for counts in run.tallies.values())
    tasks = run.summary["tasks"] + run.summary["pending"]
    if misinformed < max(_FEW, _MANY_MISINFORMED * tasks):
        return {}
    return {
        "status_hz": f"{min(1, misinformed / tasks):.0%} of the tasks found a queue that had changed since its last "
        "status, so policies knew less than they do in the simulator; raise `status_hz`, or set `refresh_s` to make "
        "queues stale in both"
    }


def _still_growing(run: RunFacts) -> Warnings:
    """Under overload, the number of open tasks grows linearly. Chance moves it only by about √tasks."""
    samples, tasks = run.open_tasks, run.generated
    waits_s = sum(run.summary[f"mean_{part}"] or 0 for part in ("backlog_s", "radio_wait_s", "wait_s"))
    if _capacity_held_by_link(run):  # Then `capacity` is the cause, and more speed would not help.
        return {}
    if tasks < _FILLING_TASKS or waits_s <= _LARGE_LATENCY_SHARE * (run.summary["mean_latency_s"] or 0):
        return {}
    quarter = len(samples) // 4
    second, third, last = (fmean(samples[-n * quarter :][:quarter]) for n in (3, 2, 1))  # Means of the quarters.
    growth = last - second
    is_growing = growth >= max(math.sqrt(tasks), second / 2) and last - third >= growth / 4 and samples[-1] >= last
    fix = f"lower {_rate_key(run.scenario)}, or give the nodes or their links more speed"
    if is_growing:
        grew = f"the queues were still growing at the end, with about {samples[-1]:,} tasks under way"
        return {"rate": f"{grew}, so latency depends on the run's length; {fix}"}
    backlogs = [
        run.scenario.backlog if each.backlog is None else each.backlog for each in run.scenario.group_keys.values()
    ]
    # Many devices hold many tasks anyway, so among them a backlog counts as full only if it has rejected a task.
    has_filled = run.scenario.devices is None or "backlog full" in run.summary["lost_by_cause"]
    if has_filled and samples[-1] >= min(backlogs) >= _DEEP_BACKLOG:
        return {"rate": f"the queues kept growing until the backlog was full, so latency depends on `backlog`; {fix}"}
    return {}


def _rate_key(scenario: RecordedScenario) -> str:
    return "workload.arrivals.speedup" if isinstance(scenario.workload.arrivals, dict) else "`rate`"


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
        "untrained policies; raise `tasks`, which is the whole run's"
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
    if span_s >= (1 - _LARGE_SHARE) * last_s:
        return {}
    arrived = sum(stay.from_s <= span_s for stay in devices)
    return {
        "tasks": f"the run ended at {span_s:.4g} s of the devices' {last_s:.4g} s, when {arrived:,} of the "
        f"{len(devices):,} had appeared; raise `tasks`, as a run also ends when the last has left, or set `to`"
    }


def _ran_past_helpers(run: RunFacts) -> Warnings:
    helpers, _ = _split_stays(run)
    if not helpers:
        return {}
    span_s, last_s = run.summary["span_s"], max(stay.to_s for stay in helpers)
    if last_s >= (1 - _LARGE_SHARE) * span_s:
        return {}
    return {
        "nodes": f"the last of the helpers that come and go left at {last_s:.4g} s, but the run went on without them "
        f"until {span_s:.4g} s; lower `tasks`"
    }


def shared_variables(variables: Sequence[str]) -> Warnings:
    """`variables` are shared by the policies of several devices, and changed during the run."""
    if not variables:
        return {}
    return {
        "policy": f"every device's policy shares {some_of(variables)}, which changed in the run; if they decide by "
        "that, the devices have a channel that real ones lack. Keep it on `self`, or give one instance to pool learning"
    }
