"""Readings in the forms of tracker apps: OsmAnd, Traccar Client and Sensor Logger.

Nothing here raises for what an app sends, as Traccar Client sends a refused point again for ever.
"""

import json
from bisect import bisect_left
from collections.abc import Mapping
from math import isfinite, log10
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from streamauction.files.dates import Dates
from streamauction.files.numerals import read_float
from streamauction.gateway.readings.checks import Reading
from streamauction.messages.moments import to_ms
from streamauction.places.sphere import is_on_the_globe

MICROPHONE_OFFSET_DB = 100
"""Added to a level in dBFS. Phones are not calibrated, so this is only a common assumption."""
SOUND_WAIT_MS = 2000
"""How far in time a sound level may lie from the position that it is joined to."""

_read_date = Dates(()).read


class Points(NamedTuple):
    readings: list[Reading]
    unreadable: int = 0


class SensorBatch(NamedTuple):
    """Sensors are separate entries, and a position's sound may come in a neighbouring batch."""

    positions: list[Reading]
    levels: list[tuple[int, float]]
    """Each sound level's time in milliseconds and value in dB."""
    unreadable: int = 0


def read_osmand(query: Mapping[str, str], body: bytes, now_ms: int) -> Points:
    """A point in the query or in a form, or Traccar Client's JSON. A heartbeat gives none."""
    if body.lstrip()[:1] in (b"{", b"["):
        return _read_traccar(_json(body), now_ms)
    pairs = [*query.items(), *parse_qsl(body.decode(errors="replace"))]
    form = {key.lower(): text for key, text in pairs if text}
    lat, _, lon = form.get("location", "").partition(",")
    lat, lon = form.get("lat", lat), form.get("lon", lon)
    if not lat and not lon:
        return Points([])
    # A "+" that a script has not escaped arrives as a space.
    time = form.get("timestamp", "")
    time = time.replace(" ", "+") if "T" in time[:11] else time
    time_ms = _time_ms(time) if time else now_ms
    mock = form.get("mock", "").lower() in ("true", "1")
    return _counted([_reading(time_ms, lat, lon, form.get("value"), form.get("accuracy"), mock)])


def _read_traccar(message: object, now_ms: int) -> Points:
    if not isinstance(message, dict):
        return Points([], 1)
    locations = message.get("location") or []
    found = []
    for location in map(_fields, locations if isinstance(locations, list) else [locations]):
        if coords := _fields(location.get("coords")):
            time_ms = _time_ms(location["timestamp"]) if "timestamp" in location else now_ms
            place = coords.get("latitude"), coords.get("longitude")
            value = _fields(location.get("extras")).get("value")
            mock = location.get("mock") is True or coords.get("mock") is True
            found.append(_reading(time_ms, *place, value, coords.get("accuracy"), mock))
    return _counted(found)


def read_sensor_logger(body: bytes) -> SensorBatch:
    payload = _fields(_json(body)).get("payload")
    if not isinstance(payload, list):
        return SensorBatch([], [], 1)
    found, levels = [], []
    for entry in map(_fields, payload):
        values = _fields(entry.get("values"))
        if entry.get("name") == "location":
            place = values.get("latitude"), values.get("longitude")
            accuracy = values.get("horizontalAccuracy")
            found.append(_reading(_time_ms(entry.get("time")), *place, None, accuracy, False))
        elif entry.get("name") == "microphone":
            time_ms, level = _time_ms(entry.get("time")), _number(values.get("dBFS"))
            if time_ms is not None and level is not None and abs(level) < 1000:
                levels.append((time_ms, level + MICROPHONE_OFFSET_DB))
    positions, unreadable = _counted(found)
    return SensorBatch(positions, levels, unreadable)


def with_sound(positions: list[Reading], levels: list[tuple[int, float]]) -> list[Reading]:
    """Gives each position the level of the second around it, or else of the seconds nearby."""
    levels = sorted(levels)
    times = [time_ms for time_ms, _ in levels]

    def level_at(time_ms: int) -> float | None:
        for reach_ms in (500, SOUND_WAIT_MS):
            first = bisect_left(times, time_ms - reach_ms)
            end = min(bisect_left(times, time_ms + reach_ms + 1), first + 100)
            if energies := [10 ** (level / 10) for _, level in levels[first:end]]:
                return round(10 * log10(sum(energies) / len(energies)), 2)
        return None

    return [position._replace(value=level_at(position.time_ms)) for position in positions]


def _reading(
    time_ms: int | None, lat: object, lon: object, value: object, accuracy: object, mock: bool
) -> Reading | None:
    north, east = _number(lat), _number(lon)
    if time_ms is None or north is None or east is None or not is_on_the_globe((east, north)):
        return None
    return Reading(time_ms, north, east, _number(value), _number(accuracy), mock)


def _counted(found: list[Reading | None]) -> Points:
    return Points([reading for reading in found if reading], found.count(None))


def _json(body: bytes) -> object:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        return None


def _fields(item: object) -> dict[str, Any]:
    return item if isinstance(item, dict) else {}


def _number(item: object) -> float | None:
    number = read_float(str(item).strip()) if isinstance(item, str | int | float) else None
    return number if number is not None and isfinite(number) else None


def _time_ms(item: object) -> int | None:
    try:
        return to_ms(_read_date(str(item)))
    except ValueError:
        return None
