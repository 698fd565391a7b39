"""Where a node is at each moment, in metres east and north, and the channel that its distance gives."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache
from itertools import chain

from toof_shared.model.channel import BEST_CQI, reach_m
from toof_shared.model.devices import DevicePlan
from toof_shared.model.draws import Draws
from toof_shared.model.fields import LOCAL
from toof_shared.model.position_specs import Place, PositionSpec, Route, Wandering, Waypoint
from toof_shared.model.scenario import Scenario
from toof_shared.model.signals import make_signal

Point = tuple[float, float]
Track = Callable[[float], Point]  # Times are asked for in rising order.

LOOKS_A_SECOND = 10

_METRES_A_DEGREE = 6_371_000 * math.pi / 180
_LOOKS_AHEAD = 100


def make_track(scenario: Scenario, name: str, start_s: float) -> Track:
    """A node with no position stands at [0, 0]."""
    draws = Draws(scenario.seed, name, "waypoints")
    return _track(scenario.node(name).position, draws, lambda: _origin(scenario), scenario.slot_s, start_s)


def device_tracks(scenario: Scenario, devices: Iterable[DevicePlan], start_s: float) -> dict[str, Track]:
    """Likewise, by device."""
    origin = cache(lambda: _origin(scenario))
    return {
        device.name: _track(
            device.position, Draws(device.scenario.seed, LOCAL, "waypoints"), origin, scenario.slot_s, start_s
        )
        for device in devices
    }


def moves(spec: PositionSpec | None) -> bool:
    return isinstance(spec, Waypoint | Route)


def look_at(time_s: float) -> int:
    """Distances are looked at ten times a second. This is the number of the latest look."""
    return int(time_s * LOOKS_A_SECOND + 1e-6)


def _track(
    spec: PositionSpec | None, draws: Draws, origin: Callable[[], Point], slot_s: float, start_s: float
) -> Track:
    if isinstance(spec, Waypoint):
        return _Wanderer(spec.waypoint, draws).at
    if isinstance(spec, Route):
        east, north = (make_signal(trace, 0, "", quantity, slot_s, start_s).at for trace, quantity in spec.columns())
        if spec.lat is None:
            return lambda time_s: (east(time_s), north(time_s))
        zero = origin()
        return lambda time_s: _project(east(time_s), north(time_s), zero)
    point = _project(spec.lon, spec.lat, origin()) if isinstance(spec, Place) else spec or (0.0, 0.0)
    return lambda _: point


def _origin(scenario: Scenario) -> Point:
    """The longitude and latitude of [0, 0]: where the first device that has those begins, or else the first helper."""
    groups = scenario.groups()
    firsts = [
        keys.as_written(LOCAL).for_node(groups.members[group][0] if groups.are_declared else LOCAL)
        for group, keys in scenario.by_group().items()
    ]
    for node in chain(firsts, map(scenario.node, scenario.helper_names())):
        spec = node.position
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


class Coverage:
    """What one helper gives at each distance."""

    def __init__(self, scenario: Scenario, name: str) -> None:
        self.sets_channel = scenario.is_ranged(name)
        self._reach_m = reach_m(scenario.bandwidth_mhz)[::-1]
        self._range_m = scenario.range_m or math.inf

    def cqi(self, distance_m: float) -> int:
        """0 is out of range. Where the distance does not set the channel, any other value only means within it."""
        if distance_m > self._range_m:
            return 0
        return BEST_CQI - bisect_left(self._reach_m, distance_m) if self.sets_channel else BEST_CQI


class Reach:
    """A node's `Coverage` of the only device, as a signal."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        self._tracks = make_track(scenario, name, start_s), make_track(scenario, LOCAL, start_s)
        self._coverage = Coverage(scenario, name)
        self._moves = any(moves(scenario.node(each).position) for each in (name, LOCAL))
        self.value, self.until = 0, -math.inf

    def at(self, time_s: float) -> int:
        if time_s >= self.until:
            look = look_at(time_s)
            self.value, last = self._cqi(look), look + _LOOKS_AHEAD
            change = next((n for n in range(look + 1, last) if self._cqi(n) != self.value), last)
            self.until = change / LOOKS_A_SECOND if self._moves else math.inf
        return self.value

    def _cqi(self, look: int) -> int:
        return self._coverage.cqi(math.dist(*(track(look / LOOKS_A_SECOND) for track in self._tracks)))
