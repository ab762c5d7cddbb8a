import json
from decimal import Decimal

import h3
import pytest

from streamauction.errors import StreamAuctionError
from streamauction.replay.campaign_file import read_campaign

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
