"""The names, field types and bounds that scenarios, messages and the HTTP API share."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from toof_shared.errors import InputError
from toof_shared.limits import MAX_AMOUNT

NAME_PATTERN = r"^[a-z0-9_-]{1,64}$"
LOCAL = "local"
ONLY_GROUP, ONLY_DEVICE = "device", "device-1"  # Of a scenario that names none.
BITS_PER_KB = 8000
SERVICE_NAMES = ("task-node", "monitor", "operator", "broker")

SLOWEST_MBPS = 1e-3
DEAD_LINK = f"a rate under {SLOWEST_MBPS:g} needs `uplink: queued`, as a free uplink keeps one rate for a whole upload"
NO_DEVICE_LINK = "a link's rate is its helper's, or follows from their distance; a device has none of its own"
_DURATION_PART = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]*)\s*"
_UNITS = {
    name: seconds
    for seconds, names in {
        0.001: "ms msec",
        1.0: "s sec secs second seconds",
        60.0: "m min mins minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}


def parse_duration(value: Any) -> Any:
    """Seconds from `30`, `30s`, `200ms`, `2m` or `1h30m`. What is not text is left to pydantic."""
    if not isinstance(value, str):
        return _no_bool(value)
    text = value.strip().lower()
    parts = re.findall(_DURATION_PART, text) if len(text) < 64 else []
    if parts and not re.sub(_DURATION_PART, "", text):
        if len(parts) == 1 and not parts[0][1]:
            return float(parts[0][0])
        if all(unit in _UNITS for _, unit in parts):
            return sum(float(number) * _UNITS[unit] for number, unit in parts)
    raise ValueError("expected a duration such as 30, 30s, 200ms or 2m")


def _no_bool(value: Any) -> Any:
    # YAML reads `on` and `no` as booleans, which pydantic would take for 1 and 0.
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


def check_node_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise ValueError("a node's name is 1 to 64 of a-z, 0-9, _ and -")
    if name in SERVICE_NAMES:
        raise ValueError("that name belongs to a service")
    return name


def check_helper_names(names: list[str]) -> None:
    for name in names:
        try:
            check_node_name(name)
        except ValueError as error:
            raise InputError(f"{name!r}: {error}") from None
        if name == LOCAL:
            raise InputError("'local' is the task node's own queue; give the helper another name")
        if names.count(name) > 1:
            raise InputError(f"two helpers cannot both be named {name!r}")


def size_kb_of(size_bytes: int) -> float:
    """The size of a task with this many real bytes. No task has the size 0."""
    return max(1, size_bytes) / 1000


def node_order(name: str) -> tuple[bool, list[Any], str]:
    """Sort key: helper-2 before helper-10, and `local` last, as the paper's node K."""
    return name == LOCAL, [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)], name


def number(low: float = -math.inf, high: float = math.inf, *, above: bool = False) -> Any:
    """A finite number's bounds, for `Annotated`."""
    return Field(
        gt=low if above else None,
        ge=None if above or low == -math.inf else low,
        le=None if high == math.inf else high,
        allow_inf_nan=False,
    )


NotBool = BeforeValidator(_no_bool)
AsDuration = BeforeValidator(parse_duration)

Clock = Literal["real", "lockstep"]
Uplink = Literal["free", "queued", "shared"]
Late = Literal["finish", "drop"]
NodeName = Annotated[str, AfterValidator(check_node_name)]
Real = Annotated[float, number(-MAX_AMOUNT, MAX_AMOUNT), NotBool]
Seconds = Annotated[float, number(0, 1e9), AsDuration]
Period = Annotated[float, number(1e-6, 1e9), AsDuration]
Rate = Annotated[float, number(0.001, 100_000), NotBool]
Weights = Annotated[list[Annotated[float, number(-1000, 1000), NotBool]], Field(min_length=1, max_length=64)]

# The values that a signal or an injection may take.
BOUNDS = {
    "load": (0.0, 100.0),
    "cpu_ghz": (0.01, 1000.0),
    "slowdown": (1.0, 1000.0),
    "cqi": (1.0, 15.0),
    "link_mbps": (0.0, 1e6),
    "extra": (-MAX_AMOUNT, MAX_AMOUNT),
    "metres": (-1e8, 1e8),
    "latitude": (-90.0, 90.0),
    "longitude": (-180.0, 180.0),
    "queue_length": (0.0, 1e6),
    "deadline_s": (0.0, 1e9),
    "size_kb": (1e-6, 1e6),
    "result_kb": (0.0, 1e6),
    "complexity": (1e-6, 1e9),
    "spread": (0.0, 1e6),
}
WHOLE = ("cqi", "queue_length")


class Strict(BaseModel):
    """A model that refuses keys it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, populate_by_name=True)
