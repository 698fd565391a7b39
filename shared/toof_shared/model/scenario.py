"""The scenario: everything that decides a run. The defaults are the values of the built-in `demo`."""

import os
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from toof_shared.limits import MAX_NODES
from toof_shared.model.features import Features
from toof_shared.model.fields import (
    LOCAL,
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
from toof_shared.model.injection import AnyEvent, Event
from toof_shared.model.node_spec import NodeSpec
from toof_shared.model.position_specs import Route
from toof_shared.model.scenario_checks import check
from toof_shared.model.signal_specs import Draw, SignalSpec
from toof_shared.model.trace_specs import Trace, TraceFile
from toof_shared.model.workload_spec import Workload

SEND_W = 0.5

# Keys that came after the first release. They are written out only if set, so that a scenario that uses none of them
# resolves as it always has, and its journals and comparisons are still known to be its own.
_NEWER = {
    "": ("send_w", "node_seed", "uplink", "warmup_s"),
    "defaults": ("cores", "slowdown", "delay_s", "link_mbps", "kappa", "position", "extras"),
    "features": ("use",),
    "workload": ("deadline_s", "late"),
}

Positive = Annotated[float, number(1e-6, 1e6), NotBool]


class PolicySpec(Strict):
    """A policy's name; any other key is passed to its constructor."""

    model_config = ConfigDict(extra="allow")
    name: str = "toof"


class Scenario(Strict):
    name: Annotated[str, Field(max_length=200)] = "scenario"
    extends: str | None = Field(None, exclude=True)  # Resolved by the reader; here for "did you mean".
    seed: Annotated[int, Field(ge=0, lt=2**63), NotBool] = 0
    node_seed: Annotated[int, Field(ge=0, lt=2**63), NotBool] | None = None  # None: `seed`.
    tasks: Annotated[int, Field(ge=1, le=10**12), NotBool] | None = None
    rate: Rate = 50
    clock: Clock = "real"
    policy: PolicySpec = PolicySpec()
    helpers: Annotated[int, Field(ge=0, lt=MAX_NODES), NotBool] = 9
    defaults: NodeSpec = NodeSpec()
    nodes: dict[NodeName, NodeSpec | None] = Field(default_factory=dict, max_length=MAX_NODES)
    workload: Workload = Workload()
    work: Literal["model", "cpu"] = "model"
    features: Features = Features()
    weight_norm: Annotated[float, number(1e-6, 1000), NotBool] = 4
    bandwidth_mhz: Positive = 10
    uplink: Uplink | None = None  # None: `free`, with a warning where that misleads.
    send_w: Annotated[float, number(0, 1e6), NotBool] | None = None  # None: `SEND_W`.
    status_hz: Annotated[float, number(1, 10_000), NotBool] = 25
    backlog: Annotated[int, Field(ge=0, le=100_000), NotBool] = 1000
    max_offers: Annotated[int, Field(ge=1, le=100), NotBool] = 8
    timeout_s: Period = 120
    warmup_s: Seconds = 0
    events: list[AnyEvent] = Field(default_factory=list, max_length=10_000)

    @model_validator(mode="before")
    @classmethod
    def _shorthands(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        data = dict(data)
        if isinstance(data.get("policy"), str):
            data["policy"] = {"name": data["policy"]}
        if data.get("rate") == 0 and isinstance(workload := data.get("workload", {}), dict):
            del data["rate"]
            data["workload"] = workload | {"arrivals": "none"}
        for key in ("feedback", "deadline_s", "handler"):
            if key in data and isinstance(defaults := data.get("defaults", {}), dict):
                data["defaults"] = defaults | {key: data.pop(key)}
        # A file that lists its own helpers means those and no others.
        if "helpers" not in data and isinstance(nodes := data.get("nodes"), dict) and set(nodes) - {LOCAL}:
            data["helpers"] = 0
        return data

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        check(self)
        return self

    @property
    def has_rate(self) -> bool:
        return self.workload.arrivals in ("even", "poisson")

    @property
    def has_radio(self) -> bool:
        """Whether a task must be sent before its helper can have it."""
        return self.uplink == "queued"

    @property
    def runs_handlers(self) -> bool:
        """Only the real clock does."""
        return self.clock == "real" and any(node and node.handler for node in (self.defaults, *self.nodes.values()))

    @property
    def sending_w(self) -> float:
        return SEND_W if self.send_w is None else self.send_w

    @property
    def slot_s(self) -> float:
        return 1 / self.rate

    def node_names(self) -> list[str]:
        """Every node, in the order in which a policy sees them."""
        return sorted({*(f"helper-{n + 1}" for n in range(self.helpers)), *self.nodes, LOCAL}, key=node_order)

    def helper_names(self) -> list[str]:
        return self.node_names()[:-1]

    def node(self, name: str) -> NodeSpec:
        """A node's settings. A helper that the scenario does not name gets the defaults."""
        own = self.nodes.get(name) or NodeSpec()
        given = {key: getattr(own, key) for key in own.model_fields_set}
        if own.extras and self.defaults.extras:
            given["extras"] = self.defaults.extras | own.extras
        # The task node is no distance from itself, whatever is said of all nodes.
        node = self.defaults.model_copy(update={"delay_s": 0, "position": None} | given if name == LOCAL else given)
        return node.model_copy(
            update={key: _for_node(spec, name) for key, spec in node if isinstance(spec, TraceFile | dict)}
        )

    def seed_of(self, spec: SignalSpec | None = None) -> int:
        """For a node's signal, or its weights. What is drawn only once makes the node, and so follows `node_seed`."""
        is_lasting = spec is None or (isinstance(spec, Draw) and spec.once)
        return self.node_seed if is_lasting and self.node_seed is not None else self.seed

    def node_events(self) -> list[tuple[int, Event]]:
        """Those that change nodes, each with its number among all the events."""
        return [(index, event) for index, event in enumerate(self.events) if isinstance(event, Event)]

    def longest_round_trip_s(self, name: str) -> float:
        """That this scenario ever gives the node's link."""
        events = [event for _, event in self.node_events() if fnmatchcase(name, event.node)]
        delay_s = max([self.node(name).delay_s, *(event.delay_s or 0 for event in events)])
        return 2 * (delay_s + max([0, *(event.jitter_s or 0 for event in events)]))

    def is_ranged(self, name: str) -> bool:
        """Whether the node's channel follows from its distance: it has a position, and no channel of its own."""
        node, own = self.node(name), (self.nodes.get(name) or NodeSpec()).model_fields_set
        has_cqi = "cqi" in own or ("position" not in own and node.cqi != NodeSpec().cqi)
        return node.position is not None and node.link_mbps is None and not has_cqi

    def has_true_weights(self) -> bool:
        return all(self.node(name).feedback == "logit" for name in self.node_names())

    def plugins(self) -> list[str]:
        """The user's own code that a simulation of it runs."""
        return sorted(name for name in {self.policy.name, *self.feedback_functions()} if ":" in name)

    def feedback_functions(self) -> list[str]:
        names = {self.node(name).feedback for name in self.node_names()}
        return sorted(name for name in names if ":" in name)

    def policy_files(self) -> list[Path]:
        """The files and folders that the policy's options name."""
        texts = _texts_in(self.policy.model_extra)
        return sorted({Path(text) for text in texts if os.path.isabs(text) and os.path.exists(text)})

    def traces_of(self, name: str) -> list[tuple[Trace, str]]:
        """The columns that drive a node, each with its quantity."""
        node = self.node(name)
        specs = [*((spec, key) for key, spec in node), *((spec, "extra") for spec in (node.extras or {}).values())]
        route = node.position.columns() if isinstance(node.position, Route) else []
        return [*((spec, quantity) for spec, quantity in specs if isinstance(spec, Trace)), *route]

    def traces(self) -> list[TraceFile]:
        """Every column of a file that it reads."""
        of_nodes = [trace for name in self.node_names() for trace, _ in self.traces_of(name)]
        return list(dict.fromkeys([*(spec for _, spec in self.workload if isinstance(spec, TraceFile)), *of_nodes]))

    def resolved(self) -> dict[str, Any]:
        """Plain data with every default written out, which reads back as the same scenario."""
        data = self.model_dump(mode="json", exclude={"nodes", "events"})
        for where, keys in _NEWER.items():
            part, written = (getattr(self, where), data[where]) if where else (self, data)
            for key in keys:
                if getattr(part, key) == type(part).model_fields[key].default:
                    del written[key]
        data["nodes"] = {
            name: node.model_dump(mode="json", exclude_unset=True) if node else {} for name, node in self.nodes.items()
        }
        data["events"] = [event.model_dump(mode="json", by_alias=True, exclude_none=True) for event in self.events]
        return data


def _for_node(spec: Any, name: str) -> Any:
    if isinstance(spec, dict):
        return {key: _for_node(part, name) for key, part in spec.items()}
    return spec.for_node(name) if isinstance(spec, TraceFile) and spec.names_node else spec


def _texts_in(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        return [text for part in (value.values() if isinstance(value, dict) else value) for text in _texts_in(part)]
    return [value] if isinstance(value, str) else []


def sets_energy(resolved: dict[str, Any]) -> bool:
    """Whether a resolved scenario says anything of energy, and so wants it shown."""
    nodes = [resolved.get("defaults", {}), *resolved.get("nodes", {}).values()]
    return "send_w" in resolved or any("kappa" in node for node in nodes)
