"""Distances, midpoints and circles on the globe."""

from itertools import pairwise
from math import asin, atan2, cos, degrees, hypot, radians, sin, tau

Place = tuple[float, float]
"""Longitude, then latitude, in degrees."""

EARTH_RADIUS_KM = 6371.0072
_CIRCLE_CORNERS = 96


def distance_km(start: Place, end: Place) -> float:
    import h3  # The commands on the books import this module, and never need h3.

    distance: float = h3.great_circle_distance(start[::-1], end[::-1], unit="km")
    return distance


def is_on_the_globe(place: Place) -> bool:
    return -180 <= place[0] <= 180 and -90 <= place[1] <= 90


def spelt(place: Place) -> str:
    """Such as 41.141 N, 8.619 W, which nobody can read in the wrong order."""
    longitude, latitude = place
    return f"{abs(latitude):.3f} {'NS'[latitude < 0]}, {abs(longitude):.3f} {'EW'[longitude < 0]}"


def circle(centre: Place, radius_km: float) -> list[Place]:
    longitude, latitude = map(radians, centre)
    arc, ring = radius_km / EARTH_RADIUS_KM, []
    for corner in range(_CIRCLE_CORNERS):
        bearing = tau * corner / _CIRCLE_CORNERS
        rise = sin(latitude) * cos(arc) + cos(latitude) * sin(arc) * cos(bearing)
        east = atan2(sin(bearing) * sin(arc) * cos(latitude), cos(arc) - sin(latitude) * rise)
        ring.append(((degrees(longitude + east) + 180) % 360 - 180, degrees(asin(rise))))
    return ring


def midpoint(start: Place, end: Place) -> Place:
    """Halfway along the shortest way, which may cross the antimeridian or a pole."""
    x, y, z = (one + other for one, other in zip(_vector(start), _vector(end), strict=True))
    if hypot(x, y, z) < 1e-9:
        # Every way between opposite points is as short, so follow the meridian.
        return start[0], start[1] - 90 if start[1] > 0 else start[1] + 90
    return degrees(atan2(y, x)), degrees(atan2(z, hypot(x, y)))


def unwrapped(ring: list[Place]) -> list[Place]:
    """With no jump at the antimeridian, so longitudes may pass 180."""
    smooth, shift = ring[:1], 0
    for (before, _), (longitude, latitude) in pairwise(ring):
        if 180 < abs(longitude - before) < 360:
            shift += 360 if longitude < before else -360
        smooth.append((longitude + shift, latitude))
    return smooth


def _vector(place: Place) -> tuple[float, float, float]:
    longitude, latitude = map(radians, place)
    return cos(latitude) * cos(longitude), cos(latitude) * sin(longitude), sin(latitude)
