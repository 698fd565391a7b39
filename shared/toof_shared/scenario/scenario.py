"""The scenario: everything that decides a run. The defaults are the values of the built-in `demo`."""

import os
import re
from fnmatch import fnmatchcase
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from toof_shared.limits import MAX_NODES
from toof_shared.scenario.checks import check
from toof_shared.scenario.features import Features
from toof_shared.scenario.fields import (
    LOCAL,
    ONLY_GROUP,
    Clock,
    NodeName,
    NotBool,
    Period,
    Rate,
    Seconds,
    Strict,
    Uplink,
    node_order,
    number,
)
from toof_shared.scenario.group_spec import (
    Backlog,
    DevicesSpec,
    GroupSpec,
    PolicySpec,
    expand_no_local,
    expand_shorthands,
)
from toof_shared.scenario.groups import Groups
from toof_shared.scenario.injection import AnyEvent, Event
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.position_specs import Fleet
from toof_shared.scenario.service_spec import ServiceSpec
from toof_shared.scenario.signal_specs import Draw, SignalSpec
from toof_shared.scenario.trace_specs import TraceFile
from toof_shared.scenario.workload_spec import Workload

SEND_W = 0.5

# Keys that came after the first release. They are written out only if set. So a scenario that uses none of them
# resolves to the same data in every release, and still matches its stored journals and comparisons.
_NEWER = {
    "": ("send_w", "node_seed", "uplink", "warmup_s", "range_m", "duration_s"),
    "defaults": (
        *("cores", "slowdown", "delay_s", "link_mbps", "kappa", "refresh_s", "position", "extras"),
        *("running_time", "service", "count"),
    ),
    "features": ("use",),
    "workload": ("deadline_s", "late", "result_kb", "payloads", "background_size_kb", "background_complexity"),
}

# A device has no link to its own queue, and none of the helpers' services, whatever `defaults` sets.
_NOT_FOR_LOCAL = {"delay_s": 0, "refresh_s": 0, "position": None, "service": None}
_NO_OWN_KEYS = GroupSpec()

Positive = Annotated[float, number(1e-6, 1e6), NotBool]


def uplink_of(given: Uplink | None, devices: object) -> Uplink:
    """The default uplink is the paper's, unless the scenario has `devices`."""
    return given or ("free" if devices is None else "queued")


