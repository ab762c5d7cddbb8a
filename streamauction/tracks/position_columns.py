"""Finds where a table keeps its positions."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median_low

from streamauction.files.numerals import AmbiguousError
from streamauction.files.sheet import Row, has_no_value
from streamauction.files.source import FileError, OtherKindError, quoted
from streamauction.places.spellings import Parts, read_degrees, spelling_of
from streamauction.tracks import titles
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.track import Hints

_is_precise = re.compile(r"[-+]?\d{1,3}[.,]\d{3,}").fullmatch
_scale_in = re.compile(r"(?:E|_e)([567])$").search
_is_north_or_south = re.compile("n|s|north|south", re.I).fullmatch
_is_east_or_west = re.compile("e|w|o|east|west", re.I).fullmatch


@dataclass(frozen=True)
class Positions:
    read: Callable[[Row], Parts]
    """Raises ValueError, with the text that it could not read."""
    row_is_a_track: bool
    description: str


def find_positions(columns: Columns, hints: Hints) -> Positions | None:
    if hints.lat and hints.lon:
        lat, lon = columns.one_given("--lat", hints.lat), columns.one_given("--lon", hints.lon)
        return _in_pairs(columns, [lat], [lon]) if lat and lon else None
    if hints.geometry and (column := columns.one_given("--geometry", hints.geometry)):
        if found := _in_one_cell(columns, column, hints):
            return found
        raise FileError(columns.path, f"--geometry: {column} holds no points that can be read")
    tried = {c: _in_one_cell(columns, c, hints) for c in columns.free}
    cells = [column for column, found in tried.items() if found]
    # A line says more than the start and end that often stand beside it.
    lines = [column for column, found in tried.items() if found and found.row_is_a_track]
    lats = [] if lines else _named(columns, "latitude", titles.LATITUDE, titles.NORTHWARD)
    lons = _named(columns, "longitude", titles.LONGITUDE, titles.EASTWARD) if lats else []
    if lons and lats != lons:
        is_swapped = 90 < _size(lats[0]) <= 180 and _size(lons[0]) <= 90
        return _in_pairs(columns, lons, lats) if is_swapped else _in_pairs(columns, lats, lons)
    if len(chosen := lines or cells) > 1:
        raise columns.undecided("route", chosen, "--geometry")
    columns.take(*chosen)
    return tried[chosen[0]] if chosen else _unnamed_pair(columns, hints)


def _named(columns: Columns, role: str, *kinds: titles.Vocabulary) -> list[Column]:
    """One column, or those of a start and an end."""
    numeric = [c for c in columns.free if c.mostly(lambda cell: read_degrees(cell) is not None)]
    by_name, by_axis = ([c for c in numeric if kind.names(c.title)] for kind in kinds)
    named = by_name or by_axis
    # In German, Polish and Czech the word for longitude also means a length.
    precise = [column for column in named if column.mostly(_is_precise)] or named
    plain = [c for c in precise if any(kind.is_all_of(c.title) for kind in kinds)] or precise
    starts, ends = ([c for c in named if end.names(c.title)] for end in (titles.START, titles.END))
    if len(plain) > 1 and (len(starts) != 1 or len(ends) != 1 or starts == ends):
        raise columns.undecided(role, named, "--lat and --lon")
    return plain if len(plain) < 2 else starts + ends


def _unnamed_pair(columns: Columns, hints: Hints) -> Positions | None:
    for column in columns.free:
        is_named = titles.LATITUDE.is_all_of(column.title) or titles.LONGITUDE.is_all_of(
            column.title
        )
        if is_named and column.values and not _size(column):
            cause = (
                f"{column} has {quoted(column.values[0])}, where degrees such as -8.61 are needed"
            )
            raise OtherKindError(columns.path, f"holds no track: {cause}")
    precise = [c for c in columns.free if c.mostly(_is_precise) and 0 < _size(c) <= 180]
    if len(precise) > 2:
        raise columns.undecided("latitude", precise, "--lat and --lon")
    if len(precise) < 2:
        return None
    first, second = precise
    if hints.lat_first is None and max(map(_size, precise)) <= 90:
        one, other = first.place + 1, second.place + 1
        flags = f"give --lat {one} --lon {other}, or --lat {other} --lon {one}"
        raise FileError(columns.path, f"{first} or {second} may be the latitude; {flags}")
    lat_first = _size(second) > 90 if hints.lat_first is None else hints.lat_first
    return _in_pairs(columns, *(([first], [second]) if lat_first else ([second], [first])))


def _in_pairs(columns: Columns, lats: list[Column], lons: list[Column]) -> Positions:
    columns.take(*lats, *lons)
    nearest = sorted(columns.free, key=lambda column: abs(column.place - lats[0].place - 1))
    norths, easts = (
        [c for c in nearest if c.values and all(map(is_a_side, c.spread()))]
        for is_a_side in (_is_north_or_south, _is_east_or_west)
    )
    # Alone, a column of such letters may as well be a direction of travel.
    sides = {
        axis: side
        for axes, found in ((lats, norths), (lons, easts))
        for axis, side in zip(axes, found, strict=False)
        if (norths and easts) or titles.SIDE.names(side.title)
    }
    if any("O" in map(str.upper, side.values) for side in sides.values()):
        raise FileError(columns.path, "a hemisphere 'O' may be east or west; write E or W")
    # Phones export whole numbers under names such as latitudeE7.
    scales = {c: 10 ** int(m[1]) if (m := _scale_in(c.title)) else 1 for c in lats + lons}

    def degrees(row: Row, column: Column) -> float:
        value = read_degrees(row.cell(column.place))
        side = row.cell(sides[column].place)[:1].upper() if column in sides else "N"
        if value is None or not side:
            raise ValueError(row.cell(column.place))
        return float(-abs(value) if side in "SW" else value) / int(scales[column])

    pairs = list(zip(lats, lons, strict=False))
    said = ", then ".join(f"latitude {lat}, longitude {lon}" for lat, lon in pairs)
    return Positions(
        lambda row: [[(degrees(row, lon), degrees(row, lat)) for lat, lon in pairs]],
        len(pairs) > 1,
        said + "".join(f", hemisphere {side}" for side in sides.values()),
    )


def _in_one_cell(columns: Columns, column: Column, hints: Hints) -> Positions | None:
    cells, title = column.spread(), column.title
    is_named = column not in columns.free or titles.GEOMETRY.names(title)
    try:
        spelling = spelling_of(cells, title, is_named, hints.lat_first, hints.precision)
    except AmbiguousError as error:
        raise FileError(columns.path, f"{column}: {error}") from None
    if spelling is None:
        return None
    return Positions(
        lambda row: [] if has_no_value(cell := row.cell(column.place)) else spelling.read(cell),
        spelling.holds_lines,
        f"positions {column}, as {spelling}",
    )


def _size(column: Column) -> float:
    return median_low([abs(d) for d in map(read_degrees, column.spread()) if d] or [0.0])
