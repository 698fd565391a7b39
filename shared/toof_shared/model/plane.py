"""From degrees to metres east and north, on an Earth that is a sphere."""

import math
from math import cos, radians, sin
from typing import NamedTuple

Point = tuple[float, float]

_RADIUS_M = 6_371_000
_METRES_A_DEGREE = _RADIUS_M * math.pi / 180


class Plane(NamedTuple):
    """A fleet may cover a country, so its plane `is_wide`. Other scenarios keep the plane of the earlier releases."""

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
