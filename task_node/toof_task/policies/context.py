"""The `Context` of a decision and the `Outcome` of an offer: what a real task node could know, in raw units."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from itertools import zip_longest
from typing import Any, Literal

import numpy as np

from toof_shared.errors import InputError
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.latency import rounding_s
from toof_shared.scenario.fields import BITS_PER_KB, ONLY_DEVICE, ONLY_GROUP, Late, Uplink
from toof_shared.scenario.node_spec import KAPPA
from toof_shared.scenario.scenario import SEND_W


@dataclass(frozen=True, eq=False)
class Context:
    """One decision. Each array has a row for each candidate."""

    now_s: float
    task: int
    size_kb: float
    complexity: float
    deadline_s: float | None
    feature_names: tuple[str, ...]
    queue_length: Array
    cpu_ghz: Array
    cqi: Array
    cores: Array
    in_flight: Array  # This device's unfinished tasks at the node.
    age_s: Array  # How long ago the node's status arrived. In simulation and lockstep it is 0 on a clear link.
    transfer_s: Array  # How long this task takes to send, at the link's rate just now. It is 0 for `local`.
    extras: Mapping[str, Array]  # NaN for a node that does not report that extra.
    link_mbps: Array = field(default_factory=lambda: np.empty(0))  # Infinite for `local`.
    radio_wait_s: float = 0.0  # Until the radio is free, if every link keeps its rate.
    uplink: Uplink = "free"
    device: str = ONLY_DEVICE
    real_work: bool = False  # Submitted, or in a run with handlers or `running_time`. `cycles` is then only a guess.
    devices: int = 1  # How many devices exist now.
    refresh_s: Array = field(default_factory=lambda: np.empty(0))  # The period of queue samples; 0 if not sampled.
    late: Late = "finish"  # What happens to this task at its deadline.
    waited_s: float = 0.0  # Since the task arrived: in the backlog, or in offers that were withdrawn.
    upload_waits_s: Array | None = None  # Behind earlier payloads on each real link. None if the task has no bytes.
    group: str = ONLY_GROUP  # The device's.
    send_w: float = SEND_W  # What the device's radio draws while it sends.
    kappa: float = KAPPA  # On `local`, a cycle at f Hz takes κ·f² joules.
    result_kb: float | None = 0.0  # None for real work, whose result is not known beforehand.
    # How long the result takes at the link's rate just now. A real result is assumed to have the recent mean size.
    download_s: Array = field(default_factory=lambda: np.empty(0))
    receiver_wait_s: float = 0.0  # Until the receiver has the results that have come so far.
    downloads: Array = field(default_factory=lambda: np.empty(0))  # Those of `in_flight` that are at the receiver.
    between_slots: bool = False  # The device's arrivals are slotted, and this task was not placed in its own slot.

    def __post_init__(self) -> None:
        for name in ("refresh_s", "download_s", "downloads"):  # A context built by hand may leave these out.
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.zeros(len(self.queue_length)))

    def __getstate__(self) -> list[Any]:
        return [getattr(self, each.name) for each in fields(self)]

    @property
    def cycles(self) -> float:
        return BITS_PER_KB * self.size_kb * self.complexity

    @property
    def radio_waits_s(self) -> Array:
        """For each candidate: `radio_wait_s` plus any `upload_waits_s`, or 0 for `local`, which needs no radio."""
        waits_s = np.array([self.radio_wait_s if seconds > 0 else 0.0 for seconds in as_list(self, "transfer_s")])
        return waits_s if self.upload_waits_s is None else waits_s + self.upload_waits_s

    @property
    def queue_age_s(self) -> Array:
        """For each candidate: how long ago it sampled its queue. 0 with no `refresh_s`, as each change is reported."""
        periods_s = as_list(self, "refresh_s")
        if not any(periods_s):
            return np.zeros(len(periods_s))
        readings = np.floor((self.now_s + rounding_s(self.now_s)) / np.maximum(self.refresh_s, 1e-9))
        return np.where(self.refresh_s > 0, np.maximum(0.0, self.now_s - readings * self.refresh_s), 0.0)


def on_demand(facts: dict[str, Any], values_of: Callable[[str], Any]) -> Context:
    """A context that takes over `facts` as its fields. Each array is made from `values_of(name)` when first read."""
    context = object.__new__(Context)
    facts["_values_of"] = values_of
    object.__setattr__(context, "__dict__", facts)
    return context


def as_list(context: Context, name: str) -> list[float]:
    """One of the context's arrays, for a policy that computes in plain numbers. The array itself need not be made."""
    made = context.__dict__.get(name)
    values: list[float] = context.__dict__["_values_of"](name) if made is None else made.tolist()
    return values


