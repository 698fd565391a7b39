"""A scenario's `workload`: when tasks arrive, and their size, complexity, deadline and result."""

import math
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Discriminator, Tag, model_validator

from toof_shared.files.payload_folder import list_files
from toof_shared.scenario.fields import AsDuration, Late, Strict, number
from toof_shared.scenario.signal_specs import SecondsSignal, SignalSpec, Uniform, within
from toof_shared.scenario.trace_specs import ArrivalTrace, TraceFile, checks_files, names_node, with_name


def _by_task(spec: SignalSpec) -> SignalSpec:
    if any(getattr(spec, key, None) for key in ("period_s", "step_s", "time_column")):
        raise ValueError("each task takes the next value, so there is no period to set; `arrivals` times the tasks")
    return spec


def _readable(spec: ArrivalTrace) -> ArrivalTrace:
    if spec.can_be_checked:
        spec.read()
    return spec


def _has_files(folder: str) -> str:
    if checks_files():
        list_files(folder)
    return folder


class Slots(Strict):
    """Slotted arrivals. The slots are numbered from 0, and begin at the multiples of `slot_s`."""

    slot_s: Annotated[float, number(1e-5, 1000), AsDuration]

    @model_validator(mode="before")
    @classmethod
    def _has_no_trace(cls, data: Any) -> Any:
        if isinstance(data, dict) and "trace" in data:
            raise ValueError("tasks come either in slots or at a trace's times; leave out `slot_s` or `trace`")
        return data

    def time_of(self, slot: int) -> float:
        """Rounded, so that slot 3 of 0.1 s is at the same time as an event at 0.3 s."""
        return round(slot * self.slot_s, 9)

    def first_from(self, time_s: float) -> int:
        """The first slot that begins at this time or later."""
        slot = math.floor(time_s / self.slot_s)
        return slot if self.time_of(slot) >= time_s else slot + 1

    def chance(self, rate: float) -> float:
        """Of a task in one slot. Rounded, so that 1 stays 1."""
        return float(f"{rate * self.slot_s:.9g}")

    def refusal_of(self, rate: float) -> str:
        """Why these slots cannot give this rate, or nothing if they can."""
        if self.chance(rate) <= 1:
            return ""
        return (
            f"a device gets at most one task in a slot, but the rate {rate:.10g} × the slot of {self.slot_s:g} s is "
            f"{self.chance(rate):.9g}; give a rate of at most {1 / self.slot_s:.10g}, or a `slot_s` of at most "
            f"{1 / rate:.10g}"
        )


def _kind_of_arrivals(value: Any) -> str:
    if isinstance(value, Slots) or (isinstance(value, dict) and any(str(key).startswith("slot") for key in value)):
        return "<slots>"
    return "<trace>" if isinstance(value, dict | TraceFile) else "<word>"


Arrivals = Annotated[
    Annotated[Literal["even", "poisson", "none"], Tag("<word>")]
    | Annotated[Slots, Tag("<slots>")]
    | Annotated[ArrivalTrace, AfterValidator(_readable), Tag("<trace>")],
    Discriminator(_kind_of_arrivals),
]


class Workload(Strict):
    arrivals: Arrivals = "even"
    size_kb: Annotated[SignalSpec, within("size_kb"), AfterValidator(_by_task)] = Uniform(uniform=(1, 15))
    complexity: Annotated[SignalSpec, within("complexity"), AfterValidator(_by_task)] = Uniform(uniform=(200, 2000))
    deadline_s: Annotated[SecondsSignal, AfterValidator(_by_task)] | None = None  # The task's own, not a helper's.
    late: Late = "finish"
    result_kb: Annotated[SignalSpec, within("result_kb"), AfterValidator(_by_task)] = 0
    payloads: Annotated[str, AfterValidator(_has_files)] | None = None  # A task's size is then that of its file.
    # Of the nodes' background tasks. None: `size_kb` and `complexity`.
    background_size_kb: Annotated[SignalSpec, within("size_kb"), AfterValidator(_by_task)] | None = None
    background_complexity: Annotated[SignalSpec, within("complexity"), AfterValidator(_by_task)] | None = None

    @property
    def has_rate(self) -> bool:
        return self.arrivals in ("even", "poisson") or self.slots is not None

    @property
    def slots(self) -> Slots | None:
        return self.arrivals if isinstance(self.arrivals, Slots) else None

    def overlaid(self, own: "Workload") -> "Workload":
        """A copy in which the keys that `own` sets take priority. Its `size_kb` also replaces these `payloads`."""
        given = {key: getattr(own, key) for key in own.model_fields_set}
        if "size_kb" in given:
            given.setdefault("payloads", None)
        return self.model_copy(update=given)

    def for_device(self, name: str) -> "Workload":
        """With this name in the place of `{node}`. Arrivals keep `{node}`, which `ArrivalTrace.read_for` needs."""
        given = {key: with_name(spec, name) for key, spec in self if key != "arrivals" and names_node(spec)}
        return self.model_copy(update=given) if given else self

    def of_all_devices(self) -> "Workload":
        """With every device's rows, where a trace has `{node}`."""
        return self.model_copy(update={key: spec.of_all_nodes() for key, spec in self if names_node(spec)})
