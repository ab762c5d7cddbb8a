import json
from decimal import Decimal
from itertools import count

import h3
import pytest
from click.testing import CliRunner

from streamauction.cli import progress
from streamauction.cli.main import main
from streamauction.places.cells import route_cells
from tests.support.shared import ROOT, shared_path

PHONES = ROOT / "replay/tracks/phones.csv"
WALK = [(-8.6, 41.1 + 0.001 * step) for step in range(12)]


def table(places, timed=True):
    rows = (
        f"{lon},{lat}" + f",{1_800_000_000 + 10 * n}" * timed for n, (lon, lat) in enumerate(places)
    )
    return "\n".join(["lon,lat" + ",time" * timed, *rows])


def replayed(run):
    result = CliRunner().invoke(main, ["replay", str(run.out / "arrivals.jsonl")])
    decisions = [json.loads(line) for line in result.stdout.splitlines()]
    assert (result.exit_code, len(decisions)) == (0, len(run.arrivals)), result.output
    return [decision for decision in decisions if decision["accepted"]]


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    ("at", "stray"),
    [
        (0, (0, 0)),
        (5, (-8.6, 141)),
        (5, (-8.5, 41.1)),
        (0, (8.6, 41.1)),
        (1, (8.6, 41)),
        (12, (2, 48)),
    ],
)
def test_a_stray_point_is_reported_and_adds_no_cell(run_import, at, stray, timed):
    run = run_import(table([*WALK[:at], stray, *WALK[at:]], timed))
    assert run.arrivals[0]["tasks"] == route_cells(WALK, 9, 99)
    assert f"stray points, dropped: 1 (line {at + 2}:" in run.said


@pytest.mark.parametrize("timed", [True, False])
def test_a_leap_is_reported_and_not_filled_in(run_import, timed):
    later = [(lon, lat + 0.1) for lon, lat in WALK]
    leap = run_import(table(WALK + later, timed))
    assert leap.arrivals[0]["tasks"] == route_cells(WALK, 9, 99) + route_cells(later, 9, 99)
    assert "gaps, not filled in: 1 (line 14: 9.9 km" in leap.said


def gpx(places, seconds):
    fixes = (
        f'<trkpt lat="{lat}" lon="{lon}"><time>{1_800_000_000 + second}</time></trkpt>'
        for (lon, lat), second in zip(places, seconds, strict=True)
    )
    return f"<gpx><trk>{''.join(fixes)}</trk></gpx>"


def line(places, seconds):
    times = {"coordinateProperties": {"times": [1_800_000_000 + second for second in seconds]}}
    shape = {"type": "LineString", "coordinates": places}
    return json.dumps({"type": "Feature", "properties": times, "geometry": shape})


@pytest.mark.parametrize("form", [gpx, line])
@pytest.mark.parametrize(("silence", "is_filled"), [(240, True), (900, False), (300_000, False)])
def test_the_way_across_a_long_silence_is_not_invented(run_import, form, silence, is_filled):
    later = [(lon, lat + 0.03) for lon, lat in WALK]
    run = run_import(form(WALK + later, [10 * n + silence * (n > 11) for n in range(24)]))
    apart = route_cells(WALK, 9, 99) + route_cells(later, 9, 99)
    assert run.arrivals[0]["tasks"] == (route_cells(WALK + later, 9, 99) if is_filled else apart)
    assert ("gaps, not filled in: 1" in run.said) != is_filled


@pytest.mark.parametrize(
    ("wrong", "days"),
    [
        ([11], -7168),
        ([0], -7168),
        ([11], 400),
        ([5, 6], -1),
        ([11], -1),
        ([4], 1),
        (range(7, 12), -7168),
    ],
)
def test_a_wrong_date_is_reported_and_moves_nothing(run_import, wrong, days):
    run = run_import(gpx(WALK, [10 * n + 86_400 * days * (n in wrong) for n in range(12)]))
    assert run.arrivals[0]["tasks"] == route_cells(WALK, 9, 99)
    assert run.arrivals[0]["time"].startswith("2027-01-15T08:00")
    assert f"wrong times, ignored: {len(wrong)}" in run.said


def test_the_gap_between_gpx_segments_is_not_filled_in(run_import):
    segments = "".join(f'<trkseg><trkpt lat="{lat}" lon="2"/></trkseg>' for lat in (47, 47.02))
    run = run_import(f"<gpx><trk>{segments}</trk><trk><name>idle</name></trk></gpx>")
    assert run.arrivals[0]["tasks"] == [h3.latlng_to_cell(lat, 2, 9) for lat in (47, 47.02)]
    assert "empty tracks, dropped: 1 (line 1: 'idle')" in run.said


def test_vehicles_that_share_a_trip_number_are_different_users(run_import):
    rows = [f"{trip},{bus},41.1,-8.6" for trip, bus in ["1a", "1a", "1b", "2b"]]
    run = run_import("\n".join(["trip_id,bus_id,lat,lon", *rows]))
    assert [arrival["user"] for arrival in run.arrivals] == ["1/a", "1/b", "2"]


def test_real_bids_are_exact_and_never_made_up(run_import):
    run = run_import("trip;lat;lon;Bid\na;41,1;-8,6;1,101\na;41,1;-8,6;\nb;41,2;-8,6;\nc;41;-8;2,5")
    assert [(a["user"], a["bid"]) for a in run.arrivals] == [("a", "1.11"), ("c", "2.50")]
    assert "tracks with no bid, dropped: 1" in run.said
    assert "synthetic" not in f"{run.said}{run.campaign}{run.arrivals}"


