"""How a scenario says where a node is: at a point, wandering between waypoints, or following a trace."""

from typing import Annotated, Any, Self

from pydantic import Discriminator, Tag, model_validator

from toof_shared.model.fields import BOUNDS, NotBool, Period, Seconds, Strict, number
from toof_shared.model.trace_specs import Column, Trace, TraceFile

Metres = Annotated[float, number(*BOUNDS["metres"]), NotBool]


class Place(Strict):
    """A fixed point on the Earth, in degrees."""

    lat: Annotated[float, number(*BOUNDS["latitude"]), NotBool]
    lon: Annotated[float, number(*BOUNDS["longitude"]), NotBool]


class Wandering(Strict):
    area_m: Annotated[float, number(1, 1e7), NotBool]  # The side of a square around [0, 0].
    speed_mps: Annotated[float, number(1e-3, 1000), NotBool]
    pause_s: Seconds = 0


class Waypoint(Strict):
    """The random waypoint model."""

    waypoint: Wandering


class Route(TraceFile):
    """A trace with columns for `x` and `y`, or for `lat` and `lon`."""

    x: Column = None
    y: Column = None
    lat: Column = None
    lon: Column = None
    step_s: Period | None = None

    @model_validator(mode="after")
    def _has_two_columns(self) -> Self:
        if {key for key in ("x", "y", "lat", "lon") if getattr(self, key) is not None} not in (
            {"x", "y"},
            {"lat", "lon"},
        ):
            raise ValueError("expected the columns `x` and `y`, or `lat` and `lon`")
        for trace, quantity in self.columns() if self.can_be_checked else ():
            trace.values(quantity)
        return self

    def columns(self) -> list[tuple[Trace, str]]:
        """The eastward and the northward one, each with its quantity."""
        common = self.model_dump(exclude={"x", "y", "lat", "lon"})
        named = (
            [(self.x, "metres"), (self.y, "metres")]
            if self.lat is None
            else [(self.lon, "longitude"), (self.lat, "latitude")]
        )
        return [(Trace(**common, column=column), quantity) for column, quantity in named]


def _kind(value: Any) -> str:
    if isinstance(value, Strict):
        return f"<{type(value).__name__.lower()}>"
    if not isinstance(value, dict):
        return "<point>"
    return (
        "<route>"
        if value.keys() & {"trace", "x", "y"}
        else "<place>"
        if value.keys() & {"lat", "lon"}
        else "<waypoint>"
    )


PositionSpec = Annotated[
    Annotated[tuple[Metres, Metres], Tag("<point>")]
    | Annotated[Place, Tag("<place>")]
    | Annotated[Waypoint, Tag("<waypoint>")]
    | Annotated[Route, Tag("<route>")],
    Discriminator(_kind),
]
