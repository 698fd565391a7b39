"""Where a node is at each moment, in metres east and north, and the channel that its distance gives."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable
from functools import cache
from itertools import chain
from math import cos, radians, sin
from typing import NamedTuple

from toof_shared.model.channel import BEST_CQI, reach_m
from toof_shared.model.devices import DevicePlan
from toof_shared.model.draws import Draws
from toof_shared.model.signals import make_signal
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.position_specs import (
    ALWAYS,
    Fleet,
    Place,
    PositionSpec,
    RandomWaypointSpec,
    Route,
    Waypoint,
    stay_of,
)
from toof_shared.scenario.scenario import Scenario

Point = tuple[float, float]

_RADIUS_M = 6_371_000
_METRES_A_DEGREE = _RADIUS_M * math.pi / 180


class Plane(NamedTuple):
    """A map projection. A fleet may cover a country, so it uses `is_wide`. Other scenarios keep the older formula."""

    origin: Point  # Its longitude and latitude.
    is_wide: bool

    def project(self, lon: float, lat: float) -> Point:
        east = (lon - self.origin[0] + 180) % 360 - 180
        if not self.is_wide:
            return east * _METRES_A_DEGREE * cos(radians(self.origin[1])), (lat - self.origin[1]) * _METRES_A_DEGREE
        # Stereographic: 1,000 km from the origin, a distance is still right to 0.7%.
        home, there, apart = radians(self.origin[1]), radians(lat), radians(east)
        scale = 2 * _RADIUS_M / max(1e-4, 1 + sin(home) * sin(there) + cos(home) * cos(there) * cos(apart))
        return scale * cos(there) * sin(apart), scale * (cos(home) * sin(there) - sin(home) * cos(there) * cos(apart))


def ground_distance_m(one: Point, other: Point) -> float:
    """Between two places, each a longitude and a latitude."""
    (lon, lat), (to_lon, to_lat) = map(radians, one), map(radians, other)
    haversine = sin((to_lat - lat) / 2) ** 2 + cos(lat) * cos(to_lat) * sin((to_lon - lon) / 2) ** 2
    return 2 * _RADIUS_M * math.asin(math.sqrt(min(1.0, max(0.0, haversine))))


Track = Callable[[float], Point]  # Times are asked for in rising order.

SAMPLES_A_SECOND = 10

_SAMPLES_AHEAD = 100


def make_track(scenario: Scenario, name: str, start_s: float) -> Track:
    """A node with no position stands at [0, 0]."""
    draws = Draws(scenario.seed, name, "waypoints")
    return _track(scenario.node(name).position, draws, lambda: _plane(scenario), scenario.slot_s, start_s)


def device_tracks(scenario: Scenario, devices: Iterable[DevicePlan], start_s: float) -> dict[str, Track]:
    """Like `make_track`, for each device."""
    plane = cache(lambda: _plane(scenario))
    return {
        device.name: _track(
            device.position, Draws(device.scenario.seed, LOCAL, "waypoints"), plane, scenario.slot_s, start_s
        )
        for device in devices
    }


def moves(spec: PositionSpec | None) -> bool:
    return isinstance(spec, Waypoint | Route) or stay_of(spec) != ALWAYS


def sample_index(time_s: float) -> int:
    """The number of the latest sample. Distances are sampled ten times a second."""
    return int(time_s * SAMPLES_A_SECOND + 1e-6)


def _track(spec: PositionSpec | None, draws: Draws, plane: Callable[[], Plane], slot_s: float, start_s: float) -> Track:
    if isinstance(spec, Waypoint):
        return _RandomWaypoint(spec.waypoint, draws).at
    if isinstance(spec, Fleet):
        return _FleetTrack(spec, plane().project if spec.is_in_degrees else None).at
    if isinstance(spec, Route):
        east, north = (make_signal(trace, 0, "", quantity, slot_s, start_s).at for trace, quantity in spec.columns())
        if not spec.is_in_degrees:
            return lambda time_s: (east(time_s), north(time_s))
        project = plane().project
        return lambda time_s: project(east(time_s), north(time_s))
    point = plane().project(spec.lon, spec.lat) if isinstance(spec, Place) else spec or (0.0, 0.0)
    return lambda _: point


def _plane(scenario: Scenario) -> Plane:
    """The origin is the starting point of the first device that has a position in degrees, or else of such a helper."""
    groups = scenario.groups()
    firsts = [
        keys.as_written(LOCAL).for_node(groups.members[group][0] if groups.are_declared else LOCAL)
        for group, keys in scenario.by_group().items()
    ]
    for node in chain(firsts, map(scenario.node, scenario.helper_names())):
        if origin := first_degrees(node.position):
            return Plane(origin, is_wide=bool(scenario.fleets()))
    raise AssertionError("asked only for a node that has them")


def first_degrees(spec: PositionSpec | None) -> Point | None:
    """The longitude and latitude of the starting point. None if the position is not in degrees."""
    if isinstance(spec, Place):
        return spec.lon, spec.lat
    if isinstance(spec, Fleet) and spec.is_in_degrees:
        return spec.member.east[0], spec.member.north[0]
    if isinstance(spec, Route) and spec.is_in_degrees:
        lon, lat = (trace.values(quantity)[0] for trace, quantity in spec.columns())
        return lon, lat
    return None


class _FleetTrack:
    """One member of a fleet. It moves straight between rows, and stands still before the first and after the last."""

    def __init__(self, spec: Fleet, project: Callable[[float, float], Point] | None) -> None:
        self._member, self._speedup, self._project = spec.member, spec.speedup, project
        self._next_row = -1
        self._start = self._goal = (0.0, 0.0)

    def at(self, time_s: float) -> Point:
        times_s, file_s = self._member.times_s, time_s * self._speedup
        next_row = bisect_right(times_s, file_s)
        is_between = 0 < next_row < len(times_s)
        if next_row != self._next_row:
            self._next_row, self._start = next_row, self._point(max(0, next_row - 1))
            self._goal = self._point(next_row) if is_between else self._start
        if not is_between:
            return self._start
        done = (file_s - times_s[next_row - 1]) / (times_s[next_row] - times_s[next_row - 1])
        return _part_way(self._start, self._goal, done)

    def _point(self, row: int) -> Point:
        east, north = self._member.east[row], self._member.north[row]
        return self._project(east, north) if self._project else (east, north)


def _part_way(start: Point, goal: Point, done: float) -> Point:
    (x, y), (to_x, to_y) = start, goal
    return x + done * (to_x - x), y + done * (to_y - y)


class _RandomWaypoint:
    """Goes straight to a random point of the square, pauses, and picks the next."""

    def __init__(self, spec: RandomWaypointSpec, draws: Draws) -> None:
        self._spec, self._draws = spec, draws
        self._goal, self._next_leg_s = self._draw_point(), 0.0

    def at(self, time_s: float) -> Point:
        while time_s >= self._next_leg_s:
            self._start, self._left_s = self._goal, self._next_leg_s
            self._goal = self._draw_point()
            self._takes_s = math.dist(self._start, self._goal) / self._spec.speed_mps
            self._next_leg_s += self._takes_s + self._spec.pause_s
        return _part_way(self._start, self._goal, min(1.0, (time_s - self._left_s) / self._takes_s))

    def _draw_point(self) -> Point:
        return (self._draws.next() - 0.5) * self._spec.area_m, (self._draws.next() - 0.5) * self._spec.area_m


class Coverage:
    """The channel quality of one helper at each distance."""

    def __init__(self, scenario: Scenario, name: str) -> None:
        self.sets_channel = scenario.is_ranged(name)
        self._reach_m = reach_m(scenario.bandwidth_mhz)[::-1]
        self._range_m = scenario.range_m or math.inf

    def cqi(self, distance_m: float) -> int:
        """0 means out of range. If the distance does not set the channel, any other value only means in range."""
        if distance_m > self._range_m:
            return 0
        return BEST_CQI - bisect_left(self._reach_m, distance_m) if self.sets_channel else BEST_CQI


class RangeSignal:
    """A node's `Coverage` of the only device, as a signal."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        self._tracks = make_track(scenario, name, start_s), make_track(scenario, LOCAL, start_s)
        self._coverage = Coverage(scenario, name)
        self._moves = any(moves(scenario.node(each).position) for each in (name, LOCAL))
        self._stay = stay_of(scenario.node(name).position)
        self.value, self.until = 0, -math.inf

    def at(self, time_s: float) -> int:
        if time_s >= self.until and not self._stay.holds(time_s):  # The node is absent at any distance.
            self.value, self.until = 0, self._stay.next_change_s(time_s)
        elif time_s >= self.until:
            sample = sample_index(time_s)
            self.value, last = self._cqi(sample), sample + _SAMPLES_AHEAD
            change = next((n for n in range(sample + 1, last) if self._cqi(n) != self.value), last)
            self.until = change / SAMPLES_A_SECOND if self._moves else math.inf
        return self.value

    def _cqi(self, sample: int) -> int:
        return self._coverage.cqi(math.dist(*(track(sample / SAMPLES_A_SECOND) for track in self._tracks)))
