"""The rules that hold between a scenario's keys. A breach is a ValueError that begins with the key."""

from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from toof_shared.errors import suggest
from toof_shared.limits import MAX_NODES, MAX_PAYLOAD_BYTES
from toof_shared.model.channel import DEAD_LINK, SLOWEST_MBPS
from toof_shared.model.features import Features
from toof_shared.model.injection import RateEvent
from toof_shared.model.signal_specs import span_of
from toof_shared.model.trace_specs import Trace

if TYPE_CHECKING:
    from toof_shared.model.scenario import Scenario


def check(scenario: "Scenario") -> None:
    """Raises at the first breach."""
    _nodes_exist(scenario)
    _lockstep_has_tasks(scenario)
    _tasks_fit_a_message(scenario)
    _rate_can_change(scenario)
    _features_fit(scenario)
    _each_node_has_its_rows(scenario)
    _only_a_radio_meets_a_dead_link(scenario)


def _nodes_exist(scenario: "Scenario") -> None:
    names = scenario.node_names()
    if len(names) > MAX_NODES:
        raise ValueError(f"nodes: expected at most {MAX_NODES}, got {len(names)}")
    known = set(names)
    for index, event in scenario.node_events():
        if event.node not in known and not any(fnmatchcase(name, event.node) for name in names):
            raise ValueError(f"events.{index}.node: no node matches {event.node!r}; {suggest(event.node, names)}")
        if event.preferences and any(scenario.node(n).feedback != "logit" for n in names if fnmatchcase(n, event.node)):
            raise ValueError(f"events.{index}.preferences: only a node with `feedback: logit` has weights to change")


def _lockstep_has_tasks(scenario: "Scenario") -> None:
    if scenario.clock == "lockstep" and scenario.workload.arrivals == "none":
        raise ValueError("the lockstep clock moves with generated tasks, so the generator cannot be off")


def _tasks_fit_a_message(scenario: "Scenario") -> None:
    size = scenario.workload.size_kb
    if scenario.work == "cpu" and (not isinstance(size, Trace) or size.can_be_checked):
        largest = span_of(size, "size_kb")[1]
        if 1000 * largest > MAX_PAYLOAD_BYTES:
            raise ValueError(f"workload.size_kb: with `work: cpu` a task is at most {MAX_PAYLOAD_BYTES // 1000} KB")


def _rate_can_change(scenario: "Scenario") -> None:
    for index, event in enumerate(scenario.events):
        if isinstance(event, RateEvent) and not scenario.has_rate:
            raise ValueError(f"events.{index}.rate: only `even` and `poisson` arrivals have a rate to change")


def _features_fit(scenario: "Scenario") -> None:
    use, known = scenario.features.use, {*Features.model_fields, *scenario.features.use}
    for name in scenario.node_names():
        node = scenario.node(name)
        known.update(node.extras or ())
        if node.capacity and (
            lacking := [each for each in scenario.features.extras if each not in (node.extras or ())]
        ):
            raise ValueError(
                f"features.use: {name} has no {lacking[0]!r}; give it under that node's or `defaults`' `extras`"
            )
    for key in (scenario.features.model_extra or {}).keys() - known:
        raise ValueError(f"features.{key}: unknown key; {suggest(key, sorted(known))}")
    lists: dict[str, Any] = {f"nodes.{name}.weights": node.weights for name, node in scenario.nodes.items() if node}
    lists |= {f"events.{index}.preferences": event.preferences for index, event in scenario.node_events()}
    for key, weights in (lists | {"defaults.weights": scenario.defaults.weights}).items():
        if isinstance(weights, list) and len(weights) != len(use):
            bound = "at least" if len(weights) < len(use) else "at most"
            raise ValueError(f"{key}: List should have {bound} {len(use)} items, one for each of {', '.join(use)}")


def _each_node_has_its_rows(scenario: "Scenario") -> None:
    for name in scenario.node_names():
        for trace, quantity in scenario.traces_of(name):
            try:
                if trace.where and trace.can_be_checked:
                    trace.values(quantity)
            except ValueError as error:
                raise ValueError(f"nodes.{name}: {error}") from None


def _only_a_radio_meets_a_dead_link(scenario: "Scenario") -> None:
    if scenario.has_radio:
        return
    links = {f"nodes.{name}": scenario.node(name).link_mbps for name in scenario.helper_names()}
    links |= {f"events.{index}": event.link_mbps for index, event in scenario.node_events()}
    for key, spec in links.items():
        if spec is None or (isinstance(spec, Trace) and (spec.clip or not spec.can_be_checked)):
            continue
        if span_of(spec, "link_mbps")[0] < SLOWEST_MBPS:
            raise ValueError(f"{key}.link_mbps: {DEAD_LINK}")
