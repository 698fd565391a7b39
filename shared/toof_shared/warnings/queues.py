"""Warnings that a run's queues were too full, or had not settled."""

import math
from statistics import fmean

from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings import Warnings
from toof_shared.warnings.run_facts import FEW, LARGE_LATENCY_SHARE, LARGE_SHARE, RunFacts

_PUSHED_OUT_OF_ONE, _PUSHED_OUT_OF_ALL = 0.5, 0.2  # Shares of the background tasks of one node, and of all nodes.
_DEEP_BACKLOG = 1000  # The default. A smaller one is a choice to reject tasks.
_FILLING_TASKS = 100  # For this many tasks, even stable queues are still filling up.


def background_dropped(run: RunFacts) -> Warnings:
    """A full node drops background tasks, while offloaded tasks wait in the backlog and take each free place."""
    arrived = {node: counts["own_tasks"] for node, counts in run.tallies.items() if "own_tasks" in counts}
    pushed_out = {node: run.tallies[node].get("own_pushed_out", 0) for node in arrived}
    shares = {node: pushed_out[node] / arrived[node] for node in arrived if arrived[node] >= FEW}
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


def still_growing(run: RunFacts) -> Warnings:
    """Under overload, the number of open tasks grows linearly. Chance moves it only by about √tasks."""
    samples, tasks = run.open_tasks, run.generated
    waits_s = sum(run.summary[f"mean_{part}"] or 0 for part in ("backlog_s", "radio_wait_s", "wait_s"))
    if capacity_held_by_link(run):  # Then `capacity` is the cause, and more speed would not help.
        return {}
    if tasks < _FILLING_TASKS or waits_s <= LARGE_LATENCY_SHARE * (run.summary["mean_latency_s"] or 0):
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
