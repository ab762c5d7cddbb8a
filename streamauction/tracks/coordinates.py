"""Positions and lines as they are written in one cell."""

import json
import re
from collections.abc import Callable

import polyline

from streamauction.files.numerals import read_float
from streamauction.places.geojson import features_of
from streamauction.places.sphere import Place

Parts = list[list[Place]]
"""Unbroken stretches of positions."""

_NUMBER = r"[-+]?\d++(?:\.\d*+)?(?:[eE][-+]?\d++)?"
_sexagesimal = re.compile(
    r"([NSEW]?) ?(-?)(\d{1,3}(?:[.,]\d+)?) ?[°º]? ?"
    r"(?:(?<=[°º ])(\d\d?(?:[.,]\d+)?) ?['\u2032\u2019]? ?"
    r"(?:(?<!\d)(\d\d?(?:[.,]\d+)?) ?(?:[\"\u2033\u201d]|'')?)?)? ?([NSEW]?)",
    re.ASCII,
).fullmatch
_wkt = re.compile(
    r"(?:SRID=\d+;)?\s*(?:MULTI)?(?:LINESTRING|POINT)\s*Z?M?\s*(?:EMPTY|(\(.*\)))", re.I | re.S
).fullmatch
_innermost = re.compile(r"\(([^()]*)\)").findall
_pair = re.compile(rf"[(\[]?\s*({_NUMBER})\s*[,; ]\s*({_NUMBER})\s*[)\]]?").fullmatch
_is_encoded = re.compile(r"(?:[_-~]{0,6}[?-^]){2,}+").fullmatch


def read_degrees(cell: str) -> float | None:
    """Such as -8.61, -8,61, 8.61 W or 8°36'36"W."""
    degrees = read_float(cell)
    if degrees is not None or not (match := _sexagesimal(cell.upper())):
        return degrees
    before, minus, whole, minutes, seconds, after = match.groups("0")
    parts = (float(part.replace(",", ".")) for part in (whole, minutes, seconds))
    size = sum(part / 60**power for power, part in enumerate(parts))
    return -size if minus or before + after in ("S", "W") else size


def read_wkt(cell: str) -> Parts:
    if not (match := _wkt(cell)):
        raise ValueError(cell)
    return [
        [_first_two(point.split()) for point in part.split(",")]
        for part in _innermost(match[1] or "")
    ]


def read_geojson(cell: str) -> Parts:
    if not cell.startswith("{"):
        raise ValueError(cell)
    feature = next(features_of(_loaded(cell)), None)
    return feature.lines + [[point] for point in feature.points] if feature else []


def read_list(cell: str) -> Parts:
    """[[a, b], ...], or the same with round brackets."""
    points = _loaded(cell.replace("(", "[").replace(")", "]")) if cell[:1] in "[(" else None
    if not isinstance(points, list) or not all(isinstance(point, list) for point in points):
        raise ValueError(cell)
    return [[_first_two(point) for point in points]]


def read_pair(cell: str) -> Parts:
    if not (match := _pair(cell)) or "." not in cell:
        raise ValueError(cell)
    return [[_first_two(list(match.groups()))]]


def read_encoded(cell: str) -> Parts:
    """With five decimals, and the latitude first."""
    if not _is_encoded(cell):
        raise ValueError(cell)
    try:
        return [polyline.decode(cell)]
    except IndexError:
        raise ValueError(cell) from None


SPELLINGS: dict[str, tuple[Callable[[str], Parts], bool]] = {
    "WKT": (read_wkt, False),
    "GeoJSON": (read_geojson, False),
    "lists of points": (read_list, False),
    "pairs": (read_pair, True),
    "encoded polylines": (read_encoded, True),
}
"""Each reader raises ValueError. With it stands whether the latitude usually comes first."""


def _loaded(text: str) -> object:
    try:
        return json.loads(text)
    except RecursionError:
        raise ValueError(text) from None


def _first_two(numbers: list[str]) -> Place:
    try:
        first, second = map(float, numbers[:2])
    except (TypeError, OverflowError):
        raise ValueError(numbers) from None
    return first, second
