"""What a scenario says of its tasks."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Tag

from toof_shared.model.fields import (
    Strict,
)
from toof_shared.model.signal_specs import SecondsSignal, SignalSpec, Uniform, within
from toof_shared.model.trace_specs import ArrivalTrace, TraceFile


def _by_task(spec: SignalSpec) -> SignalSpec:
    if any(getattr(spec, key, None) for key in ("period_s", "step_s", "time_column")):
        raise ValueError("each task takes the next value, so there is no period to set; `arrivals` times the tasks")
    return spec


def _readable(spec: ArrivalTrace) -> ArrivalTrace:
    if spec.can_be_checked:
        spec.read()
    return spec


Arrivals = Annotated[
    Annotated[Literal["even", "poisson", "none"], Tag("<word>")]
    | Annotated[ArrivalTrace, AfterValidator(_readable), Tag("<trace>")],
    Discriminator(lambda value: "<trace>" if isinstance(value, dict | TraceFile) else "<word>"),
]


class Workload(Strict):
    arrivals: Arrivals = "even"
    size_kb: Annotated[SignalSpec, within("size_kb"), AfterValidator(_by_task)] = Uniform(uniform=(1, 15))
    complexity: Annotated[SignalSpec, within("complexity"), AfterValidator(_by_task)] = Uniform(uniform=(200, 2000))
    deadline_s: Annotated[SecondsSignal, AfterValidator(_by_task)] | None = None  # The task's own, not a helper's.
    late: Literal["finish", "drop"] = "finish"