@pytest.mark.parametrize(("other", "bid"), [("sid", 21), ("signal", 4321)])
def test_a_bid_that_may_be_an_id_needs_a_flag(run_import, other, bid):
    content = f"lat,lon,{other},bid\n41.1,-8.6,40,{bid}\n41.101,-8.6,40,{bid}"
    assert "give --bid 'bid' or --bid none" in run_import(content).said
    assert run_import(content, "--bid", "bid").arrivals[0]["bid"] == f"{bid}.00"


def test_a_track_cannot_bid_twice(run_import):
    content = "trip,lat,lon,price\na,41.1,-8.6,1\na,41.1,-8.6,2"
    assert "line 3: the track 'a' bids both 1 and 2" in run_import(content).said
    assert run_import(content, "--bid", "none").arrivals[0]["synthetic_bid"]


def test_synthetic_bids_are_seeded_and_labelled_everywhere(run_import):
    first, again, other = (run_import(PHONES, "--seed", seed) for seed in "112")
    assert first.arrivals == again.arrivals != other.arrivals
    assert "The bids are synthetic" in first.said
    assert "The bids are synthetic" in first.campaign["description"]
    assert all(arrival["synthetic_bid"] for arrival in first.arrivals)


def test_flags_set_the_terms(run_import):
    flags = "--name n --currency jpy --cell-value 300 --budget 5000 --mechanism adaptive"
    run = run_import(PHONES, *flags.split(), "--resolution", "8")
    terms = [run.campaign[key] for key in ("campaign", "currency", "budget", "mechanism")]
    assert terms == ["n", "JPY", "5000", "adaptive"]
    assert {(h3.get_resolution(c), v) for c, v in run.campaign["tasks"].items()} == {(8, "300")}
    assert 0 < sum(int(winner["payment"]) for winner in replayed(run)) <= 5000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--currency euro", "not an ISO 4217"),
        ("--budget -1", "must not be negative"),
        ("--track driver", "there is no column 'driver', only 'lon', 'lat', 'time'"),
        ("--lat lat", "together"),
        ("--encoding hex", "not an encoding"),
    ],
)
def test_a_bad_flag_names_its_cause(run_import, flags, cause):
    run = run_import(table(WALK), *flags.split())
    assert run.failed
    assert cause in run.said


def test_a_folder_gives_distinct_users_and_can_hold_its_own_output(run_import, tmp_path):
    for name in ("monday.csv", "tuesday.csv"):
        (tmp_path / name).write_text("trip,lat,lon\n1,41.1,-8.6\n1,41.11,-8.6")
    (tmp_path / "notes.txt").write_text("The lat and lon of each trip.\nAsk before sharing.")
    for _ in range(2):
        run = run_import(tmp_path)
        assert [arrival["user"] for arrival in run.arrivals] == ["monday/1", "tuesday/1"]
        assert run.said.count("holds no track") == 1


def test_a_folder_for_each_person_names_them(run_import, tmp_path):
    for name in ("ann/monday.csv", "bob/2027/monday.csv", "bob/2027/friday.csv"):
        (tmp_path / "people" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "people" / name).write_text(table(WALK))
    users = [arrival["user"] for arrival in run_import(tmp_path / "people").arrivals]
    assert users == ["ann/monday", "bob/friday", "bob/monday"]


def test_a_long_import_shows_how_far_it_has_come(run_import, monkeypatch):
    monkeypatch.setattr(progress, "monotonic", count().__next__)
    assert "lines read: " in run_import(table(WALK * 3)).said


def test_names_stay_text_on_the_terminal(run_import):
    run = run_import("trip,lat,lon\n\x1b[2Jx,0,0\n\x1b[2Jx,0,0\nb,41.1,-8.6")
    assert "\\x1b[2Jx" in run.said
    assert "\x1b" not in run.said


def test_the_defaults_buy_most_of_the_sample_city_at_a_profit(run_import):
    run = run_import(PHONES)
    times = [arrival["time"] for arrival in run.arrivals]
    assert (len(times), times) == (150, sorted(times))
    offers = {arrival["user"]: arrival["tasks"] for arrival in run.arrivals}
    winners = replayed(run)
    covered = {cell for winner in winners for cell in offers[winner["user"]]}
    value = sum(Decimal(run.campaign["tasks"][cell]) for cell in covered)
    assert len(covered) > len(run.campaign["tasks"]) / 2
    assert value > sum(Decimal(winner["payment"]) for winner in winners)


@pytest.mark.parametrize(
    ("name", "users", "said"),
    [
        ("porto-taxis.csv", 999, "empty tracks, dropped: 1"),
        ("austin-buses.csv", 2281, "track 'trip_id' and 'vehicle_id'"),
        ("aracaju-phones.csv", 163, "month first"),
        ("gpx", 11, "unicode_with_bom.gpx: holds no track: it has only 1 waypoint"),
        ("gpx/route.gpx", 1, "1 track, from 55 points"),
    ],
)
def test_published_files_import_with_no_flags_and_buy_something(run_import, name, users, said):
    run = run_import(shared_path(f"tracks/{name}"))
    assert len({arrival["user"] for arrival in run.arrivals}) == users
    assert said in run.said
    assert replayed(run)
