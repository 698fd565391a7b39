"""A scenario as a journal or a record holds it.

The monitor cannot read it as a `Scenario`, for two reasons. It comes over the network, so no file that it names may be
opened. And it may come from another release, with keys that this release does not know. So only these keys are read.
"""

from functools import cache, cached_property
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, model_validator

from toof_shared.limits import MAX_DEVICES
from toof_shared.scenario.features import Features
from toof_shared.scenario.fields import LOCAL, NAME_PATTERN, ONLY_GROUP, Uplink
from toof_shared.scenario.groups import Groups
from toof_shared.scenario.scenario import Scenario, uplink_of

_OF_ONE_RUN = ("name", "seed", "node_seed", "policy", "clock", "tasks", "duration_s", "warmup_s")


def _world_of(data: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in data.items() if key not in _OF_ONE_RUN}


@cache
def _demo() -> dict[str, Any]:
    return _world_of(Scenario.model_validate({}).resolved())


class _Part(BaseModel, strict=True, defer_build=True):
    """Unknown keys are ignored."""


class _Node(_Part):
    position: Any = None
    kappa: Any = None
    feedback: Any = None


class _Policy(_Part):
    name: str | None = None  # In a group, None means the top level's.


class _Workload(_Part):
    arrivals: Any = None

    @property
    def has_traced_arrivals(self) -> bool:
        return isinstance(self.arrivals, dict) and "slot_s" not in self.arrivals


class _Event(_Part):
    at: float


class _Group(_Part):
    count: Annotated[int, Field(ge=0, le=MAX_DEVICES)] | None = None
    policy: _Policy = Field(default_factory=_Policy)
    backlog: int | None = None
    workload: _Workload = Field(default_factory=_Workload)
    local: _Node = Field(default_factory=_Node)


class RecordedScenario(_Part):
    """Each key means what it does in a `Scenario`."""

    name: str
    seed: int
    clock: str
    policy: _Policy
    features: Features
    events: list[_Event]
    bandwidth_mhz: Annotated[float, Field(gt=0)]
    defaults: _Node
    nodes: dict[str, _Node]
    workload: _Workload
    backlog: int
    max_offers: int
    timeout_s: float
    duration_s: float | None = None
    warmup_s: float = 0
    uplink: Uplink | None = None
    send_w: float | None = None
    range_m: Annotated[float, Field(gt=0)] | None = None
    devices: (
        Annotated[int, Field(ge=1, le=MAX_DEVICES)] | dict[Annotated[str, Field(pattern=NAME_PATTERN)], _Group] | None
    ) = None

    is_demo: bool = False  # Whether it is the default scenario, with any seed, policy, clock and length.

    @model_validator(mode="before")
    @classmethod
    def _note_demo(cls, data: Any) -> Any:
        return data | {"is_demo": _world_of(data) == _demo()} if isinstance(data, dict) else data

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        devices = sum(1 if group.count is None else group.count for group in self.group_keys.values())
        if not 0 < devices <= MAX_DEVICES or self.policy.name is None:
            raise ValueError("expected a policy, and a number of devices within the limit")
        return self

    @cached_property
    def group_keys(self) -> dict[str, _Group]:
        """`devices` in its long form."""
        return self.devices if isinstance(self.devices, dict) else {ONLY_GROUP: _Group(count=self.devices or 1)}

    @cached_property
    def groups(self) -> Groups:
        return Groups(None if self.devices is None else {name: each.count for name, each in self.group_keys.items()})

    @property
    def has_radio(self) -> bool:
        return uplink_of(self.uplink, self.devices) != "free"

    @property
    def has_bits(self) -> bool:
        return bool(self.defaults.feedback != "none")

    @property
    def sets_energy(self) -> bool:
        """Whether the scenario sets any key about energy, in which case energy is shown."""
        nodes = [self.defaults, *self.nodes.values(), *(group.local for group in self.group_keys.values())]
        return self.send_w is not None or any(node.kappa is not None for node in nodes)

    def has_position(self, node: str) -> bool:
        return any(position is not None for position in self._positions(node))

    def has_position_key(self, node: str, key: str) -> bool:
        """Whether the node's position has this key, such as `waypoint`."""
        return any(isinstance(position, dict) and key in position for position in self._positions(node))

    def _positions(self, node: str) -> list[Any]:
        """For `local`, those of all the devices."""
        own = self.nodes.get(node, _Node())
        if node == LOCAL:
            return [own.position, *(group.local.position for group in self.group_keys.values())]
        return [own.position if "position" in own.model_fields_set else self.defaults.position]
