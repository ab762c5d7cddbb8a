import json
from decimal import Decimal

import h3
import pytest

from streamauction.errors import StreamAuctionError
from streamauction.replay.campaign_file import read_campaign
from tests.support.commands import invoke

TERMS = {"campaign": "c", "currency": "EUR", "observe": 1}
VALUES = {"Café North": Decimal("1234.5"), "b": Decimal(2)}


@pytest.fixture
def read(tmp_path):
    def read(content=None, overrides=None, **terms):
        (tmp_path / "campaign").write_bytes(content or json.dumps(TERMS | terms).encode())
        return read_campaign(tmp_path / "campaign", overrides or {})

    return read


def square(west, south, side, **properties):
    east, north = (west + side + 180) % 360 - 180, south + side
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        '{"campaign":"c","currency":"EUR","observe":1,"decimals":9,"tasks":{"é":999999.123456789}}',
        'campaign="c"\r\ncurrency="EUR"\r\nobserve=1\r\ndecimals=9\r\ntasks."é"=999999.123456789',
    ],
)
def test_json_and_toml_are_read_exactly(read, text, encoding):
    assert read(text.encode(encoding)).tasks == {"é": Decimal("999999.123456789")}


def test_overrides_come_before_validation(read):
    assert read(overrides={"mechanism": "smart"}, observe=None, tasks={"a": 1}).mechanism == "smart"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"tasks": {"a": 1, "a": 2}}', "'a' is given twice"),
        (b"observe = 1\nobserve = 2\n", "line 2"),
        (b'{"a": 1,\n}', "remove the comma"),
        (b'{\n"campaign": "Jos\xe9"}', "line 2: the byte 0xE9"),
        (b'{"budgit": 1}', "did you mean budget"),
        (b'{"tasks": "absent.csv"}', "there is no file"),
        (b'{"tasks": "a\\u0000"}', "there is no file"),
        (b'{"tasks": {}, "area": {}}', "either tasks or area"),
        (b'{"resolution": 9}', "only with area"),
        (b'{"area": {}, "resolution": 16}', "from 0 to 15"),
        (b'{"a":' * 50_000, "nested too deeply"),
        (b"[]", "one campaign"),
        (b" ", "is empty"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_mistake_names_the_file_and_the_cause(read, content, cause):
    with pytest.raises(StreamAuctionError, match=f"campaign[:,] .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    "table",
    [
        "task,value\nCafé North,1234.5\nb,2\n",
        "Café North,1234.5\nb,2\n",
        "Zelle;Wert\nCafé North;1234,5\nb;2\n",
        "Our tasks\n\nNote;VALUE;Task\nx;1.234,5;Café\xa0North\n;;\n;2;b\nTotal;1.236,5;\n",
        "task\tvalue\rCafé North\t1,234.50\rb\t2\rTotal\t1236.5",
    ],
)
def test_tasks_come_from_a_table_beside_the_campaign(read, tmp_path, table):
    (tmp_path / "tasks.csv").write_bytes(table.encode())
    assert read(tasks="tasks.csv").tasks == VALUES


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("task,value\na,1\na,2", "line 3: the task 'a' is given twice"),
        ("task,value\na,1,50", "line 2: has 3 cells"),
        ("task,value\na,", "line 2: the value of 'a'"),
        ("task;value\na;1,234", "line 2: .* write 1.2340 or 1234"),
        ("task,value\na,1\nTotal,5", "line 3: .* looks like a sum"),
        ("task,value\n" + "a,1\n" * 1_100_000, "more than the limit of 1,000,000"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_table_of_tasks_is_refused(read, tmp_path, table, cause):
    (tmp_path / "tasks.csv").write_text(table)
    with pytest.raises(StreamAuctionError, match=rf"tasks\.csv.*{cause}"):
        read(tasks="tasks.csv")


def test_a_features_own_value_wins_in_either_order(read, tmp_path):
    features = [square(-8.61, 41.15, 0.01, value=2.5), square(-8.62, 41.14, 0.04)]
    (tmp_path / "area").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    tasks = read(area="area", cell_value="1").tasks
    assert tasks[h3.latlng_to_cell(41.155, -8.605, 9)] == Decimal("2.5")
    assert tasks[h3.latlng_to_cell(41.175, -8.585, 9)] == 1
    assert h3.latlng_to_cell(41.19, -8.6, 9) not in tasks
    assert read(area=features[::-1], cell_value="1").tasks == tasks


def test_an_area_may_cross_the_antimeridian(read):
    tasks = read(area=square(179.95, -17, 0.1), cell_value=1, resolution=8).tasks
    assert {h3.latlng_to_cell(-16.95, lon, 8) for lon in (179.98, -179.98)} <= set(tasks)
    assert len(tasks) < 250


def test_an_area_smaller_than_a_cell_is_that_cell(read):
    tasks = read(area=square(-8.6, 41.15, 0.0001), cell_value=1, resolution=5).tasks
    assert list(tasks) == [h3.latlng_to_cell(41.15, -8.6, 5)]


@pytest.mark.parametrize(
    ("area", "cause"),
    [
        (square(0, 40, 5), "lower the resolution"),
        ([square(west, 40, 2) for west in range(0, 40, 2)], "lower the resolution"),
        ({"type": "Point", "coordinates": [500_000, 4_500_000]}, "WGS 84"),
        ({"type": "Polygon", "coordinates": [[1, 2]]}, "a list is expected"),
        (square(0, 40, 0.01, value=-1), "must not be negative"),
        (7, "is not GeoJSON"),
    ],
)
def test_a_bad_or_huge_area_is_refused_before_it_is_filled(read, monkeypatch, area, cause):
    monkeypatch.delattr(h3, "h3shape_to_cells")
    with pytest.raises(StreamAuctionError, match=cause):
        read(area=area, cell_value=1)


def test_rings_that_enclose_nothing_are_ignored(read):
    whole, speck = square(0, 40, 0.01), [[0.5, 40], [0.6, 40], [0.5, 40]]
    (outline,) = whole["geometry"]["coordinates"]
    area = {"type": "MultiPolygon", "coordinates": [[outline, speck, []], [speck]]}
    assert read(area=area, cell_value=1).tasks == read(area=whole, cell_value=1).tasks
    with pytest.raises(StreamAuctionError, match="no polygon with three corners"):
        read(area={"type": "Polygon", "coordinates": [speck]}, cell_value=1)


def test_an_area_needs_a_value(read):
    with pytest.raises(StreamAuctionError, match="set cell_value"):
        read(area=square(0, 40, 0.01))


@pytest.fixture
def doubts(tmp_path):
    """The tasks of an area, and all that is said about it."""

    def doubts(area, **keys):
        said = []
        (tmp_path / "c").write_text(json.dumps(TERMS | {"area": area, "cell_value": 0.8} | keys))
        return read_campaign(tmp_path / "c", warn=said.append).tasks, " ".join(said)

    return doubts


def collection(*features, **members):
    return {"type": "FeatureCollection", "features": list(features), **members}


def point(geometry=(), **properties):
    shape = {"type": "Point", "coordinates": [4.9, 52.37], **dict(geometry)}
    return {"type": "Feature", "properties": properties, "geometry": shape}


def crs(name):
    return {"type": "name", "properties": {"name": name}}


DISTRICT = square(4.88, 52.36, 0.02)
OUTLINE = {"type": "LineString", "coordinates": DISTRICT["geometry"]["coordinates"][0]}


@pytest.mark.parametrize(
    ("area", "said"),
    [
        (square(4.88, 52.36, 0.02, value=900), "cell_value (0.8) went unused"),
        ([square(4, 52, 0.02, Value=1), square(5, 52, 0.02, Value=3)], "worth 1 to 3"),
        ([DISTRICT, square(5, 52, 0.02, value=300)], "worth 0.8 to 300"),
        (point(radius=1500), "feature 1 has a radius"),
        (point(style={"radiusMeters": "1500"}), "has a radius"),
        ([DISTRICT, point({"radius": 1.5})], "feature 2 has a radius"),
        (point(BUFF_DIST=200), "has a buffer"),
        (OUTLINE, "a closed line"),
        (collection(DISTRICT, exceededTransferLimit=True), "cut short"),
        (collection(DISTRICT, properties={"exceededTransferLimit": True}), "cut short"),
        (collection(DISTRICT, numberMatched=40), "cut short"),
        (collection(DISTRICT, links=[{"rel": "self"}, {"rel": "next"}]), "cut short"),
        (collection(DISTRICT, DISTRICT | {"geometry": None}), "feature 2 has no geometry"),
        (collection(square(52.36, 4.88, 0.02), crs=crs("urn:ogc:def:crs:EPSG::4258")), "at 4.8"),
    ],
)
def test_an_area_that_may_not_be_what_was_meant_is_warned_of(doubts, area, said):
    assert said in doubts(area)[1]


@pytest.mark.parametrize(
    "area",
    [
        [DISTRICT, square(5, 52, 0.02, value=2.5)],
        point(radius=0),
        collection(DISTRICT, totalFeatures=1, exceededTransferLimit=False),
        collection(DISTRICT, crs=crs("urn:ogc:def:crs:OGC:1.3:CRS84")),
    ],
)
def test_a_plain_area_is_not(doubts, area):
    assert not doubts(area)[1]


@pytest.mark.parametrize(("name", "worth"), [("none", "0.8"), ("value", "900"), ("EUR", "2")])
def test_the_file_can_say_which_property_is_money(doubts, name, worth):
    tasks, said = doubts(square(4.88, 52.36, 0.02, value=900, eur=2), value_property=name)
    assert (set(tasks.values()), said) == ({Decimal(worth)}, "")


def test_the_file_can_say_that_the_latitude_comes_first(doubts):
    swapped = collection(square(52.36, 4.88, 0.02), crs=crs("urn:ogc:def:crs:EPSG::4258"))
    assert doubts(swapped, axis_order="lat-lon") == doubts(DISTRICT)


@pytest.mark.parametrize(("radius", "unit"), [(1500, "m"), (1.5, "km")])
def test_a_radius_is_obeyed_once_its_unit_is_known(doubts, radius, unit):
    tasks, said = doubts(point(radius=radius), radius_unit=unit)
    nearby = h3.grid_disk(h3.latlng_to_cell(52.37, 4.9, 9), 9)
    away = {
        cell: h3.great_circle_distance((52.37, 4.9), h3.cell_to_latlng(cell)) for cell in nearby
    }
    assert (set(tasks), said) == ({cell for cell, km in away.items() if km < 1.5}, "")


@pytest.mark.parametrize(
    "keys", [{"value_property": "worth"}, {"axis_order": "xy"}, {"radius_unit": 1}], ids=str
)
def test_a_wrong_key_of_an_area_is_named(doubts, keys):
    with pytest.raises(StreamAuctionError, match=f"{next(iter(keys))}: "):
        doubts(DISTRICT, **keys)


def test_the_dry_run_says_where_an_area_lies_and_what_its_cells_are_worth(doubts, tmp_path):
    doubts(square(52.36, 4.88, 0.02, value=900))
    shown = invoke("campaign", "open", tmp_path / "c", "--dry-run")
    facts = dict(line.split(None, 1) for line in shown.stdout.splitlines())
    assert (facts["centre"], facts["most_task_value"]) == ("4.890 N, 52.370 E", "900.00")
    assert facts["extent"].endswith("2.5 km from south to north")
    assert "cell_value (0.8) went unused" in shown.stderr
