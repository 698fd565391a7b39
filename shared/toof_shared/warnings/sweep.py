"""Warnings that a swept key does nothing, or not what it seems to do."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from toof_shared.errors import suggest
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import TraceFile
from toof_shared.warnings import Warnings
from toof_shared.warnings.periods import first_without_period

NO_GROUP_FOLLOWS = "the policy that was given decides nothing, as every group names its own; take it out of a group"


def sweep_warnings(base: Scenario, swept: Sequence[Scenario], keys: Iterable[str], *, policies: int) -> Warnings:
    """Before the runs. `swept` has the scenario of each case. A key gets only the first warning that holds."""
    found: Warnings = {}
    if policies > 1 and not any(scenario.groups_without_own("policy") for scenario in swept):
        found["policies"] = NO_GROUP_FOLLOWS
    for key in keys:
        for check in (_new_node, _status_rate, _helpers_deadline, _rate, _helpers, _device_alone, _bandwidth):
            warning = check(key, base, swept)
            if warning:
                found |= warning
                break
    return found


def keys_without_effect(
    cases: Mapping[str, Mapping[str, Any]], summaries: Mapping[str, list[dict[str, Any]]]
) -> Warnings:
    """A key had no effect if every figure of each policy was the same at all its values. `cases` come from a plan."""
    found: Warnings = {}
    for key in next(iter(cases.values()))["set"]:
        groups: dict[str, list[list[dict[str, Any]]]] = {}
        for label, case in cases.items():
            others = {other: value for other, value in case["set"].items() if other != key}
            figures = [run | {"warnings": None} for run in summaries[label]]
            groups.setdefault(repr((case["policy"], others)), []).append(figures)
        if all(len(group) > 1 and group.count(group[0]) == len(group) for group in groups.values()):
            found |= _about(key, f"sweeping {key} changed no figure, so it has no effect in this scenario")
    return found


def _about(key: str, text: str) -> Warnings:
    return {f"--set {key}": text}


def _new_node(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    where, _, rest = key.partition(".")
    name = rest.partition(".")[0]
    if where != "nodes" or not name or "*" in name or name in {*base.node_names(), *base.nodes}:
        return {}
    if all(name in scenario.model_copy(update={"nodes": {}}).node_names() for scenario in swept):
        return {}  # A sweep of `helpers` makes it.
    return _about(
        key, f"sweeping {key} adds a node, as the scenario has no {name!r}; {suggest(name, base.node_names())}"
    )


def _status_rate(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    if key != "status_hz":
        return {}
    return _about(
        key,
        "sweeping status_hz does nothing, as it paces statuses only on the real clock; to make them stale in a "
        "simulation, sweep defaults.refresh_s",
    )


def _helpers_deadline(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    parts = key.split(".")
    if "deadline_s" not in parts or parts[0] == "workload" or parts[0] == "policy":
        return {}
    if not all(scenario.has_true_weights() for scenario in swept):
        return {}
    return _about(
        key,
        f"sweeping {key} does nothing, as that is what makes a node with `feedback: deadline` happy; for the tasks' "
        "deadline, sweep workload.deadline_s",
    )


def _rate(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    if key != "rate":
        return {}
    for scenario in swept:
        if all(isinstance(group.workload.arrivals, TraceFile) for group in scenario.by_group().values()):
            return _about(
                key, "sweeping rate does not change arrivals that come from a trace; sweep workload.arrivals.speedup"
            )
        if found := first_without_period(scenario):
            signal, period = found
            return _about(
                key,
                f"sweeping rate also changes how often {signal} changes, which is every 1/`rate` seconds; give that "
                f"signal a `{period}`",
            )
    return {}


def _helpers(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    if key != "helpers":
        return {}
    for scenario in swept:
        numbered = [name for name in scenario.helper_names() if re.fullmatch("helper-[0-9]+", name)]
        if len(numbered) > scenario.helpers:
            return _about(
                key,
                f"sweeping helpers to {scenario.helpers} still leaves {len(numbered)}, as they are listed under "
                "`nodes`; take them out there, and put their keys under `defaults`",
            )
    placed = [base.node(name).position is not None for name in base.helper_names()]
    if placed and all(placed) and base.defaults.position is None and any(s.helpers > base.helpers for s in swept):
        return _about(
            key,
            "sweeping helpers adds helpers that have no `position`, as the others have, so they are always in range; "
            "set defaults.position",
        )
    return {}


def _device_alone(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    where, _, rest = key.partition(".")
    quantity = rest.partition(".")[0]
    if where != "defaults" or quantity == "extras":
        return {}
    owns = [scenario.own_keys(name) for scenario in swept for name in scenario.helper_names()]
    if not owns or not all(quantity in own.model_fields_set for own in owns):
        return {}
    return _about(key, f"sweeping {key} changes no helper, as each sets its own; sweep nodes.NAME.{quantity}")


def _bandwidth(key: str, base: Scenario, swept: Sequence[Scenario]) -> Warnings:
    if key != "bandwidth_mhz":
        return {}
    links = [scenario.node(name).link_mbps for scenario in swept for name in scenario.helper_names()]
    if not links or None in links:
        return {}
    return _about(
        key, "sweeping bandwidth_mhz changes only the CQI that is shown, as each helper has a `link_mbps`; sweep that"
    )
