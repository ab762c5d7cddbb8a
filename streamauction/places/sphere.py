"""Distances and midpoints on the globe."""

from math import atan2, cos, degrees, hypot, radians, sin

import h3

Place = tuple[float, float]
"""Longitude, then latitude, in degrees."""


def distance_km(start: Place, end: Place) -> float:
    distance: float = h3.great_circle_distance(start[::-1], end[::-1], unit="km")
    return distance


def is_on_the_globe(place: Place) -> bool:
    return -180 <= place[0] <= 180 and -90 <= place[1] <= 90


def midpoint(start: Place, end: Place) -> Place:
    """Halfway along the shortest way, which may cross the antimeridian or a pole."""
    x, y, z = (one + other for one, other in zip(_vector(start), _vector(end), strict=True))
    if hypot(x, y, z) < 1e-9:
        # Every way between opposite points is as short, so follow the meridian.
        return start[0], start[1] - 90 if start[1] > 0 else start[1] + 90
    return degrees(atan2(y, x)), degrees(atan2(z, hypot(x, y)))


def _vector(place: Place) -> tuple[float, float, float]:
    longitude, latitude = map(radians, place)
    return cos(latitude) * cos(longitude), cos(latitude) * sin(longitude), sin(latitude)
