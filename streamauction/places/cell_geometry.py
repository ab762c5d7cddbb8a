"""An H3 cell as a GeoJSON geometry that keeps to RFC 7946."""

from itertools import pairwise
from typing import Any

import h3

from streamauction.places.sphere import Place, unwrapped

_DIGITS = 7  # A centimetre, as the finest cells are half a metre wide.


def geometry_of(cell: str) -> dict[str, Any]:
    """Closed anticlockwise rings. A cell across the antimeridian is cut in two there."""
    corners = [(longitude, latitude) for latitude, longitude in h3.cell_to_boundary(cell)]
    ring = unwrapped([*corners, corners[0]])
    if abs(ring[-1][0] - ring[0][0]) > 180:
        # It goes round a pole, so on a flat map it is a band that reaches the edge.
        pole = 90.0 if ring[0][1] > 0 else -90.0
        ring += [(ring[-1][0], pole), (ring[0][0], pole), ring[0]]
    if all(abs(longitude) <= 180 for longitude, _ in ring):
        return {"type": "Polygon", "coordinates": [_rounded(ring, 0)]}
    cut = 180 if max(ring)[0] > 180 else -180
    parts = [
        _rounded(_beside(ring, cut, -cut), 0),
        _rounded(_beside(ring, cut, cut), -2 * cut),
    ]
    return {"type": "MultiPolygon", "coordinates": [[part] for part in parts]}


def _beside(ring: list[Place], meridian: float, side: float) -> list[Place]:
    """The part of a ring to the east of a meridian if `side` is positive, or else to its west."""
    part = []
    for (x, y), (next_x, next_y) in pairwise(ring):
        if (x - meridian) * side >= 0:
            part.append((x, y))
        if (x - meridian) * (next_x - meridian) < 0:
            part.append((meridian, y + (next_y - y) * (meridian - x) / (next_x - x)))
    return [*part, part[0]]


def _rounded(ring: list[Place], shift: float) -> list[Place]:
    return [(round(x + shift, _DIGITS), round(y, _DIGITS)) for x, y in ring]
