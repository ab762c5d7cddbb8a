"""Tracks from GeoJSON, or from a list of plain records. Properties serve as columns."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from streamauction.files.documents import parse_json, unfenced
from streamauction.files.sheet import Row, trimmed_text
from streamauction.files.source import FileError, OtherKindError
from streamauction.places.geojson import Feature, features_of
from streamauction.tracks import titles
from streamauction.tracks.columns import Columns, sample_of
from streamauction.tracks.coordinates import Parts
from streamauction.tracks.position_columns import Positions, find_positions
from streamauction.tracks.report import FileReport
from streamauction.tracks.rows import RowReader
from streamauction.tracks.track import Hints, Track

_GEOJSON_KEYS = frozenset({"features", "geometry", "geometries", "coordinates"})
_KEYS_MAX = 1000
_has_an_object_a_line = re.compile(r"\s*\{[^\n]*\}\s*\n\{").match


def json_tracks(content: bytes, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    text = unfenced(content.decode())
    if _has_an_object_a_line(text):
        text = "[" + re.sub(r"\}(?=\s*\n\{)", "},", text) + "]"
    document = parse_json(text, path)
    first = document[0] if isinstance(document, list) and document else document
    if isinstance(first, dict) and "type" in first and not _GEOJSON_KEYS.isdisjoint(first):
        return _feature_tracks(document, path, hints, report)
    report.unit = "record"
    if isinstance(document, dict):
        document = max((v for v in document.values() if isinstance(v, list)), key=len, default=[])
    keys, rows = _as_table(item for item in document if isinstance(item, dict))
    columns = Columns(path, keys, sample_of(rows))
    if not (positions := find_positions(columns, hints)):
        raise OtherKindError(path, "holds no track: it is JSON, but neither GeoJSON nor positions")
    report.chose("JSON records")
    return RowReader(columns, positions, ",", hints, report).tracks(rows)


def _feature_tracks(document: Any, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    report.unit = "feature"
    try:
        features = list(features_of(document))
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

    keys, rows = _as_table(map(_fields_of, features))
    kept = []
    for row, feature in zip(rows, features, strict=True):
        if not feature.lines and (feature.polygons or (has_lines and feature.points)):
            report.note("areas and lone points, ignored", row.line)
        else:
            kept.append(row)
    columns = Columns(path, keys, sample_of(kept))
    positions = Positions(read, has_lines, f"GeoJSON {'lines' if has_lines else 'points'}")
    return RowReader(columns, positions, ",", hints, report).tracks(kept)


def _fields_of(feature: Feature) -> dict[str, Any]:
    fields = dict(feature.properties)
    if isinstance(per_point := fields.pop("coordinateProperties", None), dict):
        fields = per_point | fields
    return fields if feature.identifier is None else {"id": feature.identifier} | fields


def _as_table(records: Iterable[dict[str, Any]]) -> tuple[list[str], list[Row]]:
    listed = list(records)
    # Sorted, as the order of an object's keys means nothing.
    keys = sorted({key for record in listed for key in record})[:_KEYS_MAX]
    rows = [
        Row(number, [_as_cell(key, record.get(key)) for key in keys])
        for number, record in enumerate(listed, 1)
    ]
    return keys, rows


def _as_cell(key: str, value: Any) -> str:
    # Of a time for each point, the first is when the track starts.
    while isinstance(value, list) and value and titles.TIME.names(key):
        value = value[0]
    if isinstance(value, list | dict):
        return json.dumps(value, default=float)
    return "" if value is None else trimmed_text(str(value))
