import json
from urllib.parse import parse_qsl

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamauction.gateway.readings.checks import Reading
from streamauction.gateway.readings.trackers import read_osmand, read_sensor_logger, with_sound

AT_MS, NOW_MS = 1_777_881_600_000, 1_777_881_609_000
POINT = Reading(AT_MS, 47.18, -1.55, None, 8)


@pytest.mark.parametrize("place", ["lat=47.18&lon=-1.55", "location=47.18,-1.55"])
@pytest.mark.parametrize(
    "time",
    [
        "1777881600",
        "1777881600000",
        "2026-05-04T08:00:00Z",
        "2026-05-04T10:00:00+02:00",
        "2026-05-04T10:00:00%2B02:00",
        "2026-05-04%2008:00:00",
    ],
)
def test_the_osmand_form_in_a_query_or_a_body(place, time):
    form = f"id=k3x&{place}&timestamp={time}&accuracy=8&batt=80"
    assert read_osmand(dict(parse_qsl(form)), b"", NOW_MS) == ([POINT], 0)
    assert read_osmand({}, form.encode(), NOW_MS) == ([POINT], 0)


def test_a_script_may_add_a_value_and_leave_out_the_time():
    points = read_osmand({}, b"lat=47,18&lon=-1,55&value=61.5", NOW_MS)
    assert points.readings == [Reading(NOW_MS, 47.18, -1.55, 61.5)]


@pytest.mark.parametrize("body", [b"id=k3x&timestamp=1777881600", b'{"device_id": "k3x"}', b""])
def test_a_heartbeat_is_no_point(body):
    assert read_osmand({}, body, NOW_MS) == ([], 0)


@pytest.mark.parametrize(
    "body",
    [b"lat=91&lon=0", b"lat=nan&lon=0", b"lat=1e999&lon=0", b"lat=1&lon=1&timestamp=x", b"{"],
)
def test_an_unusable_point_is_counted(body):
    assert read_osmand({}, body, NOW_MS) == ([], 1)


@pytest.mark.parametrize("mock", [True, False])
def test_traccar_clients_json(mock):
    coords = {"latitude": 47.18, "longitude": -1.55, "accuracy": 8}
    location = {"timestamp": "2026-05-04T08:00:00Z", "coords": coords, "mock": mock}
    body = json.dumps({"device_id": "k3x", "location": location}).encode()
    assert read_osmand({}, body, NOW_MS) == ([POINT._replace(mock=mock)], 0)


def test_sensor_loggers_entries_are_joined_by_time_and_sound_is_averaged_as_energy():
    def entry(name, after_ms, **values):
        return {"name": name, "time": (AT_MS + after_ms) * 10**6, "values": values}

    place = {"latitude": 47.18, "longitude": -1.55, "horizontalAccuracy": 8}
    payload = [
        entry("microphone", 100, dBFS=-40),
        entry("location", 0, **place),
        entry("accelerometer", 0, x=1),
        entry("microphone", -200, dBFS=-60),
        entry("location", 4000, **place),
        entry("microphone", 5500, dBFS=-30),
        entry("location", 60_000, **place),
    ]
    batch = read_sensor_logger(json.dumps({"messageId": 4, "payload": payload}).encode())
    assert batch.positions[0] == POINT
    assert [each.value for each in with_sound(batch.positions, batch.levels)] == [57.03, 70, None]


KEYS = "location coords timestamp latitude longitude payload name time values dBFS microphone"
WORDS = st.sampled_from(KEYS.split())
ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=9) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=4),
)


@given(ANY_JSON.map(lambda item: json.dumps(item).encode()) | st.binary())
def test_nothing_that_an_app_sends_raises(body):
    assert len(read_osmand({}, body, NOW_MS).readings) <= 3
    batch = read_sensor_logger(body)
    assert len(with_sound(batch.positions, batch.levels)) == len(batch.positions)
