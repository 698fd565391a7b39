"""The settings of one node in a scenario."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from toof_shared.limits import MAX_EXTRAS
from toof_shared.scenario.features import ExtraName
from toof_shared.scenario.fields import (
    NotBool,
    Period,
    Seconds,
    Strict,
    Weights,
    number,
)
from toof_shared.scenario.injection import LinkSeconds
from toof_shared.scenario.position_specs import Fleet, PositionSpec, Route
from toof_shared.scenario.service_spec import ServiceSpec
from toof_shared.scenario.signal_specs import Draw, SecondsSignal, SignalSpec, Uniform, Walk, within
from toof_shared.scenario.trace_specs import Trace, names_node, with_name

KAPPA = 1e-28  # A cycle at f Hz takes κ·f² joules.


def _feedback(name: str) -> str:
    if name not in ("logit", "deadline", "none") and ":" not in name:
        raise ValueError("expected logit, deadline, none, or a function as file.py:name")
    return name


def _refresh(seconds: float) -> float:
    if 0 < seconds < 1e-4:
        raise ValueError("expected 0, or at least 0.1ms")
    return seconds


def _drawn_for_each_task(spec: SignalSpec) -> SignalSpec:
    if not (isinstance(spec, float) or (isinstance(spec, Draw) and not (spec.once or spec.period_s))):
        raise ValueError("expected a number, or a distribution with no `once` or `period_s`, as each task draws anew")
    return spec


class RunningTime(Strict):
    """An offloaded task truly runs for (`base_s` + `per_kb_s` × its size) × `spread`, whatever its cycles."""

    base_s: Seconds = 0
    per_kb_s: Seconds = 0
    spread: Annotated[SignalSpec, within("spread"), AfterValidator(_drawn_for_each_task)] = 1.0


class NodeSpec(Strict):
    cpu_ghz: Annotated[SignalSpec, within("cpu_ghz")] = Uniform(uniform=(1, 3), once=True)
    cqi: Annotated[SignalSpec, within("cqi")] = Walk(walk=(1, 15))
    load: Annotated[SignalSpec, within("load")] = 0.3
    queue_length: Annotated[SignalSpec, within("queue_length")] | None = None  # None: the real queue's.
    capacity: Annotated[int, Field(ge=0, le=100_000), NotBool] = 8
    weights: Weights | None = None
    signs: Literal["paper", "any"] = "paper"
    feedback: Annotated[str, AfterValidator(_feedback)] = "logit"
    deadline_s: SecondsSignal = Uniform(uniform=(0.04, 0.16), once=True)
    handler: str | None = None
    handler_timeout_s: Period = 30
    cores: Annotated[int, Field(ge=1, le=10_000), NotBool] = 1
    slowdown: Annotated[SignalSpec, within("slowdown")] = 1
    delay_s: LinkSeconds = 0
    link_mbps: Annotated[SignalSpec, within("link_mbps")] | None = None  # None: the CQI's.
    kappa: Annotated[float, number(0, 1e-20), NotBool] | None = None  # None: `KAPPA`.
    refresh_s: Annotated[Seconds, AfterValidator(_refresh)] = 0  # 0: the queue's length is always current.
    position: PositionSpec | None = None
    extras: Annotated[dict[ExtraName, Annotated[SignalSpec, within("extra")]], Field(max_length=MAX_EXTRAS)] | None = (
        None
    )
    running_time: RunningTime | None = None  # None: cycles ÷ speed. Real work takes its real time instead.
    service: ServiceSpec | None = None
    count: Annotated[int, Field(ge=0), NotBool] | None = None  # Of a fleet of helpers. None: every member.

    @property
    def has_handler(self) -> bool:
        """Whether the user's own code does its work on the real clock. A service counts as a handler."""
        return bool(self.handler or self.service)

    @property
    def effective_kappa(self) -> float:
        return KAPPA if self.kappa is None else self.kappa

    @property
    def fleet(self) -> Fleet | None:
        return self.position if isinstance(self.position, Fleet) else None

    @property
    def members(self) -> int:
        """How many helpers its fleet makes."""
        if self.fleet is None:
            return 0
        return self.fleet.reading.count if self.count is None else self.count

    def overlaid(self, own: "NodeSpec | None") -> "NodeSpec":
        """A copy in which the keys that `own` sets take priority. Extras and services are merged."""
        if own is None:
            return self
        given = {key: getattr(own, key) for key in own.model_fields_set}
        if own.extras and self.extras:
            given["extras"] = self.extras | own.extras
        if own.service and self.service:
            given["service"] = self.service.overlaid(own.service)
        if own.has_handler:  # Its own kind of work replaces the other kind.
            given = {"handler": None, "service": None} | given
        return self.model_copy(update=given)

    def for_node(self, name: str) -> "NodeSpec":
        """With this name in the place of `{node}` in its traces."""
        signals = {key: spec for key, spec in vars(self).items() if type(spec) in (Trace, Route, dict)}
        given = {key: with_name(spec, name) for key, spec in signals.items() if names_node(spec)}
        return self.model_copy(update=given) if given else self

    def traces(self) -> list[tuple[Trace, str]]:
        """The trace columns that drive the node, each with its quantity."""
        specs = [*((spec, key) for key, spec in self), *((spec, "extra") for spec in (self.extras or {}).values())]
        route = self.position.columns() if isinstance(self.position, Route) else []
        return [*((spec, quantity) for spec, quantity in specs if isinstance(spec, Trace)), *route]
