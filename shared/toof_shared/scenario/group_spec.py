"""A scenario's `devices` and `policy`: groups of devices, and the policy that each group uses."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, ConfigDict, Discriminator, Field, Tag, model_validator

from toof_shared.limits import MAX_DEVICES
from toof_shared.scenario.fields import LOCAL, NodeName, NotBool, Rate, Strict
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.position_specs import FEWER
from toof_shared.scenario.workload_spec import Workload

TRAINING = ("start_from", "frozen")  # Options that are the testbed's, not the constructor's.


class PolicySpec(Strict):
    """A policy's name; any other key is passed to its constructor."""

    model_config = ConfigDict(extra="allow")
    name: str = "toof"

    @property
    def options(self) -> dict[str, object]:
        return dict(self.model_extra or {})


Backlog = Annotated[int, Field(ge=0, le=100_000), NotBool]


def expand_shorthands(data: dict[str, Any]) -> dict[str, Any]:
    """The shorthands that a group shares with the top level."""
    data = dict(data)
    if isinstance(data.get("policy"), str):
        data["policy"] = {"name": data["policy"]}
    workload = data.get("workload", {})
    if data.get("rate") == 0 and isinstance(workload, dict):
        del data["rate"]
        data["workload"] = workload | {"arrivals": "none"}
    return data


def expand_no_local(data: dict[str, Any]) -> dict[str, Any]:
    """`local: null` means that the device runs no task itself."""
    return data | {LOCAL: {"capacity": 0}} if data.get(LOCAL, {}) is None else data


class GroupSpec(Strict):
    """Devices that are alike. Keys that the group leaves out come from the top level."""

    # None: one device with the group's own name, or every member of a fleet.
    count: Annotated[int, Field(ge=0), NotBool] | None = None
    rate: Rate | None = None
    workload: Workload = Workload()
    policy: PolicySpec = PolicySpec()
    backlog: Backlog | None = None
    local: NodeSpec = NodeSpec()

    @model_validator(mode="before")
    @classmethod
    def _shorthands(cls, data: Any) -> Any:
        if isinstance(data, dict):
            return expand_no_local(expand_shorthands(data))
        return {} if data is None else data

    @model_validator(mode="after")
    def _fleet_fits(self) -> Self:
        if self.local.count is not None:
            raise ValueError("`count` belongs to the group, so write it beside `local`")
        if fleet := self.local.fleet:
            ids = f"{fleet.trace} has {fleet.reading.count:,} ids"
            if self.count is not None and self.count > fleet.reading.count:
                raise ValueError(f"`count` asks for the first {self.count:,}, but {ids}")
            if self.count is None and fleet.reading.count > MAX_DEVICES:
                raise ValueError(f"{ids}, and the limit is {MAX_DEVICES:,} devices; {FEWER}")
        return self

    @property
    def numbered(self) -> int | None:
        """The number of devices. None for a single device whose name has no number."""
        return self.local.fleet.reading.count if self.local.fleet and self.count is None else self.count

    @property
    def names_policy(self) -> bool:
        return "name" in self.policy.model_fields_set


def _within_the_limit(devices: int | dict[str, GroupSpec]) -> int | dict[str, GroupSpec]:
    if isinstance(devices, int):
        count = devices
    else:
        count = sum(1 if group.numbered is None else group.numbered for group in devices.values())
    if not 1 <= count <= MAX_DEVICES:
        in_all = "" if isinstance(devices, int) else f" in all, got {count:,}"
        has_fleet = isinstance(devices, dict) and count and any(group.local.fleet for group in devices.values())
        raise ValueError(f"expected 1 to {MAX_DEVICES:,} devices{in_all}" + (f"; {FEWER}" if has_fleet else ""))
    return devices


DevicesSpec = Annotated[
    Annotated[int, NotBool, Tag("<count>")] | Annotated[dict[NodeName, GroupSpec], Tag("<groups>")],
    Discriminator(lambda value: "<groups>" if isinstance(value, dict) else "<count>"),
    AfterValidator(_within_the_limit),
]
