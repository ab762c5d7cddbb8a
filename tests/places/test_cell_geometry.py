from itertools import pairwise

import h3
import pytest

from streamauction.places.cell_geometry import geometry_of


def rings_of(cell):
    geometry = geometry_of(cell)
    parts = geometry["coordinates"]
    return [ring for (ring,) in (parts if geometry["type"] == "MultiPolygon" else [parts])]


def area(ring):
    """Positive where the ring runs anticlockwise."""
    left, bottom = ring[0]
    sides = pairwise((x - left, y - bottom) for x, y in ring)
    return sum(x * next_y - next_x * y for (x, y), (next_x, next_y) in sides) / 2


@pytest.mark.parametrize("resolution", [0, 1, 2])
def test_all_cells_tile_the_flat_map_with_closed_anticlockwise_rings(resolution):
    cells = h3.uncompact_cells(h3.get_res0_cells(), resolution)
    rings = [ring for cell in cells for ring in rings_of(cell)]
    assert all(ring[0] == ring[-1] and len(ring) >= 4 and area(ring) > 0 for ring in rings)
    assert all(abs(x) <= 180 and abs(y) <= 90 for ring in rings for x, y in ring)
    assert sum(map(area, rings)) == pytest.approx(360 * 180)


@pytest.mark.parametrize("resolution", [5, 9, 15])
def test_a_cell_on_the_antimeridian_is_cut_there(resolution):
    rings = rings_of(h3.latlng_to_cell(-16.8, 180, resolution))
    assert sorted(max(ring, key=lambda place: abs(place[0]))[0] for ring in rings) == [-180, 180]
    assert all(max(ring)[0] - min(ring)[0] < 1 for ring in rings)
