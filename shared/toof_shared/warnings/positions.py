"""Warnings about positions: wrong units, rows with no GPS fix, or many nodes that are read as one."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise
from typing import NamedTuple

from toof_shared.errors import InputError
from toof_shared.model.devices import plan_devices
from toof_shared.model.mobility import Point, ground_distance_m
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.position_specs import Fleet, Place, Positions, PositionSpec, Route
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings, trace_times

_FAR_M = 100_000  # No radio here reaches so far.
_WIDEST_M = 1_250_000  # From the origin. Beyond it, the plane stretches distances by over 1%.
_FASTEST_MPS = 350
_FASTEST_UNPACED_MPS = 50  # For rows with neither `time_column` nor `step_s`, which may not be a route.
_FEW_JUMPS = 8  # A short route that was written by hand may well jump.
_REGION_DEGREES = 5
_STEPS_SEEN = 1000
_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?<![a-z])(lon|lng|long|longitude)(?![a-z])", re.IGNORECASE)


class _Path(NamedTuple):
    """The points that one node's position gives, as they are written."""

    node: str
    spec: PositionSpec
    east: Sequence[float]
    north: Sequence[float]
    lines: Sequence[int] = ()

    @property
    def is_in_degrees(self) -> bool:
        return isinstance(self.spec, Place) or (isinstance(self.spec, Positions) and self.spec.is_in_degrees)

    @property
    def source(self) -> str:
        """Where a user would look for it."""
        if isinstance(self.spec, Fleet):
            return self.spec.file_of(self.spec.member)
        return self.spec.trace if isinstance(self.spec, Positions) else f"the position of {self.node}"

    @property
    def start(self) -> Point:
        return self.east[0], self.north[0]


def position_warnings(scenario: Scenario) -> Warnings:
    if not any(node.position for node in scenario.specs().values()):
        return {}
    has_names = scenario.devices is not None
    devices = list(_paths((device.name if has_names else LOCAL, device.position) for device in plan_devices(scenario)))
    helpers = list(_paths((name, scenario.node(name).position) for name in scenario.helper_names()))
    paths = devices + helpers
    in_degrees = [path for path in paths if path.is_in_degrees]
    in_metres = [path for path in paths if not path.is_in_degrees]
    routes = {path.node: path.spec for path in paths if isinstance(path.spec, Route)}
    return (
        (_no_fix(in_degrees) or _swapped(in_degrees) or _too_wide(in_degrees, scenario))
        | (_degrees_as_metres(in_metres) or _mixed_units(in_metres, in_degrees))
        | (_shared_table(helpers) or _several_as_one(paths, scenario.slot_s))
        | trace_times.of_routes(routes)
        | trace_times.of_fleets(scenario.fleets())
    )


def _paths(positions: Iterator[tuple[str, PositionSpec | None]]) -> Iterator[_Path]:
    for node, spec in positions:
        if isinstance(spec, tuple):
            yield _Path(node, spec, spec[:1], spec[1:])
        elif isinstance(spec, Place):
            yield _Path(node, spec, [spec.lon], [spec.lat])
        elif isinstance(spec, Fleet):
            yield _Path(node, spec, spec.member.east, spec.member.north, spec.member.lines)
        elif isinstance(spec, Route):
            with suppress(InputError):  # The task node need not have a helper's file.
                east, north = (trace.values(quantity) for trace, quantity in spec.columns())
                yield _Path(node, spec, east, north, spec.columns()[0][0].read().lines)


def _no_fix(paths: Sequence[_Path]) -> Warnings:
    """A receiver that has no fix often writes 0, 0, which is in the Atlantic."""
    ends = (point for path in paths for point in (path.start, (max(path.east, key=abs), max(path.north, key=abs))))
    if not any(ground_distance_m((0, 0), point) > _FAR_M for point in ends):
        return {}
    for path in paths:
        for line, lon, lat in zip(path.lines, path.east, path.north, strict=False):  # A place has no lines.
            if lon == lat == 0:
                return {
                    "missing": f"{path.source}: line {line} is at 0, 0, far from the other positions; if that stands "
                    "for no fix, set `missing: 0`"
                }
    return {}


def _swapped(paths: Sequence[_Path]) -> Warnings:
    for path in paths:
        spec = path.spec
        if isinstance(spec, Positions) and _LONGITUDE.search(str(spec.lat)) and _LATITUDE.search(str(spec.lon)):
            return {"lat": f"{path.source}: `lat` is column {spec.lat!r} and `lon` is {spec.lon!r}; they seem swapped"}
    for path in paths[1:]:
        apart_m = ground_distance_m(paths[0].start, path.start)
        if apart_m > _FAR_M > ground_distance_m(paths[0].start, path.start[::-1]):
            return {
                "lat": f"{path.node} is {apart_m / 1000:,.0f} km from {paths[0].node}, but would be near it if "
                "`lat` and `lon` were swapped for one of them"
            }
    return {}


