"""One person's recording must never become several paid users."""

import json
from random import Random

import pytest

from tests.tracks.test_routes import way

STEPS = range(12)


def recording(title, values, people=("",), apart=0.05, other="note", late_s=0):
    """Everyone walks north at the same time, each along a street of their own."""
    rows = (
        f"{1_800_000_000 + 30 * step + late_s * street},{47.0001 + 0.001 * step:.4f},"
        f"{2.0001 + apart * street:.4f},{values[step * len(values) // len(STEPS)]},{person}"
        for step in STEPS
        for street, person in enumerate(people)
    )
    return "\n".join([f"time,lat,lon,{title},{other}", *rows])


def users(run):
    assert not run.failed, run.said
    return [arrival["user"] for arrival in run.arrivals]


NO_NAMES = [
    ("course", [40, 42, 45]),
    ("track", [181, 182, 181, 190]),
    ("track", [1, 2, 3]),
    ("trip", [0.5, 1.5, 2.5]),
    ("trip", [0, 1, 2, 3]),
    ("activity", ["STILL", "ON_FOOT", "STILL"]),
    ("activity_id", [1, 2, 1]),
    ("vehicle", ["bus", "walk", "car"]),
    ("vehicle_type_id", [1, 2]),
    ("device", ["internal", "external"]),
    ("sensor", ["pm10", "pm25"] * 6),
    ("unit", ["dB", "dBA"]),
    ("name", ["High Street", "Mill Lane"]),
    ("id", list(STEPS)),
    ("session", [1, 2]),
    ("accuracy", [20, 900] * 3),
    ("cell_id", [5000, 5001]),
]


@pytest.mark.parametrize(("title", "values"), NO_NAMES, ids=str)
def test_a_column_that_changes_along_one_journey_splits_nothing(run_import, title, values):
    run = run_import(recording(title, values))
    assert users(run) == ["tracks"]
    assert "1 track, from 12 points" in run.said


@pytest.mark.parametrize(("title", "values"), NO_NAMES, ids=str)
def test_nor_does_it_split_each_of_several_people(run_import, title, values):
    assert users(run_import(recording(title, values, "ab", other="user_id"))) == ["a", "b"]


@pytest.mark.parametrize("title", ["name", "id", "device", "track", "sensor_id", "session"])
@pytest.mark.parametrize(("apart", "late_s"), [(0.002, 0), (0.05, 15)])
def test_a_title_with_other_meanings_splits_real_journeys(run_import, title, apart, late_s):
    content = recording("speed", [3], "ab", apart, title, late_s)
    assert users(run_import(content)) == ["a", "b"]


def test_an_activity_names_nobody_even_if_it_changes_where_the_journey_breaks(run_import):
    content = recording("speed", [3], ["ON_FOOT", "IN_VEHICLE"], other="activity", late_s=9000)
    assert users(run_import(content)) == ["tracks"]


def test_people_who_walk_together_stay_apart(run_import):
    assert users(run_import(recording("speed", [3], "ab", 0, "user"))) == ["a", "b"]


def test_a_person_with_two_devices_is_one_user(run_import):
    assert users(run_import(recording("device_id", "xy", ["ann"], other="user_id"))) == ["ann"]


@pytest.mark.parametrize("people", ["ab", "abcde"])
def test_mixed_tracks_under_an_unknown_title_need_a_flag(run_import, people):
    content = recording("track", [181, 182], people, other="colour")
    assert "give --track COLUMN, or --track none" in run_import(content).said
    assert users(run_import(content, "--track", "colour")) == list(people)
    assert users(run_import(content, "--track", "none")) == ["tracks"]


def test_a_name_that_differs_in_every_row_needs_a_flag(run_import):
    assert "differs in every row" in run_import(recording("trip_id", list(STEPS))).said


def test_a_way_that_is_cut_into_coloured_lines_is_one_track(run_import):
    lines = [
        {
            "type": "Feature",
            "properties": {"speed": step},
            "geometry": {
                "type": "LineString",
                "coordinates": [[2, 47 + n / 500] for n in (step, step + 1)],
            },
        }
        for step in STEPS
    ]
    assert users(run_import(json.dumps(lines))) == ["tracks"]


def group_ride(title, names=("350000000000011", "350000000000029", "350000000000037"), late_s=3):
    """Along one road, 55 m apart, listed by rider."""
    rows = (
        f"{name},{1_800_000_000 + 20 * step + late_s * rider},"
        f"{52.09 + 0.0004 * step + 0.0005 * rider:.5f},{5.12 + 0.0009 * step:.5f},{9 + step % 4}"
        for rider, name in enumerate(names)
        for step in STEPS
    )
    return "\n".join([f"{title},time,lat,lon,pm2_5", *rows])


@pytest.mark.parametrize("title", ["entity_id", "device", "id", "name"])
@pytest.mark.parametrize("late_s", [0, 3, 86_400])
def test_people_who_ride_close_together_are_told_apart(run_import, title, late_s):
    assert users(run_import(group_ride(title, "abc", late_s))) == ["a", "b", "c"]


@pytest.mark.parametrize(
    "content",
    [
        group_ride("kit", "abc"),
        group_ride("kit", late_s=86_400),
        group_ride("kit_id", "123", late_s=86_400),
    ],
    ids=["at once", "serial numbers", "an id"],
)
def test_an_unknown_column_that_behaves_as_names_do_is_asked_about(run_import, content):
    title = content.partition(",")[0]
    assert f"'{title}' seems to tell 3 tracks apart; give --track" in run_import(content).said
    assert len(users(run_import(content, "--track", title))) == 3


@pytest.mark.parametrize(("title", "apart"), [("kit", 0.0005), ("serial", 0)])
def test_so_it_is_on_a_winding_road_with_a_receivers_errors(run_import, title, apart):
    error = Random(1).gauss
    rows = (
        f"{name},{1_800_000_000 + 20 * step + 3 * rider},"
        f"{lat + apart * rider + error(0, 5e-5):.5f},{lon + error(0, 5e-5):.5f}"
        for rider, name in enumerate("ABC")
        for step, (lat, lon) in enumerate(way(points=40))
    )
    content = "\n".join([f"{title},time,lat,lon", *rows])
    assert f"'{title}' seems to tell 3 tracks apart" in run_import(content).said
