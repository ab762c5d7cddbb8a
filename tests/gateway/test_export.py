import csv
import json
import tracemalloc

import h3
import pytest

from streamauction import Readings
from streamauction.gateway.earning.trips import BoughtReading
from streamauction.gateway.export import as_csv, as_geojson, as_html

HERE, THERE = sorted(h3.grid_ring(h3.latlng_to_cell(41.15, -8.61, 9), 1))[:2]
NOISE = Readings(quantity="noise")


def bought(*values, cell=HERE):
    return [
        BoughtReading(cell, 1000 * at, 41.15, -8.61, value, None) for at, value in enumerate(values)
    ]


def cells_of(terms, readings):
    features = json.loads("".join(as_geojson("noise", terms, readings)))["features"]
    return [feature["properties"] for feature in features]


@pytest.mark.parametrize(
    ("unit", "values", "typical"),
    [
        ("dB", (60, 80), 77.03),
        ("dB(A)", (80, 60), 77.03),
        ("dBm", (-90, -70, -90), -74.69),
        ("dB", (1e6, 60), 999_996.99),
        ("°C", (-3.5, 1.5, 11), 3),
        ("ppm", (1e308, 1e308), 1e308),
        (None, (None, None), None),
    ],
)
def test_decibels_are_averaged_as_energy_and_other_values_plainly(unit, values, typical):
    (cell,) = cells_of(Readings(unit=unit), bought(*values))
    assert (cell["count"], cell["value"]) == (len(values), typical)


def test_each_cell_has_its_own_count_and_times_in_whatever_order_readings_come():
    readings = [*bought(50, 50, 50), *bought(70, cell=THERE)]
    first, last = "1970-01-01T00:00:00.000Z", "1970-01-01T00:00:02.000Z"
    assert cells_of(NOISE, [readings[at] for at in (2, 3, 0, 1)]) == [
        {"cell": HERE, "count": 3, "value": 50, "first": first, "last": last},
        {"cell": THERE, "count": 1, "value": 70, "first": first, "last": first},
    ]


def test_the_table_has_each_reading():
    assert list(csv.reader(as_csv([BoughtReading(HERE, 1500, 41.15, -8.61, -2.5, None)]))) == [
        ["time", "lat", "lon", "value", "accuracy", "cell"],
        ["1970-01-01T00:00:01.500Z", "41.15", "-8.61", "-2.5", "", HERE],
    ]


def test_nothing_bought_is_an_empty_map():
    assert cells_of(NOISE, []) == []
    assert "Nothing has been bought" in "".join(as_html("noise", NOISE, []))


def test_names_stay_text_in_the_page():
    markup = "</script><img src=x>"
    page = "".join(as_html(markup, Readings(quantity=markup, unit=markup), bought(1.0)))
    assert "<img" not in page and "1 reading bought in 1 cell" in page


@pytest.mark.parametrize("write", [as_csv, lambda readings: as_geojson("noise", NOISE, readings)])
def test_memory_does_not_grow_with_the_readings(write):
    def peak(count):
        tracemalloc.start()
        for _ in write(BoughtReading(HERE, at, 41.15, -8.61, at % 90, 5) for at in range(count)):
            pass
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(5000) < peak(500) + 20_000
