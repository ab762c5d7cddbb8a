"""Finds the columns that tell one track from another, and the column of bids."""

from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from math import fsum

from streamauction.files.sheet import Row
from streamauction.places.sphere import Place, distance_km, is_on_the_globe
from streamauction.tracks import titles
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.position_columns import Positions, is_precise
from streamauction.tracks.track import Hints

# A column that tells tracks apart takes a leap of many steps out of the way for each track.
_LEAP_STEPS_MIN = 4
_NEARLY_AS_SHORT = 1.02
_ROWS_TRIED = 5000
_COLUMNS_TRIED = 30


def find_names(columns: Columns, positions: Positions, hints: Hints) -> list[Column]:
    """The first names the track. A second tells apart vehicles that share that name."""
    if hints.track:
        return columns.given("--track", hints.track)
    filled = [c for c in columns.free if len(c.values) * 2 >= len(columns.sample)]
    filled = [column for column in filled if not column.mostly(is_precise)]
    if positions.row_is_a_track:
        kinds = (titles.TRIP, titles.CARRIER, titles.LABEL)
        named = [column for kind in kinds for column in _called(kind, filled)]
        return sorted(named, key=lambda column: -len(set(column.values)))[:1]
    ways = _Ways(columns.sample, positions)
    trips, carriers = _called(titles.TRIP, filled), _called(titles.CARRIER, filled)
    repeating = [column for column in filled if len(set(column.values)) < len(column.values)]
    found = [
        min(group, key=ways.length_km)
        for named in (trips, carriers)
        if (group := [column for column in named if column in repeating])
    ]
    if any(len(set(column.values)) > 1 for column in found):
        return found
    if found:
        # One vehicle's file may still hold many tracks, under a name that is not known.
        return _by_content(repeating, ways) or found
    labels = [c for c in _called(titles.LABEL, repeating) if _is_constant_or_grouping(c)]
    if labels:
        return [min(labels, key=ways.length_km)]
    return _by_content(repeating, ways) or (trips + carriers)[:1]


def find_bids(columns: Columns, hints: Hints) -> Column | None:
    if hints.bid:
        return columns.one_given("--bid", hints.bid)
    free = [column for column in columns.free if not titles.CODE.names(column.title)]
    named = [column for column in free if titles.BID.names(column.title)]
    named = [column for column in named if titles.BID.is_all_of(column.title)] or named
    named = named or [column for column in free if titles.PRICE.is_all_of(column.title)]
    named = [column for column in named if column.values]
    if len(named) > 1:
        raise columns.undecided("bid", named, "--bid")
    columns.take(*named)
    return named[0] if named else None


def _called(kind: titles.Vocabulary, columns: list[Column]) -> list[Column]:
    """Such as trip or trip_id, but not trip_headsign or vehicle_type."""
    return [
        column
        for column in columns
        if kind.is_all_of(column.title)
        or (kind.names(column.title) and titles.CODE.names(column.title))
    ]


def _is_constant_or_grouping(column: Column) -> bool:
    return len(set(column.values)) * 2 <= len(column.values)


def _by_content(columns: list[Column], ways: "_Ways") -> list[Column]:
    grouping = [column for column in columns if _is_constant_or_grouping(column)]
    lengths = {column: ways.length_km(column) for column in grouping[:_COLUMNS_TRIED]}
    whole_km = ways.length_km(None)
    telling = {
        column: km
        for column, km in lengths.items()
        if whole_km - km > _LEAP_STEPS_MIN * ways.breaks(column) * km / ways.points
    }
    shortest = min(telling.values(), default=0)
    return [column for column, km in telling.items() if km <= shortest * _NEARLY_AS_SHORT][:1]


class _Ways:
    def __init__(self, sample: list[Row], positions: Positions) -> None:
        self._placed: list[tuple[Row, Place]] = []
        for row in sample[:_ROWS_TRIED]:
            with suppress(ValueError, IndexError):
                place = positions.read(row)[0][0]
                if is_on_the_globe(place) and any(place):
                    self._placed.append((row, place))

        self.points = max(1, len(self._placed))

    def breaks(self, column: Column) -> int:
        return max(1, len({row.cell(column.place) for row, _ in self._placed}) - 1)

    def length_km(self, column: Column | None) -> float:
        """How far the sample travels, if each value of the column is a track of its own."""
        tracks: defaultdict[str, list[Place]] = defaultdict(list)
        for row, place in self._placed:
            tracks[row.cell(column.place) if column else ""].append(place)
        return fsum(distance_km(*step) for track in tracks.values() for step in pairwise(track))
