import h3
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamauction.places.cells import common_resolution, route_cells

places = st.tuples(st.floats(-180, 180), st.floats(-90, 90))


def assert_joins(route, cells, resolution):
    assert {h3.latlng_to_cell(lat, lon, resolution) for lon, lat in route} <= set(cells)
    unreached, frontier = set(cells[1:]), cells[:1]
    while frontier:
        near = unreached.intersection(h3.grid_disk(frontier.pop(), 1))
        unreached -= near
        frontier += near
    assert not unreached


@given(st.lists(places, min_size=1, max_size=4), st.integers(0, 3))
def test_any_route_on_the_globe_gives_connected_cells(route, resolution):
    assert_joins(route, route_cells(route, resolution, 20_000), resolution)


@pytest.mark.parametrize("pentagon", h3.get_pentagons(9))
def test_a_route_crosses_a_pentagon_from_every_side(pentagon):
    lat, lon = h3.cell_to_latlng(pentagon)
    for east, north in [(0.03, 0), (0, 0.03), (0.02, 0.02), (0.02, -0.021)]:
        route = [(lon - east, lat - north), (lon + east, lat + north)]
        cells = route_cells(route, 9, 20_000)
        assert_joins(route, cells, 9)
        assert len(cells) < 60


def test_a_route_takes_the_short_way_over_the_antimeridian():
    route = [(179.99, -16.8), (-179.99, -16.8)]
    cells = route_cells(route, 9, 20_000)
    assert_joins(route, cells, 9)
    assert len(cells) < 12


def test_going_back_and_forth_costs_nothing_more():
    there = [(-8.6, 41.1), (-3.7, 40.4)]
    assert route_cells(there * 10_000, 9, 20_000) == route_cells(there, 9, 20_000)


@pytest.mark.parametrize(
    "route",
    [
        [(0, 0), (180, 0)],
        [(0, 90), (0, -90)],
        [(-8.6 + n % 2 * 0.02, 41.1 + n * 7 % 997 * 1e-7) for n in range(20_000)],
    ],
    ids=["opposite points", "pole to pole", "scribble"],
)
def test_the_work_for_a_huge_route_is_bounded(route, monkeypatch):
    steps = []
    draw = h3.grid_path_cells
    monkeypatch.setattr(
        h3, "grid_path_cells", lambda *ends: steps.extend(line := draw(*ends)) or line
    )
    assert route_cells(route, 15, 20_000) is None
    assert len(steps) < 350_000


def test_the_limit_is_exact():
    route = [(-8.6, 41.1), (-8.5, 41.1)]
    cells = route_cells(route, 9, 20_000)
    assert route_cells(route, 9, len(cells)) == cells
    assert route_cells(route, 9, len(cells) - 1) is None


def test_only_cells_of_one_size_have_a_resolution():
    fine, coarse = (h3.latlng_to_cell(41, -8, resolution) for resolution in (9, 8))
    assert common_resolution([fine]) == 9
    assert common_resolution([fine, coarse]) is None
    assert common_resolution([fine, "t1"]) is None
