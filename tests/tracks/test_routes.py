"""Encoded polylines, and the answers of routers and fitness apps."""

import json
from itertools import pairwise
from math import cos, sin
from random import Random

import polyline
import pytest

from streamauction.places.cells import route_cells

BERLIN, LAGOS = (52.5, 13.4), (6.5, 3.37)


def way(start=BERLIN, points=19, seed=0, step=0.0008):
    random, heading, places = Random(seed), seed, [start]
    while len(places) < points:
        heading += random.gauss(0, 0.5)
        length, (lat, lon) = step * random.uniform(0.3, 1.7), places[-1]
        places.append(
            (round(lat + length * cos(heading), 5), round(lon + length * sin(heading), 5))
        )
    return places


def cells(places):
    return set(route_cells([place[::-1] for place in places], 9, 999))


def routes(run):
    assert not run.failed, run.said
    return [set(arrival["tasks"]) for arrival in run.arrivals]


def with_elevation(places, height_m):
    def encoded(number):
        return polyline.encode([(number, 0)], 0)[:-1]

    rows = [(0, 0, 0)]
    for step, (lat, lon) in enumerate(places):
        rows.append((round(lat * 1e5), round(lon * 1e5), round(100 * (height_m + sin(step / 4)))))
    steps = pairwise(rows)
    return "".join(encoded(b - a) for pair in steps for a, b in zip(*pair, strict=True))


@pytest.mark.parametrize("title", ["geometry", "route_2026", "line 6", "shape16"])
def test_a_six_in_the_title_does_not_move_the_route(run_import, title):
    run = run_import(f"user,{title}\nann,{polyline.encode(way())}")
    assert routes(run) == [cells(way())]
    assert "precision 5" in run.said


@pytest.mark.parametrize("start", [LAGOS, (5.6, -0.19), (5.35, -4.02), (-4.32, 15.31)], ids=str)
def test_six_digits_that_could_be_five_need_a_flag_or_a_title(run_import, start):
    content = f"user,shape\nann,{polyline.encode(way(start), 6)}"
    assert "with --precision 6; give one" in run_import(content).said
    assert routes(run_import(content, "--precision", "6")) == [cells(way(start))]
    assert routes(run_import(content.replace("shape", "polyline6"))) == [cells(way(start))]


@pytest.mark.parametrize("start", [(51.5, -0.12), (35.68, 139.7), (-33.87, 151.2), (40.7, -74)])
def test_five_digits_elsewhere_need_none(run_import, start):
    content = f"user,shape\nann,{polyline.encode(way(start))}"
    assert routes(run_import(content)) == [cells(way(start))]


@pytest.mark.parametrize(("points", "height_m"), [(40, 80), (41, 80), (40, 0), (6, 600)])
def test_elevations_are_not_read_as_positions(run_import, points, height_m):
    run = run_import(f"user,geometry\nann,{with_elevation(way(points=points), height_m)}")
    assert run.failed and "without elevation" in run.said


def test_a_plain_line_is_not_taken_for_one_with_elevations(run_import):
    for seed in range(12):
        places = way(points=3 * (seed + 1), seed=seed)
        assert routes(run_import(f"user,path\nann,{polyline.encode(places)}")) == [cells(places)]


WAY, LINE = way(), polyline.encode(way())
PIECES = [WAY[start : start + 7] for start in (0, 6, 12)]
STEPS = [
    {
        "name": f"Street {n}",
        "geometry": polyline.encode(piece),
        "intersections": [{"location": [1.5, 2.5]}],
    }
    for n, piece in enumerate(PIECES)
]
ENDS = [
    {"id": n, "segment": {"start_lat": a[0], "start_lon": a[1], "end_lat": b[0], "end_lon": b[1]}}
    for n, (a, *_, b) in enumerate(PIECES)
]
WAYPOINTS = [{"name": "", "location": WAY[end][::-1]} for end in (0, -1)]
ROUTED = {"routes": [{"geometry": LINE, "legs": [{"steps": STEPS}]}], "waypoints": WAYPOINTS}
JOURNEYS = {
    "activity": {"id": 1, "athlete": {"id": 7}, "map": {"polyline": LINE}, "segment_efforts": ENDS},
    "route": ROUTED,
    "steps alone": {"routes": [{"legs": [{"steps": STEPS}]}], "waypoints": WAYPOINTS},
    "paths": {"paths": [{"time": 300_000, "points_encoded": True, "points": LINE}]},
    "legs": {"trip": {"legs": [{"shape": polyline.encode(piece, 6)} for piece in PIECES]}},
    "overview": {"routes": [{"overview_polyline": {"points": LINE}, "legs": [{"steps": STEPS}]}]},
    "highlights": {"encoded": LINE, "highlights": ENDS},
    "photos": {"polyline": LINE, "photos": [{"id": n, "lat": 1.5, "lon": n} for n in range(3)]},
}


@pytest.mark.parametrize("form", JOURNEYS)
def test_one_journey_is_one_user(run_import, form):
    assert routes(run_import(json.dumps(JOURNEYS[form]))) == [cells(WAY)]


def test_flags_that_name_the_routes_own_line_give_it_once(run_import):
    run = run_import(json.dumps(ROUTED), "--track", "none", "--geometry", "route geometry")
    assert routes(run) == [cells(WAY)]


def test_each_journey_keeps_its_own_parts(run_import):
    rides = [{"user": user, "laps": ENDS} for user in ("ann", "bob")]
    run = run_import(json.dumps({"rides": rides}))
    assert [arrival["user"] for arrival in run.arrivals] == ["ann", "bob"]


def test_alternative_routes_are_asked_about(run_import):
    lines = [LINE, polyline.encode(WAY[::3])]
    content = json.dumps({"routes": [{"geometry": line} for line in lines]})
    assert "alternatives for one journey" in run_import(content).said
    assert len(routes(run_import(content, "--track", "none"))) == 2
