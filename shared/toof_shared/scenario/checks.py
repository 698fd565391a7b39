"""The rules that hold between a scenario's keys. A broken rule raises a ValueError that begins with the key."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from toof_shared.errors import suggest
from toof_shared.limits import MAX_NODES, MAX_PAYLOAD_BYTES
from toof_shared.scenario.features import Features
from toof_shared.scenario.fields import DEAD_LINK, LOCAL, NAME_PATTERN, SLOWEST_MBPS
from toof_shared.scenario.injection import RateEvent
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.position_specs import FEWER
from toof_shared.scenario.signal_specs import span_of
from toof_shared.scenario.trace_specs import ArrivalTrace, Trace, with_name

if TYPE_CHECKING:
    from toof_shared.scenario.scenario import Scenario


def check(scenario: "Scenario") -> None:
    """Raises at the first broken rule."""
    _counts_fit_their_fleets(scenario)
    _fleets_have_names(scenario)
    _names_are_free(scenario)
    _nodes_exist(scenario)
    _all_or_no_bits(scenario)
    _services_are_whole(scenario)
    _lockstep_has_tasks(scenario)
    _tasks_fit_a_message(scenario)
    _rate_can_change(scenario)
    _rates_fit_the_slots(scenario)
    _features_fit(scenario)
    _each_node_has_its_rows(scenario)
    _each_device_has_its_rows(scenario)
    _only_a_radio_meets_a_dead_link(scenario)


def _counts_fit_their_fleets(scenario: "Scenario") -> None:
    nodes = {"defaults": scenario.defaults} | {f"nodes.{name}": node for name, node in scenario.nodes.items() if node}
    for key, node in nodes.items():
        if node.count is not None and not node.fleet:
            raise ValueError(f"{key}.count: only a position with `each` has a count; for others, set `helpers`")
        if node.fleet and node.members > node.fleet.reading.count:
            ids = f"{node.fleet.trace} has {node.fleet.reading.count:,} ids"
            raise ValueError(f"{key}.count: it asks for the first {node.members:,}, but {ids}")


def _fleets_have_names(scenario: "Scenario") -> None:
    if scenario.defaults.fleet:
        raise ValueError(
            "defaults.position: `each` makes the nodes, so it goes under a name for them, in the place of `helpers`: "
            "nodes: {site: {position: {trace: …, each: …}}}"
        )
    if scenario.own_keys(LOCAL).fleet:
        raise ValueError(
            "nodes.local.position: `each` makes many devices, so it goes under a group: "
            "devices: {car: {local: {position: {trace: …, each: …}}}}"
        )
    room = MAX_NODES - 1 - scenario.helpers - len(scenario.nodes.keys() - scenario.helper_fleets().keys() - {LOCAL})
    for name, fleet in scenario.helper_fleets().items():
        count = (scenario.nodes[name] or NodeSpec()).members
        room += sum(f"{name}-{number + 1}" in scenario.nodes for number in range(min(count, MAX_NODES))) - count
        if room < 0:
            limit = f"the limit is {MAX_NODES - 1:,} helpers in all"
            raise ValueError(f"nodes.{name}: {fleet.trace} has {fleet.reading.count:,} ids, and {limit}; {FEWER}")
        if name == "helper" and scenario.helpers:
            raise ValueError(
                "nodes.helper: `helpers` makes nodes of the same names; set it to 0, or choose another name"
            )
        if not re.fullmatch(NAME_PATTERN, f"{name}-{count}"):
            raise ValueError(f"nodes.{name}: with its nodes' numbers, the name is longer than 64 characters")


def _names_are_free(scenario: "Scenario") -> None:
    """A name is a target for injections, so it must stand for one thing."""
    if scenario.devices is None:
        return
    owners = dict.fromkeys([*scenario.helper_names(), *scenario.helper_fleets()], "a helper")
    owners[LOCAL] = "every device's own queue"
    for group, devices in scenario.groups().members.items():
        for name in dict.fromkeys([group, *devices]):
            if name in owners:
                raise ValueError(f"devices.{group}: {name!r} is already the name of {owners[name]}")
            if not re.fullmatch(NAME_PATTERN, name):
                raise ValueError(f"devices.{group}: with its devices' numbers, the name is longer than 64 characters")
            owners[name] = "a group" if name == group else f"a device of the group {group!r}"


def _nodes_exist(scenario: "Scenario") -> None:
    names = scenario.node_names()
    if len(names) > MAX_NODES:
        raise ValueError(f"nodes: expected at most {MAX_NODES}, got {len(names)}")
    known, groups = set(names), scenario.groups()
    for index, event in scenario.node_events():
        nodes = [event.node] if event.node in known else [name for name in names if fnmatchcase(name, event.node)]
        devices = [] if event.node in scenario.nodes.keys() - {LOCAL} else groups.queues_named(event.node)
        if not (nodes or devices):
            hint = suggest(event.node, names + groups.names)
            if event.node in scenario.helper_fleets():
                hint = f"for all of the fleet, write '{event.node}-*'"
            raise ValueError(f"events.{index}.node: no node matches {event.node!r}; {hint}")
        if event.preferences:
            by_group = scenario.by_group()
            changed = [scenario.node(name) for name in nodes if name != LOCAL]
            changed += [by_group[group].node(LOCAL) for group in {groups.group_of[device] for device in devices}]
            if any(node.feedback != "logit" for node in changed):
                raise ValueError(
                    f"events.{index}.preferences: only a node with `feedback: logit` has weights to change"
                )


def _all_or_no_bits(scenario: "Scenario") -> None:
    for key, node in scenario.specs().items():
        if (node.feedback != "none") != scenario.has_bits:
            raise ValueError(f"{key}.feedback: `feedback: none` holds for all nodes or none; set it at the top level")


def _services_are_whole(scenario: "Scenario") -> None:
    for key, node in (scenario.specs() | {"defaults": scenario.defaults}).items():
        if node.service is None:
            continue
        if node.handler:
            raise ValueError(f"{key}: give either `handler` or `service`")
        error = node.service.validation_error()
        if error:
            raise ValueError(f"{'defaults' if node.service == scenario.defaults.service else key}.service: {error}")
        if node.service.is_container and key.endswith(f".{LOCAL}"):
            raise ValueError(f"{key}.service: only a helper gets a container; give the device's service a `url`")


def _lockstep_has_tasks(scenario: "Scenario") -> None:
    if scenario.clock == "lockstep" and not scenario.generates_tasks():
        raise ValueError("the lockstep clock moves with generated tasks, so the generator cannot be off")


def _tasks_fit_a_message(scenario: "Scenario") -> None:
    if scenario.work != "cpu":
        return
    for name, group in scenario.by_group().items():
        size = group.workload.of_all_devices().size_kb
        is_known = not isinstance(size, Trace) or size.can_be_checked
        if is_known and 1000 * span_of(size, "size_kb")[1] > MAX_PAYLOAD_BYTES:
            key = scenario.key_of(name, "workload")
            raise ValueError(f"{key}.size_kb: with `work: cpu` a task is at most {MAX_PAYLOAD_BYTES // 1000} KB")


def _rate_can_change(scenario: "Scenario") -> None:
    for index, event in enumerate(scenario.events):
        if isinstance(event, RateEvent) and not scenario.devices_to_change("rate", event.node):
            if event.node is not None and not scenario.groups().named(event.node):
                raise ValueError(f"events.{index}.node: {scenario.groups().unknown(event.node)}")
            raise ValueError(f"events.{index}.rate: only `even`, `poisson` and slotted arrivals have a rate to change")


def _rates_fit_the_slots(scenario: "Scenario") -> None:
    for name, group in scenario.by_group().items():
        if group.workload.slots and (refusal := group.workload.slots.refusal_of(group.rate)):
            raise ValueError(f"{scenario.key_of(name, 'rate')}: {refusal}")
    for index, event in enumerate(scenario.events if scenario.has_slotted_arrivals else ()):
        if isinstance(event, RateEvent) and (refusal := scenario.refusal_of_rate(event.rate, event.node)):
            raise ValueError(f"events.{index}.rate: {refusal}")


def _features_fit(scenario: "Scenario") -> None:
    use, known = scenario.features.use, {*Features.model_fields, *scenario.features.use}
    for key, node in scenario.specs().items():
        name = key.removeprefix("nodes.")
        known.update(node.extras or ())
        lacking = [each for each in scenario.features.extras if each not in (node.extras or ())]
        if lacking and node.capacity:
            raise ValueError(
                f"features.use: {name} has no {lacking[0]!r}; give it under that node's or `defaults`' `extras`"
            )
    for key in (scenario.features.model_extra or {}).keys() - known:
        raise ValueError(f"features.{key}: unknown key; {suggest(key, sorted(known))}")
    lists: dict[str, Any] = {f"nodes.{name}.weights": node.weights for name, node in scenario.nodes.items() if node}
    lists |= {f"{key}.weights": node.weights for key, node in scenario.specs().items() if key.startswith("devices.")}
    lists |= {f"events.{index}.preferences": event.preferences for index, event in scenario.node_events()}
    for key, weights in (lists | {"defaults.weights": scenario.defaults.weights}).items():
        if isinstance(weights, list) and len(weights) != len(use):
            bound = "at least" if len(weights) < len(use) else "at most"
            raise ValueError(f"{key}: List should have {bound} {len(use)} items, one for each of {', '.join(use)}")


def _each_node_has_its_rows(scenario: "Scenario") -> None:
    names = scenario.node_names() if scenario.devices is None else scenario.helper_names()
    for name in names:
        _have_rows(f"nodes.{name}", scenario.node(name).traces())


def _each_device_has_its_rows(scenario: "Scenario") -> None:
    groups = scenario.groups()
    for group, keys in scenario.by_group().items():
        traces = [
            (spec, key.removeprefix("background_"))
            for key, spec in keys.workload
            if isinstance(spec, Trace) and spec.names_node
        ]
        traces += keys.as_written(LOCAL).traces() if groups.are_declared else []
        arrivals = keys.workload.arrivals
        for device in groups.members[group]:
            _have_rows(device, [(with_name(trace, device), quantity) for trace, quantity in traces])
            if isinstance(arrivals, ArrivalTrace) and arrivals.for_node(device).can_be_checked:
                with _errors_naming(device):
                    arrivals.read_for(device)


def _have_rows(owner: str, traces: list[tuple[Trace, str]]) -> None:
    for trace, quantity in traces:
        if trace.where and trace.can_be_checked:
            with _errors_naming(owner):
                trace.values(quantity)


@contextmanager
def _errors_naming(owner: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{owner}: {error}") from None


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
