"""A node's `position` in a scenario: a point, random waypoints, a route, or a member of a fleet."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self

from pydantic import Discriminator, PrivateAttr, Tag, model_validator

from toof_shared.errors import InputError
from toof_shared.files.traces.request import ColumnName, Hints, Source
from toof_shared.scenario.fields import BOUNDS, NotBool, Period, Seconds, Strict, number
from toof_shared.scenario.trace_specs import Column, Trace, TraceFile, out_of_bounds

_ROUNDING_S = 1e-6


class Stay(NamedTuple):
    """The time for which a node exists: from its first row in a file to its last row, both included."""

    from_s: float = 0.0
    to_s: float = math.inf

    def holds(self, time_s: float) -> bool:
        return self.from_s - _ROUNDING_S <= time_s < self.to_s + _ROUNDING_S

    def next_change_s(self, time_s: float) -> float:
        """When `holds` next has another answer."""
        if self.holds(time_s):
            return self.to_s + _ROUNDING_S
        return self.from_s if time_s < self.from_s else math.inf


ALWAYS = Stay()


if TYPE_CHECKING:
    from toof_shared.files.traces.fleet import FleetReading, Member

COORDINATES = ("x", "y", "lat", "lon")
_LONGEST_S = 1e9
FEWER = "choose fewer with `count`, or with `where`, which also takes a range, as {x: {min: 0, max: 900}}"

Metres = Annotated[float, number(*BOUNDS["metres"]), NotBool]


class Place(Strict):
    """A fixed point on the Earth, in degrees."""

    lat: Annotated[float, number(*BOUNDS["latitude"]), NotBool]
    lon: Annotated[float, number(*BOUNDS["longitude"]), NotBool]


class RandomWaypointSpec(Strict):
    area_m: Annotated[float, number(1, 1e7), NotBool]  # The side of a square around [0, 0].
    speed_mps: Annotated[float, number(1e-3, 1000), NotBool]
    pause_s: Seconds = 0


class Waypoint(Strict):
    """The random waypoint model."""

    waypoint: RandomWaypointSpec


class Positions(TraceFile):
    """A file with columns for `x` and `y`, or for `lat` and `lon`."""

    x: Column = None
    y: Column = None
    lat: Column = None
    lon: Column = None

    @model_validator(mode="before")
    @classmethod
    def _columns_of_its_format(cls, data: Any) -> Any:
        """Fills in the columns for SUMO's output and for GPX, whose formats define them."""
        if not (isinstance(data, dict) and isinstance(data.get("trace"), str)):
            return data
        has_coordinates = any(data.get(key) is not None for key in COORDINATES)
        has_pace = "time_column" in data or data.get("step_s") is not None
        if has_coordinates and has_pace:
            return data
        from toof_shared.files.traces.fleet import EACH_FILE
        from toof_shared.files.traces.formats import open_table, position_keys
        from toof_shared.files.traces.patterns import files_matching

        path = Path(data["trace"])
        source = Source(files_matching(path)[0] if data.get("each") == EACH_FILE else path)
        if data.keys() <= {"trace", "each"}:  # If the file is not the expected XML, this raises the clearest error.
            open_table(source, Hints())
        try:
            usual = position_keys(source)
        except InputError:
            if has_coordinates:  # A service may lack a file that it has no use for.
                return data
            raise
        is_given = dict.fromkeys(COORDINATES, has_coordinates) | {"time_column": has_pace}
        return data | {key: column for key, column in usual.items() if not is_given[key]}

    @model_validator(mode="after")
    def _has_two_columns(self) -> Self:
        if {key for key in COORDINATES if getattr(self, key) is not None} not in ({"x", "y"}, {"lat", "lon"}):
            raise ValueError("expected the columns `x` and `y`, or `lat` and `lon`")
        return self

    @property
    def is_in_degrees(self) -> bool:
        return self.lat is not None

    def coordinates(self) -> list[tuple[ColumnName, str]]:
        """The eastward and the northward column, each with its quantity."""
        named = {"metres": (self.x, self.y), "longitude": (self.lon,), "latitude": (self.lat,)}
        return [(column, quantity) for quantity, columns in named.items() for column in columns if column is not None]


