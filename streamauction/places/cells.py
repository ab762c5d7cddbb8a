"""H3 cells along a route."""

import re
from collections.abc import Sequence
from itertools import pairwise

import h3

_looks_like_a_cell = re.compile(r"8[0-9a-f]{14}").fullmatch


def common_resolution(tasks: Sequence[str]) -> int | None:
    """The resolution of tasks that are all H3 cells of one size, or None."""
    if not all(_looks_like_a_cell(task) and h3.is_valid_cell(task) for task in tasks):
        return None
    resolutions = set(map(h3.get_resolution, tasks))
    return resolutions.pop() if len(resolutions) == 1 else None


def route_cells(
    route: Sequence[tuple[float, float]], resolution: int, cells_max: int
) -> list[str] | None:
    """The cells at and between (longitude, latitude) points, or None if there are too many."""
    stops = [h3.latlng_to_cell(latitude, longitude, resolution) for longitude, latitude in route]
    cells = dict.fromkeys(stops[:1])
    for start, end in pairwise(stops):
        if h3.grid_distance(start, end) > cells_max:
            return None
        cells.update(dict.fromkeys(h3.grid_path_cells(start, end)))
    return list(cells) if len(cells) <= cells_max else None
