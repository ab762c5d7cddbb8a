"""Finds where a table keeps its positions."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

from streamauction.files.sheet import Row, has_no_value
from streamauction.files.source import FileError, OtherKindError, quoted
from streamauction.places.sphere import Place
from streamauction.tracks import titles
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.coordinates import SPELLINGS, Parts, read_degrees, read_encoded, read_pair
from streamauction.tracks.track import Hints

is_precise = re.compile(r"[-+]?\d{1,3}[.,]\d{3,}").fullmatch
_has_two_precise_numbers = re.compile(r"\.\d{3,}+\D++\d++\.\d{3}").search
_scale_in = re.compile(r"(?:E|_e)([567])$").search
_says_lat_first = re.compile(r"lat\w{0,5}?[\W_]*(lon|lng)", re.I).search
_says_lon_first = re.compile(r"(lon|lng)\w{0,6}?[\W_]*lat", re.I).search
# The points of one file lie in one region, where a speed or a heading varies widely.
_REGION_DEGREES = 3


@dataclass(frozen=True)
class Positions:
    read: Callable[[Row], Parts]
    """Raises ValueError, with the text that it could not read."""
    row_is_a_track: bool
    description: str


def find_positions(columns: Columns, hints: Hints) -> Positions | None:
    if hints.lat and hints.lon:
        lat, lon = columns.one_given("--lat", hints.lat), columns.one_given("--lon", hints.lon)
        return _in_pairs(columns, [(lat, lon)]) if lat and lon else None
    if hints.geometry and (column := columns.one_given("--geometry", hints.geometry)):
        if found := _in_one_cell(column, hints, is_named=True):
            return found
        raise FileError(columns.path, f"--geometry: {column} holds no points that can be read")
    cells = [
        (column, found)
        for column in columns.free
        if (found := _in_one_cell(column, hints, titles.GEOMETRY.names(column.title)))
    ]
    # A line says more than the start and end that often stand beside it.
    lines = [(column, found) for column, found in cells if found.row_is_a_track]
    if not lines and (pairs := _named_pairs(columns)):
        return _in_pairs(columns, pairs)
    if chosen := lines or cells:
        if len(chosen) > 1:
            raise columns.undecided("route", [column for column, _ in chosen], "--geometry")
        columns.take(chosen[0][0])
        return chosen[0][1]
    pair = _unnamed_pair(columns, hints)
    if pair is None:
        _explain_named_columns(columns)
    return _in_pairs(columns, [pair]) if pair else None


def _explain_named_columns(columns: Columns) -> None:
    kinds = (titles.LATITUDE, titles.LONGITUDE)
    named = [[column for column in columns.free if kind.is_all_of(column.title)] for kind in kinds]
    for column, *_ in named if all(named) else ():
        if not column.mostly(_is_degrees):
            found = quoted(column.values[0]) if column.values else "nothing"
            cause = f"holds no track: {column} has {found}, where degrees such as -8.61 are needed"
            raise OtherKindError(columns.path, cause)


def _is_degrees(cell: str) -> bool:
    return read_degrees(cell) is not None


def _named_pairs(columns: Columns) -> list[tuple[Column, Column]]:
    numeric = [c for c in columns.free if c.mostly(_is_degrees)]
    found = []
    for role, names, axis in (
        ("latitude", titles.LATITUDE, titles.NORTHWARD),
        ("longitude", titles.LONGITUDE, titles.EASTWARD),
    ):
        named = [column for column in numeric if names.names(column.title)]
        named = named or [column for column in numeric if axis.names(column.title)]
        if not named:
            return []
        starts = [column for column in named if titles.START.names(column.title)]
        ends = [column for column in named if titles.END.names(column.title)]
        # In German, Polish and Czech the word for longitude also means a length.
        precise = [column for column in named if column.mostly(is_precise)] or named
        plain = [c for c in precise if names.is_all_of(c.title) or axis.is_all_of(c.title)]
        if len(plain or precise) == 1:
            found.append(plain or precise)
        elif len(starts) == len(ends) == 1 and starts != ends:
            found.append(starts + ends)
        else:
            raise columns.undecided(role, named, "--lat and --lon")
    pairs = list(zip(*found, strict=False))
    if any(lat is lon for lat, lon in pairs):
        return []
    return [(lon, lat) if _is_swapped(lat, lon) else (lat, lon) for lat, lon in pairs]


def _is_swapped(lat: Column, lon: Column) -> bool:
    return 90 < _size(lat) <= 180 and _size(lon) <= 90


def _unnamed_pair(columns: Columns, hints: Hints) -> tuple[Column, Column] | None:
    precise = [c for c in columns.free if c.mostly(is_precise) and 0 < _size(c) <= 180]
    if len(precise) > 2:
        precise = [column for column in precise if _range(column) < _REGION_DEGREES] or precise
    pairs = [pair for pair in pairwise(precise) if min(map(_size, pair)) <= 90]
    pairs = [pair for pair in pairs if pair[1].place - pair[0].place == 1] or pairs
    if not pairs:
        return None
    if len(pairs) > 1:
        raise columns.undecided("latitude", precise, "--lat and --lon")
    first, second = pairs[0]
    if hints.lat_first is not None:
        return (first, second) if hints.lat_first else (second, first)
    if _size(second) > 90 or titles.LATITUDE.names(first.title):
        return first, second
    if _size(first) > 90 or titles.LATITUDE.names(second.title):
        return second, first
    one, other = first.place + 1, second.place + 1
    raise FileError(
        columns.path,
        f"either of {first} ({first.values[0]}) and {second} ({second.values[0]}) may be the "
        f"latitude; give --lat {one} --lon {other}, or --lat {other} --lon {one}",
    )


def _in_pairs(columns: Columns, pairs: list[tuple[Column, Column]]) -> Positions:
    scales = {column: _scale(column) for pair in pairs for column in pair}
    columns.take(*scales)
    for lat, lon in pairs:
        for column, limit in ((lat, 90), (lon, 180)):
            if _size(column) / scales[column] > limit:
                raise FileError(
                    columns.path,
                    f"{column} holds {quoted(column.values[0])}, which is not in degrees up to "
                    f"{limit}; export it as WGS 84, or choose others with --lat and --lon",
                )

    def degrees(row: Row, column: Column) -> float:
        value = read_degrees(row.cell(column.place))
        if value is None:
            raise ValueError(row.cell(column.place))
        return value / scales[column]

    def read(row: Row) -> Parts:
        return [[(degrees(row, lon), degrees(row, lat)) for lat, lon in pairs]]

    description = ", then ".join(f"latitude {lat}, longitude {lon}" for lat, lon in pairs)
    return Positions(read, len(pairs) > 1, description)


def _in_one_cell(column: Column, hints: Hints, is_named: bool) -> Positions | None:
    for spelling, (reader, lat_first) in SPELLINGS.items():
        shapes = []
        for cell in (tried := column.spread()):
            with suppress(ValueError):
                shapes.append([place for part in reader(cell) for place in part])
        places = [place for shape in shapes for place in shape]
        if not places or len(shapes) * 2 < len(tried):
            continue
        # Many a word is a valid polyline, and any two numbers are a pair.
        if reader is read_encoded and not _is_a_route(shapes, is_named):
            continue
        if reader is read_pair and not is_named and not column.mostly(_has_two_precise_numbers):
            continue
        sizes = [median_low(abs(place[axis]) for place in places) for axis in (0, 1)]
        is_finer = sizes[0] > 90 or sizes[1] > 180 or "6" in column.title
        scale = 10 if reader is read_encoded and is_finer else 1
        if hints.lat_first is not None:
            lat_first = hints.lat_first
        elif max(sizes) / scale > 90:
            lat_first = sizes[1] > sizes[0]
        elif _says_lat_first(column.title) or _says_lon_first(column.title):
            lat_first = bool(_says_lat_first(column.title))
        order = "latitude" if lat_first else "longitude"
        return Positions(
            _cell_reader(column, reader, lat_first, scale),
            max(map(len, shapes)) > 1,
            f"positions {column}, as {spelling} with the {order} first",
        )
    return None


def _is_a_route(shapes: list[list[Place]], is_named: bool) -> bool:
    is_off_null_island = all(abs(shape[0][0]) + abs(shape[0][1]) > 1 for shape in shapes)
    steps = [abs(a[0] - b[0]) + abs(a[1] - b[1]) for shape in shapes for a, b in pairwise(shape)]
    return is_off_null_island and len(steps) >= (1 if is_named else 5 * len(shapes))


def _cell_reader(
    column: Column, reader: Callable[[str], Parts], lat_first: bool, scale: int
) -> Callable[[Row], Parts]:
    def read(row: Row) -> Parts:
        cell = row.cell(column.place)
        try:
            parts = [] if has_no_value(cell) else reader(cell)
        except ValueError:
            raise ValueError(cell) from None
        return [
            [(place[lat_first] / scale, place[not lat_first] / scale) for place in part]
            for part in parts
        ]

    return read


def _scale(column: Column) -> int:
    """Phones export whole numbers under names such as latitudeE7."""
    match = _scale_in(column.title)
    return int(10 ** int(match[1])) if match else 1


def _numbers(column: Column) -> list[float]:
    return sorted(filter(None, map(read_degrees, column.spread()))) or [0.0]


def _size(column: Column) -> float:
    return median_low(map(abs, _numbers(column)))


def _range(column: Column) -> float:
    numbers = _numbers(column)
    return numbers[len(numbers) * 9 // 10] - numbers[len(numbers) // 10]
