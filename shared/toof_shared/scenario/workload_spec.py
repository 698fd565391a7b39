"""A scenario's `workload`: when tasks arrive, and their size, complexity, deadline and result."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Discriminator, Tag

from toof_shared.files.payload_folder import list_files
from toof_shared.scenario.fields import Late, Strict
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
    late: Late = "finish"
    result_kb: Annotated[SignalSpec, within("result_kb"), AfterValidator(_by_task)] = 0
    payloads: Annotated[str, AfterValidator(_has_files)] | None = None  # A task's size is then that of its file.
    # Of the nodes' background tasks. None: `size_kb` and `complexity`.
    background_size_kb: Annotated[SignalSpec, within("size_kb"), AfterValidator(_by_task)] | None = None
    background_complexity: Annotated[SignalSpec, within("complexity"), AfterValidator(_by_task)] | None = None

    @property
    def has_rate(self) -> bool:
        return self.arrivals in ("even", "poisson")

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
