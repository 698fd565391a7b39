"""Where a node is at each moment, in metres east and north, and the channel that its distance gives."""

import math
from collections.abc import Callable

from toof_shared.model.channel import reach_m
from toof_shared.model.draws import Draws
from toof_shared.model.fields import LOCAL
from toof_shared.model.position_specs import Place, Route, Wandering, Waypoint
from toof_shared.model.scenario import Scenario
from toof_shared.model.signals import make_signal

Point = tuple[float, float]
Track = Callable[[float], Point]  # Times are asked for in rising order.

_METRES_A_DEGREE = 6_371_000 * math.pi / 180
_LOOKS_A_SECOND = 10
_LOOKS_AHEAD = 100


def make_track(scenario: Scenario, name: str, start_s: float) -> Track:
    """A node with no position stands at [0, 0]."""
    spec = scenario.node(name).position or (0.0, 0.0)
    if isinstance(spec, Waypoint):
        return _Wanderer(spec.waypoint, Draws(scenario.seed, name, "waypoints")).at
    if isinstance(spec, Route):
        east, north = (make_signal(t, 0, name, quantity, scenario.slot_s, start_s).at for t, quantity in spec.columns())
        if spec.lat is None:
            return lambda time_s: (east(time_s), north(time_s))
        origin = _origin(scenario)
        return lambda time_s: _project(east(time_s), north(time_s), origin)
    point = _project(spec.lon, spec.lat, _origin(scenario)) if isinstance(spec, Place) else spec
    return lambda _: point


def _origin(scenario: Scenario) -> Point:
    """The longitude and latitude of [0, 0]: where `local` begins if it has those, or else the first node that has."""
    for name in (LOCAL, *scenario.helper_names()):
        spec = scenario.node(name).position
        if isinstance(spec, Place):
            return spec.lon, spec.lat
        if isinstance(spec, Route) and spec.lat is not None:
            lon, lat = (trace.values(quantity)[0] for trace, quantity in spec.columns())
            return lon, lat
    raise AssertionError("asked only for a node that has them")


def _project(lon: float, lat: float, origin: Point) -> Point:
    """Onto a plane, which is exact enough over a radio's range."""
    east = (lon - origin[0] + 180) % 360 - 180
    return east * _METRES_A_DEGREE * math.cos(math.radians(origin[1])), (lat - origin[1]) * _METRES_A_DEGREE


class _Wanderer:
    """Goes straight to a random point of the square, pauses, and picks the next."""

    def __init__(self, spec: Wandering, draws: Draws) -> None:
        self._spec, self._draws = spec, draws
        self._goal, self._next_leg_s = self._draw_point(), 0.0

    def at(self, time_s: float) -> Point:
        while time_s >= self._next_leg_s:
            self._start, self._left_s = self._goal, self._next_leg_s
            self._goal = self._draw_point()
            self._takes_s = math.dist(self._start, self._goal) / self._spec.speed_mps
            self._next_leg_s += self._takes_s + self._spec.pause_s
        done = min(1.0, (time_s - self._left_s) / self._takes_s)
        (x, y), (to_x, to_y) = self._start, self._goal
        return x + done * (to_x - x), y + done * (to_y - y)

    def _draw_point(self) -> Point:
        return (self._draws.next() - 0.5) * self._spec.area_m, (self._draws.next() - 0.5) * self._spec.area_m


class Reach:
    """The CQI that a node's distance from `local` gives, as a signal with ten steps a second. 0 is out of range."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        self._tracks = make_track(scenario, name, start_s), make_track(scenario, LOCAL, start_s)
        self._reach_m = reach_m(scenario.bandwidth_mhz)
        self._moves = any(isinstance(scenario.node(each).position, Waypoint | Route) for each in (name, LOCAL))
        self.value, self.until = 0, -math.inf

    def at(self, time_s: float) -> int:
        if time_s >= self.until:
            look = int(time_s * _LOOKS_A_SECOND + 1e-6)
            self.value, last = self._cqi(look), look + _LOOKS_AHEAD
            change = next((n for n in range(look + 1, last) if self._cqi(n) != self.value), last)
            self.until = change / _LOOKS_A_SECOND if self._moves else math.inf
        return self.value

    def _cqi(self, look: int) -> int:
        distance_m = math.dist(*(track(look / _LOOKS_A_SECOND) for track in self._tracks))
        return sum(distance_m <= furthest for furthest in self._reach_m)
