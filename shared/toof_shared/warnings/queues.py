"""Warnings that a run's queues were too full, or had not settled."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from toof_shared.scenario.fields import node_order
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings import Warnings
from toof_shared.warnings.run_facts import FEW, LARGE_LATENCY_SHARE, LARGE_SHARE, OVERLOAD, OpenTasks, RunFacts

_PUSHED_OUT_OF_ONE, _PUSHED_OUT_OF_ALL = 0.5, 0.2  # Shares of the background tasks of one node, and of all nodes.
_DEEP_BACKLOG = 1000  # The default. A smaller one is a choice to reject tasks.
_FILLING_TASKS = 100  # For this many tasks, even stable queues are still filling up.
_FILLING_TASKS_OF_A_GROUP = 30
_MANY_TIMED_OUT = 0.02
_SETTLING_TIMES, _WARMUP_SETTLING_TIMES = 20, 3  # How long a run must be, or else its warm-up.
_STILL_FILLING = 0.8  # The open tasks of the first quarter, as a share of those later.


def background_dropped(run: RunFacts) -> Warnings:
    """A full node drops background tasks, while offloaded tasks wait in the backlog and take each free place."""
    arrived = {node: counts["own_tasks"] for node, counts in run.tallies.items() if "own_tasks" in counts}
    pushed_out = {node: run.tallies[node].get("own_pushed_out", 0) for node in arrived}
    shares = {node: pushed_out[node] / arrived[node] for node in arrived if arrived[node] >= FEW}
    if not shares:
        return {}
    node = max(sorted(shares, key=node_order), key=shares.__getitem__)
    is_one_hit = any(shares[each] >= _PUSHED_OUT_OF_ONE and arrived[each] >= _FILLING_TASKS for each in shares)
    are_all_hit = sum(pushed_out.values()) >= _PUSHED_OUT_OF_ALL * sum(arrived.values())
    if not (is_one_hit or are_all_hit):
        return {}
    lost = run.tallies[node].get("own_lost", 0) / arrived[node]
    return {
        "load": f"{node} lost {lost:.0%} of its background tasks because offloaded tasks filled its queue, so it "
        f"ran far less than its `load`; raise nodes.{node}.capacity, or lower {_rate_key(run.scenario)}"
    }


def capacity_held_by_link(run: RunFacts) -> Warnings:
    shut_out = {node: counts.get("shut_out", 0) for node, counts in run.tallies.items()}
    node = max(shut_out, key=shut_out.__getitem__, default=None)
    tasks = run.summary["tasks"] + run.summary["pending"]
    if node is None or shut_out[node] < max(FEW, LARGE_SHARE * tasks):
        return {}
    return {
        "capacity": f"{shut_out[node] / tasks:.0%} of the tasks found no room at {node} though it had an idle core, as "
        f"`capacity` also counts the tasks on their way over its long link; raise nodes.{node}.capacity"
    }


def unsettled(run: RunFacts) -> Warnings:
    """Whether latency depends on how long the run was, or on a limit. Only the first warning that holds is given."""
    if capacity_held_by_link(run):  # Then `capacity` is the cause, and more speed would not help.
        return {}
    return _still_growing(run) or _backlog_filled(run) or _timed_out(run) or _group_growing(run) or _too_short(run)


def _still_growing(run: RunFacts) -> Warnings:
    samples, tasks = run.open_tasks
    if tasks < _FILLING_TASKS or not (_waits_much(run.summary) and _is_growing(run.open_tasks)):
        return {}
    return {
        "rate": f"the queues were still growing at the end, with about {samples[-1]:,} tasks under way, so latency "
        f"depends on the run's length; {_less_load(_rate_key(run.scenario))}"
    }


def _backlog_filled(run: RunFacts) -> Warnings:
    scenario, samples = run.scenario, run.open_tasks.samples
    backlogs = [scenario.backlog if each.backlog is None else each.backlog for each in scenario.group_keys.values()]
    # Many devices hold many tasks anyway, so among them a backlog counts as full only if it has rejected a task.
    has_filled = scenario.devices is None or "backlog full" in run.summary["lost_by_cause"]
    if not (has_filled and _waits_much(run.summary) and samples and samples[-1] >= min(backlogs) >= _DEEP_BACKLOG):
        return {}
    fix = _less_load(_rate_key(scenario))
    return {"rate": f"the queues kept growing until the backlog was full, so latency depends on `backlog`; {fix}"}


def _timed_out(run: RunFacts) -> Warnings:
    """Overloaded queues stop growing once their tasks time out."""
    for figures in (run.summary, *run.summary["devices"].values()):
        timed_out = figures["lost_by_cause"].get("timed out", 0)
        if timed_out >= max(FEW, _MANY_TIMED_OUT * figures["tasks"]) and _waits_much(figures):
            return {
                "rate": f"the queues kept growing until {timed_out:,} tasks timed out, so latency depends on "
                f"`timeout_s`; {_less_load(_rate_key(run.scenario))}"
            }
    return {}


def _group_growing(run: RunFacts) -> Warnings:
    """The tasks of a small group are lost among all the others."""
    for group, open_tasks in run.open_tasks_by_group.items():
        figures = run.summary["devices"][group]
        if open_tasks.generated < _FILLING_TASKS_OF_A_GROUP or not _waits_much(figures):
            continue
        airtime_s = figures["outcomes"].get("done", 0) * (figures["mean_transfer_s"] or 0)
        radio_load = airtime_s / figures["count"] / run.arrivals_s if run.arrivals_s else 0
        if _is_growing(open_tasks) or (run.scenario.has_radio and radio_load >= OVERLOAD):
            return {
                "rate": f"the queues of {group} were still growing at the end, with about {open_tasks.samples[-1]:,} "
                f"tasks under way, so its latency depends on the run's length; {_less_load('its rate')}"
            }
    return {}


def _too_short(run: RunFacts) -> Warnings:
    """Queues begin empty. An M/M/1 queue then gives a mean latency that is too low by about `settle_s` ÷ the time."""
    summary, (samples, tasks) = run.summary, run.open_tasks
    work_s = (summary["mean_transfer_s"] or 0) + (summary["mean_service_s"] or 0)
    if not _has_steady_load(run):
        return {}
    if tasks < _FILLING_TASKS or not (work_s and run.arrivals_s and _waits_much(summary)):
        return {}
    waits_s = _waits_s(summary)
    settle_s = waits_s * (waits_s + work_s) / work_s
    counted_s = run.arrivals_s
    if counted_s >= _SETTLING_TIMES * settle_s or run.scenario.warmup_s >= _WARMUP_SETTLING_TIMES * settle_s:
        return {}
    # Until the first tasks end, their number rises even where nothing waits. So two latencies are left out.
    skipped_share = min(0.5, 2 * (waits_s + work_s) / counted_s)
    first, *others = _quarters(samples[round(skipped_share * len(samples)) :])
    later = fmean(others)
    if first >= _STILL_FILLING * later or later - first < 3 * math.sqrt(later):
        return {}  # The queues filled sooner than that, or the difference may be chance.
    return {
        "duration_s": f"the run is too short, as its queues were still filling for much of its {counted_s:.3g} s, so "
        "latency is too low; raise `duration_s` or `tasks`, and leave out the start with `warmup_s`"
    }


def _has_steady_load(run: RunFacts) -> bool:
    """Otherwise the queues are meant to change during the run."""
    scenario = run.scenario
    workloads = [scenario.workload, *(group.workload for group in scenario.group_keys.values())]
    return not (scenario.events or run.stays or any(each.has_traced_arrivals for each in workloads))


def _waits_s(figures: Mapping[str, Any]) -> float:
    return math.fsum(figures[f"mean_{part}"] or 0 for part in ("backlog_s", "radio_wait_s", "wait_s"))


def _waits_much(figures: Mapping[str, Any]) -> bool:
    """A download counts too, as it includes the wait for the receiver."""
    waits_s = _waits_s(figures) + (figures["mean_download_s"] or 0)
    return bool(waits_s > LARGE_LATENCY_SHARE * (figures["mean_latency_s"] or 0))


def _quarters(samples: Sequence[int]) -> list[float]:
    """The mean of each quarter."""
    size = len(samples) // 4
    return [fmean(samples[-n * size :][:size]) for n in (4, 3, 2, 1)]


def _is_growing(open_tasks: OpenTasks) -> bool:
    """Under overload, the number of open tasks grows linearly. Chance moves it only by about √tasks."""
    _, second, third, last = _quarters(open_tasks.samples)
    growth = last - second
    is_still_rising = last - third >= growth / 4 and open_tasks.samples[-1] >= last
    return growth >= max(math.sqrt(open_tasks.generated), second / 2) and is_still_rising


def _less_load(rate: str) -> str:
    return f"lower {rate}, or give the nodes or their links more speed"


def _rate_key(scenario: RecordedScenario) -> str:
    return "workload.arrivals.speedup" if scenario.workload.has_traced_arrivals else "`rate`"