class _BuiltOnDemand:
    """Like `functools.cached_property`, it is reached only while the instance lacks the attribute."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, context: Any, owner: type) -> Any:
        if context is None:
            return self
        values = context._values_of(self._name)
        if self._name == "extras":
            context.__dict__["extras"] = {name: np.array(each, FLOAT) for name, each in values.items()}
        else:
            context.__dict__[self._name] = np.array(values, FLOAT)
        return context.__dict__[self._name]


for _field in fields(Context):
    if _field.type is Array or _field.name == "extras":
        setattr(Context, _field.name, _BuiltOnDemand(_field.name))


@dataclass(frozen=True, slots=True)
class Outcome:
    """How one offer ended. What is unknown is None."""

    now_s: float
    task: int
    node: str
    outcome: Literal["done", "failed", "withdrawn"]
    response_s: float  # From the decision to the offer's end, with sending. A lower bound unless the task is done.
    cycles: float
    cpu_ghz: float  # The speed that the node reported when it was chosen.
    happy: bool | None = None
    latency_s: float | None = None  # From the task's arrival, so it includes the backlog and earlier offers.
    wait_s: float | None = None  # In the node's queue.
    service_s: float | None = None
    transfer_s: float | None = None
    energy_j: float | None = None
    device_energy_j: float | None = None
    on_time: bool | None = None
    device: str = ONLY_DEVICE
    radio_wait_s: float = 0.0  # Before its upload began.
    cause: str | None = None  # Why it failed, as in a summary's `lost_by_cause`.
    download_s: float = 0.0  # Waiting for the receiver, and receiving the result.
    accepted: bool = False  # Whether the node's answer had come, which has no bit with `feedback: none`.
    real_download_s: float = 0.0  # The part of `download_s` on the real network, which no context predicts.
    result_kb: float | None = None
    size_kb: float | None = None


def _unpickle(self: Context | Outcome, values: list[Any]) -> None:
    """A saved policy may hold these objects from an earlier release, with fewer fields. So add new fields last."""
    for each, value in zip_longest(fields(self), values, fillvalue=MISSING):
        assert isinstance(each, Field)
        if value is MISSING:
            value = each.default if each.default_factory is MISSING else each.default_factory()
        object.__setattr__(self, each.name, value)


# Set afterwards, because early releases of Python 3.11 overwrite a frozen dataclass's `__setstate__`.
Context.__setstate__ = Outcome.__setstate__ = _unpickle  # type: ignore[attr-defined]


def tasks_ahead(context: Context) -> Array:
    """For each candidate: how many tasks a core must finish before a new one can start."""
    ahead: Array = np.maximum(0, context.queue_length - context.cores + 1) / context.cores
    return ahead


def receiving_s(context: Context, ready_s: Array) -> Array:
    """For each candidate: the wait for the receiver and the download, if the result is ready after `ready_s`."""
    waits_s = np.maximum(0, context.receiver_wait_s - ready_s)
    return np.where(context.download_s > 0, waits_s + context.download_s, 0.0)


def modelled_download_s(outcome: Outcome) -> float:
    """The part of a download that `receiving_s` predicts."""
    return outcome.download_s - outcome.real_download_s


def round_trip_s(outcome: Outcome) -> float | None:
    """The time that a finished task spent on the link in both directions, apart from what a context predicts."""
    if outcome.outcome != "done" or outcome.service_s is None or outcome.wait_s is None:
        return None
    seconds = outcome.response_s - outcome.wait_s - outcome.service_s - (outcome.transfer_s or 0.0)
    seconds -= outcome.radio_wait_s + modelled_download_s(outcome)
    return seconds if seconds > 1e-7 else 0.0  # A smaller value is a rounding error.


def require_context(context: Context | None) -> Context:
    """For a policy that cannot choose without a context."""
    if context is None:
        raise InputError("this policy chooses by the context, which a run gives it; try it with toof.simulate")
    return context
