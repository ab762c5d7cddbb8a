"""Tracks from GeoJSON features or plain records, at any depth. Their fields serve as columns."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamauction.files.dates import Dates
from streamauction.files.documents import parse_json, unfenced
from streamauction.files.sheet import Row, trimmed_text, words_of
from streamauction.files.source import FileError, OtherKindError
from streamauction.places.geojson import Feature, features_of, is_geojson
from streamauction.places.spellings import Parts, points_in
from streamauction.tracks import titles
from streamauction.tracks.columns import Columns, sample_of
from streamauction.tracks.position_columns import Positions, find_positions
from streamauction.tracks.report import FileReport
from streamauction.tracks.rows import RowReader
from streamauction.tracks.time_columns import moment_ms
from streamauction.tracks.track import Hints, Track

Record = dict[str, Any]

_KEYS_MAX = 1000
_DEPTH_MAX = 6
_JOURNEY = "(journey)"
"""In the record of a leg or a step: the object whose journey it belongs to."""
_has_an_object_a_line = re.compile(r"\s*\{[^\n]*\}\s*\n\{").match


def json_tracks(content: bytes, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    text = unfenced(content.decode())
    if _has_an_object_a_line(text):
        text = "[" + re.sub(r"\}(?=\s*\n\{)", "},", text) + "]"
    records = list(_records(parse_json(text, path), "", {}, 0))
    if len({record.get("(list)") for record in records}) > 1 and not _names_a_column(hints.track):
        # As in GPX, the waypoints beside a line are no tracks.
        lines = {record.get("(list)") for record in records if _line_length(_flattened(record))}
        records = [record for record in records if record.get("(list)") in lines] or records
    journeys = [record.pop(_JOURNEY, "") for record in records]
    if _names_a_column(hints.track):
        journeys = []
    elif any(journeys):
        report.chose("the legs or steps of a journey are one track; see --track")
        records = [_unlabelled(r) if part else r for r, part in zip(records, journeys, strict=True)]
    if not hints.track and len(lists := sorted({str(r.get("(list)")) for r in records})) > 1:
        cause = f"holds the lists {', '.join(lists[:6])}; give --track list or --track none"
        raise FileError(path, cause)
    if records and is_geojson(records[0]):
        return _feature_tracks(records, path, hints, report)
    report.unit = "record"
    keys, rows = _as_table([_flattened(record) for record in records])
    columns = Columns(path, keys, sample_of(rows, report))
    # A route's field may be asked for by the name that it has in the records within the route.
    if hints.geometry and hints.geometry not in keys:
        own_name = hints.geometry.partition(" ")[2]
        hints = replace(hints, geometry=own_name) if own_name in keys else hints
    if not (positions := find_positions(columns, hints)):
        cause = "holds no track: its JSON has no positions that we know; convert it to GeoJSON"
        raise OtherKindError(path, cause)
    report.chose("JSON records")
    tracks = RowReader(columns, positions, hints, report).tracks(rows, journeys)
    if not hints.track and _are_alternatives(tracks):
        cause = f"its {len(tracks)} routes may be alternatives for one journey, as they have"
        cure = "keep one, or give --track none to make each a user"
        raise FileError(path, f"{cause} the same ends and no names or times; {cure}")
    return tracks


def _names_a_column(flag: str | None) -> bool:
    return flag is not None and flag.lower() != "none"


def _are_alternatives(tracks: list[Track]) -> bool:
    if any(t.name or t.bid is not None or not t.fixes or t.fixes[0].time_ms for t in tracks):
        return False
    return len(tracks) > 1 and len({(t.fixes[0].place, t.fixes[-1].place) for t in tracks}) == 1


def _records(node: Any, kind: str, outer: Record, depth: int) -> Iterator[Record]:
    """The objects that hold positions in most detail, with the names of those around them."""
    for item in node if isinstance(node, list) else [node]:
        if not isinstance(item, dict):
            continue
        fields = {} if is_geojson(item) or depth > _DEPTH_MAX else _flattened(item)
        lists = {key: value for key, value in fields.items() if _lists_places(value)}
        if lists and (length := _line_length(fields)):
            lists = {k: v for k, v in lists.items() if len(v) >= length and not _lists_parts(k)}
        if not lists:
            yield outer | item
            continue
        own = {
            key: value
            for key, value in (_unlabelled(item) if _JOURNEY in outer else item).items()
            if isinstance(value, str | int) and not _line_length({key: value})
        }
        names = outer | {f"{kind} {key}": value for key, value in own.items() if kind}
        names |= {key: value for key, value in own.items() if titles.OWNER.is_id_in(key)}
        for key, inner in lists.items():
            which = {"(list)": key} if len(lists) > 1 else {}
            if _lists_parts(key):
                which[_JOURNEY] = outer.get(_JOURNEY, f"#{id(item)}")
            yield from _records(inner, key.split()[-1].removesuffix("s"), names | which, depth + 1)


def _lists_places(value: Any, depth: int = 0) -> bool:
    is_a_list = isinstance(value, list) and value and isinstance(value[0], dict)
    if not is_a_list or depth >= _DEPTH_MAX:
        return False
    fields = _flattened(value[0])
    return bool(_line_length(fields)) or any(
        titles.names_a_position(key) or _lists_places(inner, depth + 1)
        for key, inner in fields.items()
    )


def _lists_parts(key: str) -> bool:
    return any(titles.PART.names(word.removesuffix("s")) for word in words_of(key)[-1:])


def _line_length(fields: Record) -> int:
    """The number of points in the longest line that one of the fields holds, or 0."""
    longest = 0
    for key, value in fields.items():
        is_named = titles.GEOMETRY.names(key) or titles.GEOMETRY.names(key.removesuffix("s"))
        if is_named or isinstance(value, str):
            length = points_in(_as_cell(key, value))
            longest = max(longest, length if length > (1 if is_named else 5) else 0)
    return longest


def _unlabelled(part: Record) -> Record:
    """A step's id or its street's name is not the name of a user."""
    return {key: value for key, value in part.items() if not titles.LABEL.is_id_in(key)}


def _flattened(record: Record, prefix: str = "", depth: int = 0) -> Record:
    flat: Record = {}
    for key, value in record.items():
        if isinstance(value, dict) and not is_geojson(value) and depth < _DEPTH_MAX:
            flat |= _flattened(value, f"{prefix}{key} ", depth + 1)
        else:
            flat[prefix + (key.strip() or "_")] = value
    return flat


def _feature_tracks(
    items: list[Record], path: Path, hints: Hints, report: FileReport
) -> list[Track]:
    report.unit = "feature"
    try:
        features = list(features_of(items))
    except ValueError as error:
        raise FileError(path, str(error)) from None
    has_lines = any(feature.lines for feature in features)
    if not has_lines and not any(feature.points for feature in features):
        kind = "only areas" if any(feature.polygons for feature in features) else "no positions"
        raise OtherKindError(path, f"holds no track: it has {kind}")

    def read(row: Row) -> Parts:
        feature = features[row.line - 1]
        parts = feature.lines if has_lines else [feature.points]
        return [[place[::-1] if hints.lat_first else place for place in part] for part in parts]

    fields = [_fields_of(*pair) for pair in zip(items, features, strict=True)]
    keys, rows = _as_table(fields)
    kept = []
    for row, feature in zip(rows, features, strict=True):
        if not feature.lines and (feature.polygons or (has_lines and feature.points)):
            report.note("areas and lone points, ignored", row.line)
        else:
            kept.append(row)
    columns = Columns(path, keys, sample_of(kept, report))
    positions = Positions(read, has_lines, f"GeoJSON {'lines' if has_lines else 'points'}")
    tracks = RowReader(columns, positions, hints, report).tracks(kept)
    for track in tracks if has_lines and not hints.time else ():
        _time_each_point(track, fields[track.line - 1])
    return tracks


def _fields_of(item: Record, feature: Feature) -> Record:
    beside = {key: v for key, v in item.items() if key != "type" and isinstance(v, str | int)}
    return beside | _flattened(feature.properties)


def _time_each_point(track: Track, fields: Record) -> None:
    for key, value in fields.items():
        if titles.TIME.names(key) and isinstance(value, list):
            times = [t for part in value for t in (part if isinstance(part, list) else [part])]
            dates = Dates(())
            with suppress(ValueError):
                timed = zip(track.fixes, times, strict=True)
                track.fixes = [fix._replace(time_ms=moment_ms(dates, str(t))) for fix, t in timed]


def _as_table(records: list[Record]) -> tuple[list[str], list[Row]]:
    # Sorted, as the order of an object's keys means nothing.
    keys = sorted({key for record in records for key in record})[:_KEYS_MAX]
    cells = ([_as_cell(key, record.get(key)) for key in keys] for record in records)
    return keys, [Row(number, row) for number, row in enumerate(cells, 1)]


def _as_cell(key: str, value: Any) -> str:
    # Of a time for each point, the first is when the track starts.
    while isinstance(value, list) and value and titles.TIME.names(key):
        value = value[0]
    if isinstance(value, list | dict):
        return json.dumps(value, default=float)
    return "" if value is None else trimmed_text(str(value))
