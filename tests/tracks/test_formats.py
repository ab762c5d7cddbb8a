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
    "export details": points(
        "Home,is,41.12345,-8.61234\n\nvehicle,time,lat,lon", "{n},{t},{lat},{lon}"
    ),
    "one owner": points("user,label,time,lat,lon", "me,{n},{t},{lat},{lon}"),
    "spaces": points("trip time lat lon", "{n}  {t:%FT%T} {lat}   {lon}"),
    "pairs": points("trip,time,location", '{n},{t},"({lat}, {lon})"'),
    "wkt points": points("trip;time;geom", "{n};{t};POINT({lon} {lat})"),
    "wkt": shapes("WKT", lambda p: f"LINESTRING Z ({', '.join(f'{o} {a} 9' for a, o in p)})"),
    "wkt among words": shapes("WKT", lambda p: f"LINESTRING({', '.join(f'{o} {a}' for a, o in p)})")
    .replace('"\n', '",bike ride,time\n')
    .replace("WKT", "WKT,kind,goal"),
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
    "hemisphere columns": points("user,time,lat,NS,lon,EW", "{n},{t},{lat},N,{west},W"),
    "hemisphere words": points(
        "user,time,GPSLatitude,GPSLongitude,GPSLongitudeRef", "{n},{t},{lat},{west},West"
    ),
    "packed times": points("user,date,time,lat,lon", "{n},{t:%Y%m%d},{t:%H%M%S}.00,{lat},{lon}"),
    "logger": points(
        "INDEX,TAG,DATE,TIME,LATITUDE N/S,LONGITUDE E/W,USER",
        "{i}\0\0\0\0,T,{t:%y%m%d},{t:%H%M%S},{lat}N,00{west}W,{n}" + "\0" * 30,
    ),
    "times in parts": points(
        "user,Year,Month,Day,Hour,Minute,Second,lat,lon", "{n},{t:%Y,%m,%d,%H,%M,%S},{lat},{lon}"
    ),
    "upload times": points("user,created_at,tst,lat,lon", "{n},18{i:08},{s},{lat},{lon}"),
    "unquoted addresses": points(
        "lat,lon,address,user,time", "{lat},{lon},{i} Long Road, Sometown, PT,{n},{t}"
    ),
    "a table above": f"key,lat,lon,ts\n1,40.12345,-7.12345,1800000000\n====\n{PLAIN}",
    "a table below": f"{PLAIN}\n\nlap,time,speed,climb\n1,2027-01-15,41.105,-8.605",
    "nested fields": json.dumps(
        {
            "result": {
                "items": [
                    {"user": {"name": n}, "coords": {"lat": a, "lng": o}, "tst": t.timestamp()}
                    for n, a, o, t in POINTS
                ]
            }
        }
    ),
    "nested lists": json.dumps(
        {
            "devices": [
                {"id": name, "fixes": [{"lat": a, "lon": o, "at": str(t)} for a, o, t in trip]}
                for name, trip in TRIPS.items()
            ]
        }
    ),
    "features under another key": geojson(
        ({"device_id": n, "timestamp": str(t)}, "Point", [o, a]) for n, a, o, t in POINTS
    ).replace('"type": "FeatureCollection", "features"', '"locations"'),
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
    assert trips(run_import(content, "--lat", "4", "--lon", "3", "--track", "1")) == EXPECTED
    assert trips(run_import(content, "--axis-order", "lon-lat", "--track", "1")) == EXPECTED
    assert "give --track COLUMN" in run_import(content, "--axis-order", "lon-lat").said
    assert (
        "41.100 N, 108.600 W" in run_import(content.replace(",-8.", ",-108."), "--track", "1").said
    )


def test_an_ambiguous_date_needs_a_flag(run_import):
    content = points("trip,time,lat,lon", "{n},01/02/2027 {t:%T},{lat},{lon}")
    assert "line 2: '01/02/2027 13:00:00' may have the day" in run_import(content).said
    assert trips(run_import(content, "--date-order", "dmy"))[0][1] == "2027-02-01T13:00:00Z"


@pytest.mark.parametrize(("title", "spelling"), [("time", "{t:%H%M}"), ("seconds", "300{i:02}")])
def test_other_numbers_beside_a_date_are_no_packed_clock(run_import, title, spelling):
    content = points(f"trip,date,{title},lat,lon", "{n},{t:%F}," + spelling + ",{lat},{lon}")
    assert "time 'date' (UTC" in run_import(content).said


def test_a_packed_date_needs_a_flag_while_the_year_could_be_first_or_last(run_import):
    content = points("trip,date,time,lat,lon", "{n},{t:%d%m%y},{t:%H%M%S},{lat},{lon}")
    assert "'150127' may be 2015-01-27 or 2027-01-15" in run_import(content).said
    assert trips(run_import(content, "--date-order", "dmy")) == EXPECTED


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("金融ファイア", "cp932"),
        ("Michał", "cp1250"),
        ("Dvořák", "cp1250"),
        ("Ayşe", "cp1254"),
        ("王伟", "gbk"),
    ],
)
def test_a_payee_never_rests_on_a_guessed_code_page(run_import, name, encoding):
    content = PLAIN.replace("Zoé", name).encode(encoding)
    assert "give --encoding" in run_import(content).said
    assert trips(run_import(content, "--encoding", encoding))[0][0] == name


@pytest.mark.parametrize(
    "written", ["P & é", "P &amp; &eacute;", "<![CDATA[P & é]]>", "P &\x0b &#233;"]
)
def test_a_gpx_name_is_read_however_its_ampersand_is_written(run_import, written):
    assert trips(run_import(GPX.replace("Zoé", written)))[0][0] == "P & é"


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
        ("<kml></kml>", "KML; convert it to GPX"),
        ("<?xml version='1.0'?><TrainingCenterDatabase/>", "TCX; convert"),
        ("<osm/>", "XML, but not GPX"),
        ("$GPRMC,080000.00,A,4700.0000,N,00200.0000,E,3.0,40.0,140327,,,A*63", "NMEA log; convert"),
        ("AXCS001\nHFDTE140327\nB0800004700000N00200000EA0010000100", "IGC flight log"),
        ('2027-03-14T08:00:00Z\t*  \t{"_type":"location","lat":47.1,"lon":2.1}', "cut -f 3"),
        ('{"semanticSegments": []}', "Google Timeline"),
        (b"\x0e\x10\x00\x01\x09\x09\x00\x00.FIT\x01\x01", "FIT recording"),
        (bytes(range(1, 30)) * 9, "not text"),
        (geojson([({}, "LineString", [[5e5, 55e5], [500400, 55e5]])]), "export it as WGS 84"),
        ('name,wkt\na,"LINESTRING(500000 5500000, 500400 5500300)"', "export it as WGS 84"),
        ("lat,ns,lon,eo\n41.1,N,8.6,O", "may be east or west"),
        ('{"a": [{"lat": 1.5, "lon": 2}], "b": [{"lat": 3.5, "lon": 2}]}', "--track list"),
        (GPX[:-30], "cut short"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "XML entities"),
        (geojson([({}, "Polygon", [[[0, 0], [1, 0], [1, 1]]])]), "only areas"),
        (geojson([({}, "LineString", [[0, None]])]), "feature 1"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_file_with_no_track_says_why_and_writes_nothing(run_import, content, cause):
    run = run_import(content)
    assert run.failed
    assert cause in run.said
    assert not run.out.exists()