class Scenario(Strict):
    name: Annotated[str, Field(max_length=200)] = "scenario"
    extends: str | None = Field(None, exclude=True)  # Resolved by the reader; here for "did you mean".
    seed: Annotated[int, Field(ge=0, lt=2**63), NotBool] = 0
    node_seed: Annotated[int, Field(ge=0, lt=2**63), NotBool] | None = None  # None: `seed`.
    tasks: Annotated[int, Field(ge=1, le=10**12), NotBool] | None = None
    duration_s: Period | None = None  # Tasks arrive until then, or until `tasks` if that comes first.
    rate: Rate = 50
    clock: Clock = "real"
    policy: PolicySpec = PolicySpec()
    helpers: Annotated[int, Field(ge=0, lt=MAX_NODES), NotBool] = 9
    defaults: NodeSpec = NodeSpec()
    nodes: dict[NodeName, NodeSpec | None] = Field(default_factory=dict, max_length=MAX_NODES)
    devices: DevicesSpec | None = None
    workload: Workload = Workload()
    work: Literal["model", "cpu"] = "model"
    features: Features = Features()
    weight_norm: Annotated[float, number(1e-6, 1000), NotBool] = 4
    bandwidth_mhz: Positive = 10
    uplink: Uplink | None = None  # None: see `uplink_of`. There is a warning where that misleads.
    range_m: Annotated[float, number(0, 1e9, above=True), NotBool] | None = None
    send_w: Annotated[float, number(0, 1e6), NotBool] | None = None  # None: `SEND_W`.
    status_hz: Annotated[float, number(1, 10_000), NotBool] = 25
    backlog: Backlog = 1000
    max_offers: Annotated[int, Field(ge=1, le=100), NotBool] = 8
    timeout_s: Period = 120
    warmup_s: Seconds = 0
    events: list[AnyEvent] = Field(default_factory=list, max_length=10_000)

    @model_validator(mode="before")
    @classmethod
    def _shorthands(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = expand_shorthands(data)
        for key in ("feedback", "deadline_s", "handler", "service"):
            defaults = data.get("defaults", {})
            if key in data and isinstance(defaults, dict):
                data["defaults"] = defaults | {key: data.pop(key)}
        # A file that lists its own helpers means those and no others.
        nodes = data.get("nodes")
        if "helpers" not in data and isinstance(nodes, dict) and set(nodes) - {LOCAL}:
            data["helpers"] = 0
        if isinstance(nodes, dict):
            data["nodes"] = expand_no_local(nodes)
        return data

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        check(self)
        return self

    @property
    def effective_uplink(self) -> Uplink:
        return uplink_of(self.uplink, self.devices)

    @property
    def has_radio(self) -> bool:
        """Whether a task must be sent before its helper can have it."""
        return self.effective_uplink != "free"

    @property
    def models_downloads(self) -> bool:
        """Whether generated tasks have results that a device's receiver holds back."""
        return self.has_radio and any(group.workload.result_kb != 0 for group in self.by_group().values())

    @property
    def runs_handlers(self) -> bool:
        """Handlers and services run only on the real clock."""
        return self.clock == "real" and any(node.has_handler for node in self._written_nodes())

    @property
    def has_slotted_arrivals(self) -> bool:
        return any(group.workload.slots for group in self.by_group().values())

    @property
    def has_running_times(self) -> bool:
        """Whether any node stands in for real work, so that a task's cycles are only a guess."""
        return any(node.running_time for node in self._written_nodes())

    @property
    def sending_w(self) -> float:
        return SEND_W if self.send_w is None else self.send_w

    @property
    def slot_s(self) -> float:
        return 1 / self.rate

    def node_names(self) -> list[str]:
        """Every node, in the order in which a policy sees them."""
        counts = {name: node.members for name, node in self.nodes.items() if node and node.fleet and name != LOCAL}
        named = frozenset(self.nodes.keys() - counts.keys())
        return list(_sorted_names(named, (("helper", self.helpers), *counts.items())))

    def helper_fleets(self) -> dict[str, Fleet]:
        """The entries of `nodes` that each stand for many helpers."""
        return {name: node.fleet for name, node in self.nodes.items() if node and node.fleet and name != LOCAL}

    def fleets(self) -> dict[str, Fleet]:
        """The fleets of helpers and the fleets of devices."""
        groups = self._group_specs()
        return self.helper_fleets() | {name: group.local.fleet for name, group in groups.items() if group.local.fleet}

    def helper_names(self) -> list[str]:
        return self.node_names()[:-1]

    def node(self, name: str) -> NodeSpec:
        """A node's settings. A helper that the scenario does not name gets the defaults."""
        return self.as_written(name).for_node(name)

    def as_written(self, name: str) -> NodeSpec:
        """Like `node`, but with `{node}` still in the traces."""
        usual = self.defaults.model_copy(update=_NOT_FOR_LOCAL) if name == LOCAL else self.defaults
        return usual.overlaid(self.own_keys(name))

    def own_keys(self, name: str) -> NodeSpec:
        """The keys that do not come from `defaults`. A fleet's member has the fleet's keys, overlaid with its own."""
        own = self.nodes.get(name)
        if own is None or (own.fleet and name != LOCAL):
            own = _NO_OWN_KEYS.local
        fleet_name, _, number = name.rpartition("-")
        shared = self.nodes.get(fleet_name)
        if not (shared and shared.fleet and re.fullmatch("[1-9][0-9]*", number)):
            return own
        if int(number) > shared.members:
            return own
        return shared.model_copy(update={"position": shared.fleet.of_member(int(number))}).overlaid(own)

    def groups(self) -> Groups:
        if isinstance(self.devices, dict):
            return Groups({name: group.numbered for name, group in self.devices.items()})
        return Groups(None if self.devices is None else {ONLY_GROUP: self.devices})

    def by_group(self) -> dict[str, "Scenario"]:
        """For each group that has devices: this scenario, with the group's keys in place of the top level's."""
        return {name: self._with_keys_of(group) for name, group in self._group_specs().items()}

    def groups_without_own(self, key: Literal["policy", "rate"]) -> list[str]:
        """The groups that take this key from the top level."""
        if key == "policy":
            return [name for name, group in self._group_specs().items() if not group.names_policy]
        return [name for name, group in self._group_specs().items() if group.rate is None]

    def devices_to_change(self, key: Literal["policy", "rate"], pattern: str | None) -> list[str]:
        """The devices that a change during the run applies to. Arrivals from a trace have no rate.

        With no pattern, these are the devices that take the key from the top level. If none does, they are all devices.
        """
        groups = self.groups()
        able = [name for name, group in self.by_group().items() if key == "policy" or group.workload.has_rate]
        if pattern is not None:
            return [device for device in groups.named(pattern) if groups.group_of[device] in able]
        following = [name for name in self.groups_without_own(key) if name in able]
        return [device for name in following or able for device in groups.members[name]]

    def refusal_of_rate(self, rate: float, pattern: str | None) -> str:
        """Why the devices' slots cannot give this rate during the run, or nothing if they can."""
        group_of = self.groups().group_of
        changed = {group_of[device] for device in self.devices_to_change("rate", pattern)}
        slots = [group.workload.slots for name, group in self.by_group().items() if name in changed]
        return next((refusal for each in slots if each and (refusal := each.refusal_of(rate))), "")

    def first_device(self) -> str:
        """The device to show where only one can be: the first that takes the top level's policy, or else the first."""
        return self.devices_to_change("policy", None)[0]

    def specs(self) -> dict[str, NodeSpec]:
        """Every helper's settings, and each group's `local` as written, by the key that sets them."""
        helpers = {f"nodes.{name}": self.node(name) for name in self.helper_names()}
        return helpers | {self.key_of(name, LOCAL): each.as_written(LOCAL) for name, each in self.by_group().items()}

    def key_of(self, group: str, key: str) -> str:
        """Where a group's key is set, for messages."""
        if isinstance(self.devices, dict) and key in self.devices[group].model_fields_set:
            return f"devices.{group}.{key}"
        return "nodes.local" if key == LOCAL else key

    def seed_of(self, spec: SignalSpec | None = None) -> int:
        """The seed for a node's signal or weights. A value that is drawn only once uses `node_seed`, if that is set."""
        is_lasting = spec is None or (isinstance(spec, Draw) and spec.once)
        return self.node_seed if is_lasting and self.node_seed is not None else self.seed

    def node_events(self) -> list[tuple[int, Event]]:
        """The events that change nodes, each with its index among all the events."""
        return [(index, event) for index, event in enumerate(self.events) if isinstance(event, Event)]

    def longest_round_trip_s(self, name: str) -> float:
        """The longest round trip that the scenario, with its events, can give the node's link."""
        events = [event for _, event in self.node_events() if fnmatchcase(name, event.node)]
        delay_s = max([self.node(name).delay_s, *(event.delay_s or 0 for event in events)])
        return 2 * (delay_s + max([0, *(event.jitter_s or 0 for event in events)]))

    def has_clear_link(self, name: str) -> bool:
        """Whether the node's link never delays or loses a message. For `local`, whether that holds on every device."""
        groups = self.groups()

        def is_for_node(event: Event) -> bool:
            return fnmatchcase(name, event.node) or (name == LOCAL and bool(groups.named(event.node)))

        nodes = [group.as_written(name) for group in self.by_group().values()]
        has_event = any(event.impairs_link and is_for_node(event) for _, event in self.node_events())
        return not has_event and not any(node.delay_s for node in nodes)

    def impairs_links(self) -> bool:
        """Whether any link delays or loses messages, from the start or after an event."""
        has_event = any(event.impairs_link for _, event in self.node_events())
        return has_event or any(node.delay_s for node in self.specs().values())

    def is_ranged(self, name: str) -> bool:
        """Whether the node's channel follows from its distance: it has a position, and no channel of its own."""
        node, own = self.node(name), self.own_keys(name).model_fields_set
        has_cqi = "cqi" in own or ("position" not in own and node.cqi != NodeSpec().cqi)
        return node.position is not None and node.link_mbps is None and not has_cqi

    def has_range(self, name: str) -> bool:
        """Whether a helper can be too far away."""
        return self.is_ranged(name) or (self.range_m is not None and self.node(name).position is not None)

    def generates_tasks(self) -> bool:
        return any(group.workload.arrivals != "none" for group in self.by_group().values())

    @property
    def has_bits(self) -> bool:
        return self.defaults.feedback != "none"

    def has_true_weights(self) -> bool:
        return all(node.feedback == "logit" for node in self.specs().values())

    def policies(self) -> list[PolicySpec]:
        """The top level's, and each group's."""
        return [self.policy, *(group.policy for group in self.by_group().values())]

    def plugins(self) -> list[str]:
        """The user's own code that a simulation of this scenario runs."""
        names = {policy.name for policy in self.policies()}
        return sorted({name for name in names if ":" in name}.union(self.feedback_functions()))

    def feedback_functions(self) -> list[str]:
        return sorted({node.feedback for node in self.specs().values() if ":" in node.feedback})

    def policy_files(self) -> list[Path]:
        """The files and folders that the policies' options name."""
        texts = _texts_in([policy.options for policy in self.policies()])
        return sorted({Path(text) for text in texts if os.path.isabs(text) and os.path.exists(text)})

    def containers(self) -> dict[str, ServiceSpec]:
        """By helper: the services that need a container. Only the real clock calls a service."""
        services = {name: self.as_written(name).service for name in self.helper_names() if self.clock == "real"}
        return {name: service for name, service in services.items() if service and service.is_container}

    def payload_folders(self) -> list[str]:
        return sorted({group.workload.payloads for group in self.by_group().values() if group.workload.payloads})

    def traces(self) -> list[TraceFile]:
        """Every trace that the scenario reads. A trace in which each device has its own rows still has `{node}`."""
        workloads = [self.workload, *(group.workload for group in self.by_group().values())]
        of_tasks = [spec for workload in workloads for _, spec in workload if isinstance(spec, TraceFile)]
        of_nodes = [trace for node in self.specs().values() for trace, _ in node.traces()]
        return list(dict.fromkeys([*of_tasks, *of_nodes, *self.fleets().values()]))

    def resolved(self) -> dict[str, Any]:
        """Like `editable`, with a `count` for each fleet of devices, so that a reader needs no file to name them."""
        data = self.editable()
        for name, group in self._group_specs().items():
            if group.local.fleet:
                data["devices"][name]["count"] = group.numbered
        return data

    def editable(self) -> dict[str, Any]:
        """Plain data with every default written out, which reads back as the same scenario."""
        data = self.model_dump(mode="json", exclude={"nodes", "devices", "events"})
        for where, keys in _NEWER.items():
            part, written = (getattr(self, where), data[where]) if where else (self, data)
            for key in keys:
                if getattr(part, key) == type(part).model_fields[key].default:
                    del written[key]
        data["nodes"] = {
            name: node.model_dump(mode="json", exclude_unset=True) if node else {} for name, node in self.nodes.items()
        }
        if self.devices is not None:
            data["devices"] = self._devices_as_data()
        data["events"] = [event.model_dump(mode="json", by_alias=True, exclude_none=True) for event in self.events]
        return data

    def _written_nodes(self) -> list[NodeSpec]:
        """`defaults`, and each node's own keys."""
        locals_ = [group.local for group in self._group_specs().values()]
        return [self.defaults, *filter(None, self.nodes.values()), *locals_]

    def _group_specs(self) -> dict[str, GroupSpec]:
        if not isinstance(self.devices, dict):
            return {ONLY_GROUP: _NO_OWN_KEYS}
        return {name: group for name, group in self.devices.items() if group.count != 0}

    def _with_keys_of(self, group: GroupSpec) -> "Scenario":
        if group is _NO_OWN_KEYS:
            return self
        workload = self.workload
        if group.rate and workload.arrivals == "none":  # A rate turns the generator on, as --rate does.
            workload = workload.model_copy(update={"arrivals": "even"})
        inherited = {} if group.names_policy else self.policy.model_dump()
        keys = {
            "rate": group.rate or self.rate,
            "workload": workload.overlaid(group.workload),
            "policy": PolicySpec(**inherited | group.policy.model_dump(exclude_unset=True)),
            "backlog": self.backlog if group.backlog is None else group.backlog,
            "nodes": self.nodes | {LOCAL: (self.nodes.get(LOCAL) or NodeSpec()).overlaid(group.local)},
        }
        return self.model_copy(update=keys)

    def _devices_as_data(self) -> Any:
        if isinstance(self.devices, dict):
            return {name: group.model_dump(mode="json", exclude_unset=True) for name, group in self.devices.items()}
        return self.devices


@lru_cache(maxsize=8)  # Each node may ask for all the names, and sorting thousands of them is slow.
def _sorted_names(named: frozenset[str], counts: tuple[tuple[str, int], ...]) -> tuple[str, ...]:
    numbered = [f"{name}-{number + 1}" for name, count in counts for number in range(count)]
    return tuple(sorted({*numbered, *named, LOCAL}, key=node_order))


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        return [text for part in (value.values() if isinstance(value, dict) else value) for text in _texts_in(part)]
    return [value] if isinstance(value, str) else []