def _too_wide(paths: Sequence[_Path], scenario: Scenario) -> Warnings:
    if not scenario.fleets():
        return {}
    for path in paths:
        ends = path.start, (path.east[-1], path.north[-1])
        apart_m = max(ground_distance_m(paths[0].start, point) for point in ends)
        if apart_m > _WIDEST_M:
            return {
                "position": f"{path.node} is {apart_m / 1000:,.0f} km from {paths[0].node}, and on a flat map the "
                "distances around it come out too long; choose one region with `where`"
            }
    return {}


def _degrees_as_metres(paths: Sequence[_Path]) -> Warnings:
    by_file: dict[str, list[_Path]] = {}
    for path in paths:
        if isinstance(path.spec, Positions):
            by_file.setdefault(path.spec.trace, []).append(path)
    for file, of_file in by_file.items():
        spec = of_file[0].spec
        columns = f"{spec.x} {spec.y}" if isinstance(spec, Positions) else ""
        if (_LATITUDE.search(columns) and _LONGITUDE.search(columns)) or _are_like_degrees(of_file):
            return {"x": f"{file}: `x` and `y` are metres, but these look like degrees; if so, use `lat` and `lon`"}
    fixed = [path for path in paths if isinstance(path.spec, tuple)]
    is_finer_than_a_cm = any(round(value, 2) != value for path in fixed for value in path.start)
    if is_finer_than_a_cm and _are_like_degrees(fixed):
        return {"x": "a position in brackets is in metres, but these look like degrees; if so, write {lat: …, lon: …}"}
    return {}


def _are_like_degrees(paths: Sequence[_Path]) -> bool:
    """Whether the points, read as metres, would all lie within 5 m of each other but away from the origin."""
    spans = [
        (min(map(min, columns)), max(map(max, columns)))
        for columns in ([path.east for path in paths], [path.north for path in paths])
    ]
    width = max(high - low for low, high in spans)
    nearer, further = sorted(max(-low, high) for low, high in spans)
    are_whole = all(float(value).is_integer() for value in chain(*spans))
    return 0 < width < _REGION_DEGREES < further <= 180 and nearer <= 90 and not are_whole


def _mixed_units(in_metres: Sequence[_Path], in_degrees: Sequence[_Path]) -> Warnings:
    fleet = next((path for path in in_metres if isinstance(path.spec, Fleet)), None)
    if not (fleet and in_degrees):
        return {}
    return {
        "x": f"{fleet.source} is in metres and {in_degrees[0].source} in degrees, so its [0, 0] is taken to be where "
        f"{in_degrees[0].node} begins; give both in `lat` and `lon`, or both in metres"
    }


def _shared_table(helpers: Sequence[_Path]) -> Warnings:
    untimed = Counter(
        path.spec
        for path in helpers
        if isinstance(path.spec, Route) and path.spec.time_column is None and any(_steps_m(path))
    )
    for route, count in untimed.most_common(1):
        if count > 1:
            return {
                "each": f"{route.trace}: {count:,} helpers move together through its rows; if it is a table of sites, "
                "put it under one name in `nodes`, with `each: row`"
            }
    return {}


def _several_as_one(paths: Sequence[_Path], slot_s: float) -> Warnings:
    """A route that is too fast for any vehicle probably alternates between the rows of several nodes."""
    for route, path in {path.spec: path for path in paths if isinstance(path.spec, Route)}.items():
        reading = route.columns()[0][0].read()
        times_s = reading.times_s or [row * (route.step_s or slot_s) for row in range(_STEPS_SEEN)]
        steps = zip(_steps_m(path), pairwise(times_s), strict=False)
        speeds_mps = [step_m / (b - a) for step_m, (a, b) in steps if b > a]
        is_paced = route.time_column is not None or route.step_s is not None
        if len(speeds_mps) < (_FEW_JUMPS if is_paced else 1):
            continue
        speed_mps = statistics.median_low(speeds_mps)
        if speed_mps > (_FASTEST_MPS if is_paced else _FASTEST_UNPACED_MPS) and "where" not in reading.warnings:
            pace = "`time_unit`" if reading.times_s else "`step_s` or `time_column`"
            return {
                "each": f"{path.source}: {path.node} goes from row to row at {speed_mps:,.0f} m/s; for a node of every "
                f"id or row, set `each`; for one route, set {pace}"
            }
    return {}


def _steps_m(path: _Path) -> list[float]:
    """The distances between the path's first rows."""
    points = islice(zip(path.east, path.north, strict=True), _STEPS_SEEN)
    return [ground_distance_m(a, b) if path.is_in_degrees else math.dist(a, b) for a, b in pairwise(points)]