class Route(Positions):
    """One node's route. Like a signal, it begins at its first row, moves in steps, and repeats after its last row."""

    step_s: Period | None = None

    @model_validator(mode="after")
    def _is_readable(self) -> Self:
        if self.can_be_checked:
            for trace, quantity in self.columns():
                trace.values(quantity)
        return self

    def columns(self) -> list[tuple[Trace, str]]:
        """Its `coordinates`, as signals."""
        common = self.model_dump(exclude=set(COORDINATES))
        return [(Trace(**common, column=column), quantity) for column, quantity in self.coordinates()]


class Fleet(Positions):
    """A node or a device for each id in a file. `of_member` gives the position of one of them.

    The file defines which nodes exist, so it is read once, with the scenario, and that reading holds for the whole run.
    """

    each: ColumnName
    _reading: "FleetReading" = PrivateAttr()
    _member: "Member | None" = PrivateAttr(None)

    @model_validator(mode="after")
    def _read_it(self) -> Self:
        from toof_shared.files.traces.fleet import read_fleet

        if self.names_node:
            raise ValueError("`each` gives every node its own rows, so `where` needs no {node}")
        if self.time_column is None and self.speedup != 1:
            raise ValueError("`speedup` needs a `time_column`")
        self._reading = read_fleet(self.request(), self.each, tuple(column for column, _ in self.coordinates()))
        for member in self._reading.members:
            for values, (_, quantity) in zip((member.east, member.north), self.coordinates(), strict=True):
                low, high = BOUNDS[quantity]
                if not (low <= min(values) and max(values) <= high):
                    at = next(at for at, value in enumerate(values) if not low <= value <= high)
                    raise InputError(
                        f"{self.file_of(member)}: line {member.lines[at]}: {out_of_bounds(values[at], quantity)}"
                    )
            if member.times_s and member.times_s[-1] / self.speedup > _LONGEST_S:
                raise InputError(
                    f"{self.file_of(member)}: line {member.lines[-1]} would come over 30 years into the run; "
                    "check `time_unit` and `speedup`, or leave a stray first row out with `from`"
                )
        return self

    @property
    def reading(self) -> "FleetReading":
        return self._reading

    @property
    def member(self) -> "Member":
        """The member that `of_member` chose, or else the first member."""
        return self._member or self._reading.members[0]

    @property
    def identity(self) -> tuple[object, ...]:
        """Equal for the same vehicle in two fleets: the same id in the same file."""
        return os.path.realpath(self.file_of(self.member)), self.sheet, self._reading.id_column, self.member.id

    def file_of(self, member: "Member") -> str:
        from toof_shared.files.traces.patterns import FILE_COLUMN

        return member.id if self._reading.id_column == FILE_COLUMN else self.trace

    def of_member(self, number: int) -> Self:
        """Members are numbered from 1."""
        own = self.model_copy()
        own._member = self._reading.members[number - 1]
        return own


def stay_of(spec: "PositionSpec | None") -> Stay:
    """When a node with this position exists."""
    if isinstance(spec, Fleet) and (times_s := spec.member.times_s):
        return Stay(max(0.0, times_s[0] / spec.speedup), max(0.0, times_s[-1] / spec.speedup))
    return ALWAYS


def _kind(value: Any) -> str:
    if isinstance(value, Strict):
        return f"<{type(value).__name__.lower()}>"
    if not isinstance(value, dict):
        return "<point>"
    if "each" in value:
        return "<fleet>"
    if value.keys() & {"trace", "x", "y"}:
        return "<route>"
    return "<place>" if value.keys() & {"lat", "lon"} else "<waypoint>"


PositionSpec = Annotated[
    Annotated[tuple[Metres, Metres], Tag("<point>")]
    | Annotated[Place, Tag("<place>")]
    | Annotated[Waypoint, Tag("<waypoint>")]
    | Annotated[Route, Tag("<route>")]
    | Annotated[Fleet, Tag("<fleet>")],
    Discriminator(_kind),
]
