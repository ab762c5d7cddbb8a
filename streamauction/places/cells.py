"""H3 cells along a route, and where some cells lie.

h3 is imported where it is used, as the commands on the books never need it.
"""

import re
from collections.abc import Collection, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from streamauction.places.sphere import Place, distance_km, midpoint

DEFAULT_RESOLUTION = 9
RESOLUTION_MAX = 15

# A route may cross its own cells again, but not so often that it holds up other arrivals.
_STEPS_A_CELL_MAX = 5
# A grid line that fails costs about as much as this many steps along one that works.
_STEPS_A_HALVING = 10
_STEPS_A_POINT = 3
_CELLS_A_DEGREE_AT_0 = 0.06
_CELLS_MEASURED_MAX = 20_000
_looks_like_a_cell = re.compile(r"8[0-9a-f]{14}").fullmatch


class Extent(NamedTuple):
    centre: Place
    width_km: float
    height_km: float


def extent_of(cells: Collection[str]) -> Extent:
    """The box around cells, which may lie across the antimeridian."""
    import h3

    sample = list(islice(cells, 0, None, 1 + len(cells) // _CELLS_MEASURED_MAX))
    latitudes, longitudes = zip(*map(h3.cell_to_latlng, sample), strict=True)
    around = [(lon - longitudes[0] + 180) % 360 - 180 + longitudes[0] for lon in longitudes]
    west, east, south, north = min(around), max(around), min(latitudes), max(latitudes)
    longitude, latitude = ((west + east) / 2 + 180) % 360 - 180, (south + north) / 2
    cell_km = 2 * h3.average_hexagon_edge_length(h3.get_resolution(sample[0]), "km")
    return Extent(
        (longitude, latitude),
        distance_km((west, latitude), (east, latitude)) + cell_km,
        distance_km((longitude, south), (longitude, north)) + cell_km,
    )


def common_resolution(tasks: Sequence[str]) -> int | None:
    """The resolution of tasks that are all H3 cells of one size, or None."""
    import h3

    if not all(_looks_like_a_cell(task) and h3.is_valid_cell(task) for task in tasks):
        return None
    resolutions = set(map(h3.get_resolution, tasks))
    return resolutions.pop() if len(resolutions) == 1 else None


def route_cells(
    route: Sequence[tuple[float, float]], resolution: int, cells_max: int
) -> list[str] | None:
    """The cells at and between (longitude, latitude) points, or None if there are too many.

    The work is bounded by the number of points and by `cells_max`.
    """
    from h3 import H3BaseException
    from h3.api import basic_int as grid

    stops = [grid.latlng_to_cell(latitude, longitude, resolution) for longitude, latitude in route]
    cells = dict.fromkeys(stops[:1])
    steps_left = _STEPS_A_CELL_MAX * cells_max + _STEPS_A_HALVING * len(stops)
    walked: set[tuple[int, int]] = set()
    # A stack, with the first leg on top.
    legs = list(pairwise(zip(stops, route, strict=True)))[::-1]
    while legs:
        (start, start_place), (end, end_place) = legs.pop()
        if start == end or (start, end) in walked:
            continue
        try:
            if grid.grid_distance(start, end) > 2 * cells_max:
                return None
            line = grid.grid_path_cells(start, end)
        except H3BaseException:
            # H3 draws no line past a pentagon or across distant faces, so try the halves.
            steps_left -= _STEPS_A_HALVING
            line = [start, end] if end in grid.grid_disk(start, 1) else []
        if line:
            walked.update(((start, end), (end, start)))
            cells.update(dict.fromkeys(line))
            steps_left -= len(line)
        else:
            place = midpoint(start_place, end_place)
            middle = (grid.latlng_to_cell(place[1], place[0], resolution), place)
            legs += [(middle, (end, end_place)), ((start, start_place), middle)]
        if len(cells) > cells_max or steps_left < 0:
            return None
    return [f"{cell:x}" for cell in cells] if len(cells) <= cells_max else None


def steps_along(route: Sequence[Place], resolution: int, cells_max: int) -> int:
    """About how much work `route_cells` has, in steps from cell to cell, at a fraction of that."""
    degrees = sum([abs(a[0] - b[0]) + abs(a[1] - b[1]) for a, b in pairwise(route)])
    crossed = degrees * _CELLS_A_DEGREE_AT_0 * 7 ** (resolution / 2)
    return _STEPS_A_POINT * len(route) + int(min(_STEPS_A_CELL_MAX * cells_max, crossed))
