"""Positions and lines as they are written in one cell."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from math import log1p
from statistics import median_low

import polyline

from streamauction.files.numerals import AmbiguousError, read_float
from streamauction.files.source import quoted
from streamauction.places.geojson import features_of
from streamauction.places.sphere import Place, distance_km, spelt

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
_ends_of_numbers = re.compile(r"[?-^]").findall
_says_six_digits = re.compile(r"(polyline|precision|(?<![a-z])[ep])[\W_]?6(?!\d)", re.I).search
# A polyline does not say whether it has five digits or six. Read with six, every line that is on
# the globe with five lies near the Gulf of Guinea, so the doubt is real only where that is land.
# Each box is west, east, south and north, then the usual step in km, as read with five digits,
# from which we ask. Ten times the last box are East Asia and Australia, with their short steps.
_LAND_AT_SIX_DIGITS = (
    (-13.4, -1.05, 5.2, 9, 0),
    (-3.2, -1.05, 4.7, 9, 0),
    (-1.05, 0.3, 5.5, 9, 0),
    (0.3, 5.3, 6.1, 9, 0),
    (5.3, 18, 4.4, 9, 0),
    (8.7, 18, -9, 4.4, 0.2),
)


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
    holds_lines: bool
    digits: int | None = None
    """Of an encoded polyline."""

    def __str__(self) -> str:
        precision = f" of precision {self.digits}" if self.digits else ""
        return (
            f"{self.name}{precision} with the {'latitude' if self.lat_first else 'longitude'} first"
        )

    def read(self, cell: str) -> Parts:
        """Raises ValueError, with the cell."""
        try:
            parts = _SPELLINGS[self.name][0](cell)
        except ValueError:
            raise ValueError(cell) from None
        lon, lat = (1, 0) if self.lat_first else (0, 1)
        scale = 10 ** ((self.digits or 5) - 5)
        return [[(at[lon] / scale, at[lat] / scale) for at in part] for part in parts]


def spelling_of(
    cells: list[str], title: str, is_named: bool, lat_first: bool | None, digits: int | None
) -> Spelling | None:
    """How most of a column's cells spell positions, if they do. Raises AmbiguousError."""
    if _have_elevations(cells):
        raise AmbiguousError(
            "its polylines have three numbers for each point, which are not read; "
            "export them without elevation, or as GPX"
        )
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
        if reader is not _read_encoded:
            digits = None
        elif digits is None:
            digits = _digits_of(shapes, title, is_off_the_globe=sizes[0] > 90 or sizes[1] > 180)
        scale = 10 ** ((digits or 5) - 5)
        if lat_first is None and max(sizes) / scale > 90:
            lat_first = sizes[1] > sizes[0]
        elif lat_first is None:
            lat_first = bool(_says_lat_first(title)) or (
                is_usually_lat_first and not _says_lon_first(title)
            )
        return Spelling(name, lat_first, max(map(len, shapes)) > 1, digits)
    return None


def points_in(cell: str) -> int:
    """How many points a cell holds, in any spelling."""
    for reader in (_read_wkt, _read_geojson, _read_list):
        with suppress(ValueError):
            return sum(map(len, reader(cell)))
    return len(_encoded_numbers(cell)) // 2


def _digits_of(shapes: list[list[Place]], title: str, is_off_the_globe: bool) -> int:
    """The shapes were read with five digits, and have the latitude first."""
    if is_off_the_globe or _says_six_digits(title):
        return 6
    steps = [step for shape in shapes for step in pairwise(place[::-1] for place in shape)]
    step_km = median_low(distance_km(*step) for step in steps)
    five = steps[0][0]
    lon, lat = six = (five[0] / 10, five[1] / 10)
    for west, east, south, north, step_km_min in _LAND_AT_SIX_DIGITS:
        if west <= lon <= east and south <= lat <= north and step_km >= step_km_min:
            raise AmbiguousError(
                f"its polylines start at {spelt(five)} with --precision 5, "
                f"and at {spelt(six)} with --precision 6; give one"
            )
    return 5


def _encoded_numbers(cell: str) -> list[int]:
    """A polyline's start and then its steps, whatever their axes. Empty if it is only a word."""
    if not _is_encoded(cell):
        return []
    count = len(_ends_of_numbers(cell))
    totals = [(0, 0), *polyline.decode(cell + "?" * (count % 2), precision=0)]
    numbers = [round(b - a) for pair in pairwise(totals) for a, b in zip(*pair, strict=True)]
    return numbers[:count] if abs(numbers[0]) + abs(numbers[1]) > 10**5 else []


def _have_elevations(cells: list[str]) -> bool:
    """Routers can encode a third number for each point, and nothing marks that they did."""
    lines = [numbers for numbers in map(_encoded_numbers, cells) if len(numbers) > 5]
    if len(lines) * 2 < len(cells) or not lines or any(len(line) % 3 for line in lines):
        return False
    if any(len(line) % 2 for line in lines):
        return True

    def roughness(axes: int) -> float:
        """A step is like the one before it on its own axis, and unlike those on the others."""
        return sum(log1p(abs(n[i] - n[i - axes])) for n in lines for i in range(6, len(n)))

    # The first elevation is a height, and so far larger than the changes that follow.
    start_high = all(len(n) > 6 and abs(n[2]) > 4 * max(map(abs, n[3:])) for n in lines)
    steps = sum(len(line) - 6 for line in lines)
    return roughness(3) < roughness(2) + (0.3 * steps if start_high else -2 * steps**0.5)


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
