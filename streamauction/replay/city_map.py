"""A made-up city of H3 cells: a river, main roads, ring roads and thinning outskirts."""

import heapq
from collections.abc import Callable
from math import atan2, cos, exp, hypot, pi, radians, sin, sqrt

import h3

from streamauction.places.cells import DEFAULT_RESOLUTION

CELL_STEP_KM = 0.34
"""From one cell's centre to the next."""

_CENTRE = (47.0, 2.0)
_KM_A_DEGREE = 111.2
_CELL_KM2 = 0.1
_ROAD_HALF_WIDTH_KM = 0.55 * CELL_STEP_KM
_SIDE_STREET_DELAY = 3.0


class CityMap:
    """Cells are numbered from the centre outwards, and each can be reached from every other."""

    def __init__(self, cell_count: int, draw: Callable[[], float]) -> None:
        self._radius_km = sqrt(cell_count * _CELL_KM2 / pi)
        roads = min(9, max(3, round(self._radius_km * 1.1)))
        self._bearings = [2 * pi * (road + 0.6 * draw()) / roads for road in range(roads)]
        self._phases = [2 * pi * draw() for _ in range(5)]
        self.cells: list[str] = []
        self.density: list[float] = []
        """How busy each cell is, from 1 at the centre towards 0 at the edge."""
        self._delay: list[float] = []
        self._grow(cell_count, draw)
        numbers = {cell: number for number, cell in enumerate(self.cells)}
        self._neighbours = [
            [numbers[near] for near in _around(cell) if near in numbers] for cell in self.cells
        ]

    def ways_to(self, destination: int) -> list[int]:
        """For each cell, the next one on the quickest way to the destination."""
        onward = [-1] * len(self.cells)
        onward[destination] = destination
        frontier = [(0.0, destination)]
        while frontier:
            delay, cell = heapq.heappop(frontier)
            # A cell's delay is the same from every side, so the first way to reach it is quickest.
            for near in self._neighbours[cell]:
                if onward[near] < 0:
                    onward[near] = cell
                    heapq.heappush(frontier, (delay + self._delay[near], near))
        return onward

    def _grow(self, cell_count: int, draw: Callable[[], float]) -> None:
        centre = h3.latlng_to_cell(*_CENTRE, DEFAULT_RESOLUTION)
        seen = {centre}
        frontier = [(0.0, centre, True)]
        while len(self.cells) < cell_count:
            remoteness, cell, on_a_road = heapq.heappop(frontier)
            self.cells.append(cell)
            self.density.append(exp(-2.4 * min(remoteness, 2)))
            self._delay.append((1 if on_a_road else _SIDE_STREET_DELAY) * (1 + 0.5 * draw()))
            for near in _around(cell):
                if near not in seen:
                    seen.add(near)
                    remoteness, on_a_road = self._survey(near)
                    heapq.heappush(frontier, (remoteness * (1 + 0.12 * draw()), near, on_a_road))

    def _survey(self, cell: str) -> tuple[float, bool]:
        """How late the city would spread to a cell, and whether a main road runs through it."""
        latitude, longitude = h3.cell_to_latlng(cell)
        east_km = (longitude - _CENTRE[1]) * _KM_A_DEGREE * cos(radians(_CENTRE[0]))
        north_km = (latitude - _CENTRE[0]) * _KM_A_DEGREE
        out_km, bearing = hypot(east_km, north_km), atan2(north_km, east_km)
        out = out_km / self._radius_km
        lobe, ripple, bend, course, meander = self._phases
        outline = 1 + 0.14 * sin(2 * bearing + lobe) + 0.08 * sin(3 * bearing + ripple)
        to_radial_km = out_km * min(
            abs((bearing - road - 0.12 * sin(3 * out + bend + road) + pi) % (2 * pi) - pi)
            for road in self._bearings
        )
        to_ring_km = min(abs(out / outline - ring) for ring in (0.35, 0.78)) * self._radius_km
        on_a_road = min(to_radial_km, to_ring_km) < _ROAD_HALF_WIDTH_KM
        along = (east_km * cos(course) + north_km * sin(course)) / self._radius_km
        across = (north_km * cos(course) - east_km * sin(course)) / self._radius_km
        to_river_km = abs(across - 0.22 - 0.14 * sin(3.5 * along + meander)) * self._radius_km
        if to_river_km < 0.045 * self._radius_km and not on_a_road:
            return 100 + out, False
        # Suburbs reach out along the main roads.
        ribbon = 1 + 0.4 * exp(-((to_radial_km / (0.13 * self._radius_km)) ** 2))
        return out / outline / ribbon, on_a_road


def _around(cell: str) -> list[str]:
    return sorted(near for near in h3.grid_disk(cell, 1) if near != cell)
