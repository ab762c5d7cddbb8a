"""Positions and lines as they are written in one cell."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from statistics import median_low

import polyline

from streamauction.files.numerals import read_float
from streamauction.files.source import quoted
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
_pair = re.compile(rf"(?:geo:|[(\[])?\s*({_NUMBER})°?\s*[,; ]\s*({_NUMBER})°?\s*[)\]]?").fullmatch
_has_two_precise_numbers = re.compile(r"\.\d{3,}+\D++\d++\.\d{3}").search
_says_lat_first = re.compile(r"lat\w{0,5}?[\W_]*(lon|lng)", re.I).search
_says_lon_first = re.compile(r"(lon|lng)\w{0,6}?[\W_]*lat", re.I).search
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


def read_route(cell: str) -> list[Place]:
    """One unbroken line, as WKT or GeoJSON."""
    for reader in (_read_wkt, _read_geojson):
        with suppress(ValueError):
            (line,) = reader(cell)
            return line
    raise ValueError(f"{quoted(cell)} is not a JSON list, nor one line in WKT or GeoJSON")


def _read_wkt(cell: str) -> Parts:
    if not (match := _wkt(cell)):
        raise ValueError(cell)
    return [
        [_first_two(point.split()) for point in part.split(",")]
        for part in _innermost(match[1] or "")
    ]


def _read_geojson(cell: str) -> Parts:
    if not cell.startswith("{"):
        raise ValueError(cell)
    feature = next(features_of(_loaded(cell)), None)
    return feature.lines + [[point] for point in feature.points] if feature else []


def _read_list(cell: str) -> Parts:
    """[[a, b], ...], or the same with round brackets."""
    points = _loaded(cell.replace("(", "[").replace(")", "]")) if cell[:1] in "[(" else None
    if not isinstance(points, list) or not all(isinstance(point, list) for point in points):
        raise ValueError(cell)
    return [[_first_two(point) for point in points]]


def _read_pair(cell: str) -> Parts:
    if not (match := _pair(cell)) or "." not in cell:
        raise ValueError(cell)
    return [[_first_two(list(match.groups()))]]


def _read_encoded(cell: str) -> Parts:
    """With five decimals, and the latitude first."""
    if not _is_encoded(cell):
        raise ValueError(cell)
    try:
        return [polyline.decode(cell)]
    except IndexError:
        raise ValueError(cell) from None


_SPELLINGS: dict[str, tuple[Callable[[str], Parts], bool]] = {
    "WKT": (_read_wkt, False),
    "GeoJSON": (_read_geojson, False),
    "lists of points": (_read_list, False),
    "pairs": (_read_pair, True),
    "encoded polylines": (_read_encoded, True),
}
"""Each reader raises ValueError. With it stands whether the latitude usually comes first."""


@dataclass(frozen=True)
class Spelling:
    name: str
    lat_first: bool
    scale: int
    holds_lines: bool

    def __str__(self) -> str:
        return f"{self.name} with the {'latitude' if self.lat_first else 'longitude'} first"

    def read(self, cell: str) -> Parts:
        """Raises ValueError, with the cell."""
        try:
            parts = _SPELLINGS[self.name][0](cell)
        except ValueError:
            raise ValueError(cell) from None
        lon, lat = (1, 0) if self.lat_first else (0, 1)
        return [[(at[lon] / self.scale, at[lat] / self.scale) for at in part] for part in parts]


def spelling_of(
    cells: list[str], title: str, is_named: bool, lat_first: bool | None
) -> Spelling | None:
    """How most of a column's cells spell positions, if they do."""
    for name, (reader, is_usually_lat_first) in _SPELLINGS.items():
        shapes = []
        for cell in cells:
            with suppress(ValueError):
                shapes.append([place for part in reader(cell) for place in part])
        places = [place for shape in shapes for place in shape]
        if not places or len(shapes) * 2 < len(cells):
            continue
        # Many a word is a valid polyline, and any two numbers are a pair.
        if reader is _read_encoded and not _is_a_route(shapes, is_named):
            continue
        precise = sum(bool(_has_two_precise_numbers(cell)) for cell in cells)
        if reader is _read_pair and not is_named and precise * 2 < len(cells):
            continue
        sizes = [median_low(abs(place[axis]) for place in places) for axis in (0, 1)]
        is_finer = sizes[0] > 90 or sizes[1] > 180 or "6" in title
        scale = 10 if reader is _read_encoded and is_finer else 1
        if lat_first is None and max(sizes) / scale > 90:
            lat_first = sizes[1] > sizes[0]
        elif lat_first is None:
            lat_first = bool(_says_lat_first(title)) or (
                is_usually_lat_first and not _says_lon_first(title)
            )
        return Spelling(name, lat_first, scale, max(map(len, shapes)) > 1)
    return None


def _is_a_route(shapes: list[list[Place]], is_named: bool) -> bool:
    is_off_null_island = all(abs(shape[0][0]) + abs(shape[0][1]) > 1 for shape in shapes)
    steps = sum(len(shape) - 1 for shape in shapes)
    return is_off_null_island and steps >= (1 if is_named else 5 * len(shapes))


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
