"""Files in the layouts of real apps and loggers."""

import pytest

from streamauction.replay.campaign_file import read_campaign
from tests.support.shared import shared_path

START = "2027-03-14T08:00:00Z"


def sample(name):
    return shared_path(f"faults/tracks/{name}")


@pytest.mark.parametrize(
    ("name", "cells", "said"),
    [
        ("01-hemisphere-columns.csv", {"01-hemisphere-columns": 3}, "34.600 S, 58.400 W"),
        ("02-course-is-heading.csv", {"4": 4}, "time 'fixTime'"),
        ("02-activity.csv", {"02-activity": 5}, "1 track, from 10 points"),
        ("03-noise-walk.geojson", {"03-noise-walk": 2}, "1 track"),
        ("03-one-user-split-by-accuracy.csv", {"7": 4}, "1 track"),
        ("03-cell-survey.csv", {"Acme X1": 4}, "1 track"),
        ("04-features-under-locations.json", {"ann": 1, "bob": 2}, "track 'device_id'"),
        ("05-three-day-gap.csv", {"ann": 5}, "gaps, not filled in: 1"),
        ("05-one-wrong-date.gpx", {"Ride": 19}, "2007-07-29"),
        ("07-two-tables.txt", {"07-two-tables": 1}, "1 track, from 4 points"),
        ("07-two-tables-no-incident.txt", {"07-two-tables-no-incident": 1}, "from 4 points"),
        ("08-tst.json", {"ab": 3, "cd": 3}, "time 'tst'"),
        ("08-compact-date-time.csv", {"08-compact-date-time": 3}, "time 'DATE' and 'TIME'"),
        ("10-folder-per-person", {"ann/20270314": 2, "bob/20270314": 2}, "2 arrivals"),
        ("12-nul-padded.csv", {"12-nul-padded": 3}, "1 track"),
        ("12-bare-ampersand.gpx", {"Park & river": 2}, "1 track"),
        ("12-unquoted-address.csv", {"4": 4}, "from 8 points"),
    ],
)
def test_it_is_read(run_import, name, cells, said):
    run = run_import(sample(name))
    assert said in run.said
    assert {arrival["user"]: len(arrival["tasks"]) for arrival in run.arrivals} == cells
    assert {arrival["time"] for arrival in run.arrivals} == {START}


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("06-bid-is-base-station.csv", "--bid none"),
        ("09-cp932.csv", "give --encoding"),
        ("13-projected.geojson", "export it as WGS 84"),
        ("13-recorder.rec", "OwnTracks Recorder"),
        ("13-sentences.nmea", "NMEA"),
        ("13-timeline.json", "Google Timeline"),
    ],
)
def test_it_is_refused_with_the_way_forward(run_import, name, said):
    run = run_import(sample(name))
    assert run.failed
    assert said in run.said


def test_a_collapsed_hole_is_ignored():
    assert len(read_campaign(sample("11-campaign.toml")).tasks) == 35


@pytest.mark.parametrize(
    ("name", "users", "said"),
    [
        ("4-activity.json", 1, "from 40 points"),
        ("4-route.json", 1, "from 19 points"),
        ("4-paths.json", 1, "1 track"),
        ("5-elevation.csv", 0, "without elevation"),
        ("5-six-digits.csv", 0, "6.500 N, 3.370 E with --precision 6"),
        ("5-title.csv", 1, "52.500 N, 13.400 E"),
        ("9-entity.csv", 3, "track 'entity_id'"),
    ],
)
def test_a_file_that_was_misread_gives_its_users_or_its_cause(run_import, name, users, said):
    run = run_import(shared_path(f"faults/files/{name}"))
    assert said in run.said
    assert users == (0 if run.failed else len(run.arrivals))
