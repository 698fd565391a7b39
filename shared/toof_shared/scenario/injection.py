"""An injection: the one model behind the dashboard, the command line, HTTP, MQTT and a scenario's events."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, SerializerFunctionWrapHandler, Tag, model_serializer, model_validator

from toof_shared.limits import MAX_LINK_DELAY_S
from toof_shared.scenario.fields import BOUNDS, AsDuration, NotBool, Period, Rate, Seconds, Strict, Weights, number

LinkSeconds = Annotated[float, number(0, MAX_LINK_DELAY_S), AsDuration]
Preferences = Annotated[
    Annotated[Literal["new", "reversed"], Tag("<word>")] | Annotated[Weights, Tag("<weights>")],
    Discriminator(lambda value: "<word>" if isinstance(value, str) else "<weights>"),
]

_NEWER = ("slowdown", "link_mbps")


class Injection(Strict):
    """A change to one node or its link. Without a duration it lasts until it is reset."""

    load: Annotated[float, number(*BOUNDS["load"]), NotBool] | None = None
    cpu_ghz: Annotated[float, number(*BOUNDS["cpu_ghz"]), NotBool] | None = None
    slowdown: Annotated[float, number(*BOUNDS["slowdown"]), NotBool] | None = None
    link_mbps: Annotated[float, number(*BOUNDS["link_mbps"]), NotBool] | None = None
    cqi: Annotated[int, Field(ge=1, le=15), NotBool] | None = None
    burst: Annotated[int, Field(ge=1, le=100_000), NotBool] | None = None
    preferences: Preferences | None = None
    offline: Literal[True] | None = None
    delay_s: LinkSeconds | None = None
    jitter_s: LinkSeconds | None = None
    loss: Annotated[float, number(0, 1), NotBool] | None = None
    duration_s: Period | None = None

    @model_serializer(mode="wrap")
    def _without_unset_keys(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """A helper refuses unknown keys. So newer keys are sent only if set, for helpers of an earlier release."""
        return {key: value for key, value in serialize(self).items() if value is not None or key not in _NEWER}

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.changes():
            raise ValueError("nothing to change; give at least one of " + ", ".join(CHANGES))
        return self

    @property
    def impairs_link(self) -> bool:
        return bool(self.delay_s or self.jitter_s or self.loss)

    def changes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in CHANGES if getattr(self, name) is not None}


CHANGES = tuple(name for name in Injection.model_fields if name != "duration_s")


class Event(Injection):
    """An injection with a time. `node` is a name or a glob."""

    at: Seconds
    node: str
    duration_s: Period | None = Field(None, alias="for")

    def injection(self) -> Injection:
        return Injection(**self.changes(), duration_s=self.duration_s)


class RateEvent(Strict):
    """From `at` on, or for a time, tasks come at this rate. `node` names devices, as a control's `device` does."""

    at: Seconds
    rate: Rate
    node: str | None = None
    duration_s: Period | None = Field(None, alias="for")


def _kind_of_event(value: Any) -> str:
    return "<rate>" if isinstance(value, RateEvent) or (isinstance(value, dict) and "rate" in value) else "<node>"


AnyEvent = Annotated[
    Annotated[Event, Tag("<node>")] | Annotated[RateEvent, Tag("<rate>")], Discriminator(_kind_of_event)
]


def describe(injection: Injection) -> str:
    return describe_changes(injection.changes())


def describe_changes(changes: dict[str, Any]) -> str:
    return ", ".join(_describe_change(name, value) for name, value in changes.items())


def _describe_change(name: str, value: Any) -> str:
    if value is True:
        return name
    return f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}"
