"""Signs that a swept key does nothing, or not what it seems to. A key gets one warning at most."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from toof.scenarios import NO_GROUP_FOLLOWS
from toof_shared.errors import suggest
from toof_shared.model.signals import period_of
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import Trace, TraceFile

if TYPE_CHECKING:
    from toof.experiments.plan import Case


def before_runs(base: Scenario, cases: Sequence["Case"]) -> dict[str, str]:
    """What the scenarios alone show."""
    found, swept = {}, [case.scenario for case in cases]
    if len({case.policy for case in cases}) > 1 and not any(each.groups_without_own("policy") for each in swept):
        found["policies"] = NO_GROUP_FOLLOWS
    for key in cases[0].settings:
        for check in (_new_node, _status_rate, _helpers_deadline, _rate, _device_alone, _bandwidth):
            if text := check(key, base, swept):
                found[_name(key)] = text
                break
    return found


def after_runs(cases: Mapping[str, Mapping[str, Any]], summaries: Mapping[str, list[dict[str, Any]]]) -> dict[str, str]:
    """A key did nothing if each policy's every figure was the same at each of its values. `cases` are a plan's."""
    found = {}
    for key in next(iter(cases.values()))["set"]:
        groups: dict[str, list[list[dict[str, Any]]]] = {}
        for label, case in cases.items():
            others = {other: value for other, value in case["set"].items() if other != key}
            figures = [run | {"warnings": None} for run in summaries[label]]
            groups.setdefault(repr((case["policy"], others)), []).append(figures)
        if all(len(group) > 1 and group.count(group[0]) == len(group) for group in groups.values()):
            found[_name(key)] = f"sweeping {key} changed no figure, so it has no effect in this scenario"
    return found


def _name(key: str) -> str:
    return f"--set {key}"


def _new_node(key: str, base: Scenario, swept: Sequence[Scenario]) -> str:
    where, _, rest = key.partition(".")
    name = rest.partition(".")[0]
    if where != "nodes" or not name or name in base.node_names():
        return ""
    if all(name in scenario.model_copy(update={"nodes": {}}).node_names() for scenario in swept):
        return ""  # A sweep of `helpers` makes it.
    return f"sweeping {key} adds a node, as the scenario has no {name!r}; {suggest(name, base.node_names())}"


def _status_rate(key: str, base: Scenario, swept: Sequence[Scenario]) -> str:
    if key != "status_hz":
        return ""
    return (
        "sweeping status_hz does nothing, as it paces statuses only on the real clock; to make them stale in a "
        "simulation, sweep defaults.refresh_s"
    )


def _helpers_deadline(key: str, base: Scenario, swept: Sequence[Scenario]) -> str:
    parts = key.split(".")
    if "deadline_s" not in parts or parts[0] == "workload" or parts[0] == "policy":
        return ""
    if not all(scenario.has_true_weights() for scenario in swept):
        return ""
    return (
        f"sweeping {key} does nothing, as that is what makes a node with `feedback: deadline` happy; for the tasks' "
        "deadline, sweep workload.deadline_s"
    )


def _rate(key: str, base: Scenario, swept: Sequence[Scenario]) -> str:
    if key != "rate":
        return ""
    for scenario in swept:
        if all(isinstance(group.workload.arrivals, TraceFile) for group in scenario.by_group().values()):
            return "sweeping rate does not change arrivals that come from a trace; sweep workload.arrivals.speedup"
        for name in scenario.node_names():
            for quantity, spec in _lasting_signals(scenario, name).items():
                if period_of(spec, 1) != period_of(spec, 2):
                    period = "step_s" if isinstance(spec, Trace) else "period_s"
                    return (
                        f"sweeping rate also changes how often the {quantity} of {name} changes, which is every "
                        f"1/`rate` seconds; give that signal a `{period}`"
                    )
    return ""


def _lasting_signals(scenario: Scenario, name: str) -> dict[str, Any]:
    """Those that a task lives through, and does not just meet at one instant."""
    node = scenario.node(name)
    signals: dict[str, Any] = {"cpu_ghz": node.cpu_ghz, "slowdown": node.slowdown, "load": node.load}
    if scenario.has_radio and name != LOCAL:
        if node.link_mbps is not None:
            signals["link_mbps"] = node.link_mbps
        elif node.cqi != NodeSpec().cqi:  # The default's steps are too small to matter.
            signals["cqi"] = node.cqi
    return signals if node.capacity else {}


def _device_alone(key: str, base: Scenario, swept: Sequence[Scenario]) -> str:
    where, _, rest = key.partition(".")
    quantity = rest.partition(".")[0]
    if where != "defaults" or quantity == "extras":
        return ""
    owns = [scenario.own_keys(name) for scenario in swept for name in scenario.helper_names()]
    if not owns or not all(quantity in own.model_fields_set for own in owns):
        return ""
    return f"sweeping {key} changes no helper, as each sets its own; sweep nodes.NAME.{quantity}"


def _bandwidth(key: str, base: Scenario, swept: Sequence[Scenario]) -> str:
    if key != "bandwidth_mhz":
        return ""
    links = [scenario.node(name).link_mbps for scenario in swept for name in scenario.helper_names()]
    if not links or None in links:
        return ""
    return "sweeping bandwidth_mhz changes only the CQI that is shown, as each helper has a `link_mbps`; sweep that"
