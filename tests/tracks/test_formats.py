"""The same three trips, as many operators would save them."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import polyline
import pytest

from streamauction.places.cells import route_cells

START = datetime(2027, 1, 15, 13, tzinfo=UTC)
TRIPS = {
    name: [
        (
            round(41.10013 + 0.03 * trip + 0.004 * step, 5),
            round(-8.60017 - 0.002 * step * step, 5),
            START + timedelta(hours=trip, minutes=2 * step),
        )
        for step in range(4)
    ]
    for trip, name in enumerate(["Zoé", "b7", "c"])
}
POINTS = [(name, *point) for name, points in TRIPS.items() for point in points]
EXPECTED = [
    (name, f"{points[0][2]:%FT%TZ}", route_cells([(o, a) for a, o, _ in points], 9, 999))
    for name, points in TRIPS.items()
]


def points(header, row, order=POINTS):
    def line(number, name, lat, lon, at):
        commas = {"lat_": str(lat).replace(".", ","), "lon_": str(lon).replace(".", ",")}
        whole = {"lat7": round(lat * 1e7), "lon7": round(lon * 1e7), "s": int(at.timestamp())}
        return row.format(i=number, n=name, lat=lat, lon=lon, west=-lon, t=at, **commas, **whole)

    return "\n".join([header, *(line(number, *point) for number, point in enumerate(order))])


def shapes(title, spell):
    rows = (f'{name},{p[0][2]},"{spell([q[:2] for q in p])}"' for name, p in TRIPS.items())
    return "\n".join([f"trip,start_time,{title}", *rows])


def geojson(features):
    listed = [
        {"type": "Feature", "properties": fields, "geometry": {"type": kind, "coordinates": where}}
        for fields, kind, where in features
    ]
    return json.dumps({"type": "FeatureCollection", "features": listed})


GPX = "<gpx>{}</gpx>".format(
    "".join(
        f"<trk><name>{name}</name><trkseg>"
        + "".join(f'<trkpt lat="{a}" lon="{o}"><time>{t}</time></trkpt>' for a, o, t in trip)
        + "</trkseg></trk>"
        for name, trip in TRIPS.items()
    )
)
PLAIN = points("track_id,time,lat,lon", "{n},{t},{lat},{lon}")
FILES = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "shuffled": points("Lng,Lat,ts,DeviceID", "{lon},{lat},{s}000,{n}", POINTS[1::2] + POINTS[::2]),
    "german": points(
        "Fahrten, Januar\n\nFahrzeug;Datum;Uhrzeit;Breite;Länge\n;;;Grad;Grad",
        "{n};{t:%d.%m.%Y};{t:%T};{lat_};{lon_}",
    ).encode("cp1252"),
    "french": points(
        "Véhicule\tHorodatage\tY\tX", "{n}\t{t:%d/%m/%Y %H:%M}\t{lat_}\t{lon_}"
    ).encode("utf-16"),
    "american": points(
        "time,date,unit,GPS Lat (deg),GPS Long (deg)", "{t:%I:%M %p},{t:%m/%d/%y},{n},{lat},{lon}"
    ),
    "quoted commas": points("id,user,when,lat,lon", '{i},{n},{t},"{lat_}","{lon_}"'),
    "chinese": points("车辆编号,定位时间,经度,纬度", "{n},{t},{lon},{lat}").encode("gbk"),
    "hemispheres": points("name|time|lat|lon", "{n}|{t}|{lat}° N|{west}°W"),
    "whole numbers": points("user,t,latitudeE7,longitudeE7", "{n},{s},{lat7},{lon7}"),
    "unknown names": points("row,kind,who,stamp,lat,lon", "{i},bus,{n},{s},{lat},{lon}"),
    "no names": points("", "{n};{t};POINT({lon} {lat})"),
    "export details": points(
        "Home,is,41.12345,-8.61234\n\nvehicle,time,lat,lon", "{n},{t},{lat},{lon}"
    ),
    "one owner": points("user,label,time,lat,lon", "me,{n},{t},{lat},{lon}"),
    "spaces": points("trip time lat lon", "{n}  {t:%FT%T} {lat}   {lon}"),
    "pairs": points("trip,time,location", '{n},{t},"({lat}, {lon})"'),
    "wkt points": points("trip;time;geom", "{n};{t};POINT({lon} {lat})"),
    "wkt": shapes("WKT", lambda p: f"LINESTRING Z ({', '.join(f'{o} {a} 9' for a, o in p)})"),
    "lists": shapes("points", lambda p: [[o, a] for a, o in p]),
    "tuples": shapes("latlng", str),
    "polyline": shapes("summary_polyline", polyline.encode),
    "polyline6": shapes("geometry", lambda p: polyline.encode(p, 6)),
    "gpx": GPX,
    "latin gpx": f'<?xml version="1.0" encoding="ISO-8859-1"?>{GPX}'.encode("latin-1"),
    "lines": geojson(
        (
            {"name": name, "coordTimes": [str(t) for *_, t in trip]},
            "LineString",
            [[o, a, 9] for a, o, _ in trip],
        )
        for name, trip in TRIPS.items()
    ),
    "points": geojson(
        ({"device": n, "at": str(t)}, "Point", [o, a]) for n, a, o, t in POINTS[::-1]
    ),
    "records": "\n".join(
        json.dumps({"user": n, "lat": a, "lon": o, "time": str(t)}) for n, a, o, t in POINTS
    ),
}


def trips(run):
    assert not run.failed, run.said
    return [(arrival["user"], arrival.get("time"), arrival["tasks"]) for arrival in run.arrivals]


@pytest.mark.parametrize("form", FILES)
def test_every_form_gives_the_same_trips_with_no_flags(run_import, form):
    assert trips(run_import(FILES[form])) == EXPECTED


@pytest.mark.parametrize("header", ["", "a,b,c,d"])
def test_unnamed_coordinates_need_flags_only_while_either_could_be_the_latitude(run_import, header):
    content = points(header, "{n},{t},{lon},{lat}")
    assert "give --lat 3 --lon 4, or --lat 4 --lon 3" in run_import(content).said
    assert trips(run_import(content, "--lat", "4", "--lon", "3")) == EXPECTED
    assert trips(run_import(content, "--axis-order", "lon-lat")) == EXPECTED
    assert "41.100 N, 108.600 W" in run_import(content.replace(",-8.", ",-108.")).said


def test_an_ambiguous_date_needs_a_flag(run_import):
    content = points("trip,time,lat,lon", "{n},01/02/2027 {t:%T},{lat},{lon}")
    assert "line 2: '01/02/2027 13:00:00' may have the day" in run_import(content).said
    assert trips(run_import(content, "--date-order", "dmy"))[0][1] == "2027-02-01T13:00:00Z"


def test_a_name_in_an_unknown_code_page_needs_a_flag_unless_the_titles_show_it(run_import):
    content = PLAIN.replace("Zoé", "Борис")
    assert "give --encoding" in run_import(content.encode("cp1251")).said
    assert trips(run_import(content.encode("cp1251"), "--encoding", "cp1251"))[0][0] == "Борис"
    titled = content.replace("lat,lon", "Широта,Долгота")
    assert trips(run_import(titled.encode("cp1251")))[0][0] == "Борис"


def test_two_latitudes_need_a_flag_unless_they_are_a_start_and_an_end(run_import):
    rows = "\n41.101,-8.601,41.121,-8.601\n41.201,-8.601,41.221,-8.601"
    assert "choose with --lat" in run_import(f"raw_lat,raw_lon,map_lat,map_lon{rows}").said
    first, _ = trips(run_import(f"pickup_lat,pickup_lon,dropoff_lat,dropoff_lon{rows}"))
    assert first[2] == route_cells([(-8.601, 41.101), (-8.601, 41.121)], 9, 99)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "it is empty"),
        ("lat,lon\n", "column names and no rows"),
        ("name,age\nAnn,30\nBo,41\n", "no columns of positions"),
        ("x,y\n530000.5,4556000.5\n", "WGS 84"),
        ("lat,lon\n41.1,(8.6)\n", "'lon' has '(8.6)'"),
        ("lat,lon\n0,0\n", "stray points"),
        ("<kml></kml>", "convert it to GPX"),
        (GPX[:-30], "cut short"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "XML entities"),
        (geojson([({}, "Polygon", [[[0, 0], [1, 0], [1, 1]]])]), "only areas"),
        (geojson([({}, "LineString", [[0, None]])]), "feature 1"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_with_no_track_says_why_and_writes_nothing(run_import, content, cause):
    run = run_import(content)
    assert run.failed
    assert cause in run.said
    assert not run.out.exists()
