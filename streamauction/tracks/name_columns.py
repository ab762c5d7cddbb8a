"""Finds the columns that tell one track from another, and the column of bids."""

import re
from collections import defaultdict
from itertools import pairwise
from statistics import median_low

from streamauction.files.numerals import read_float
from streamauction.files.sheet import Row
from streamauction.files.source import FileError
from streamauction.places.sphere import distance_km
from streamauction.tracks import titles
from streamauction.tracks.cleaning import elapsed_ms
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.track import Fix, Hints

Points = list[tuple[Row, Fix]]
"""A sample of a table's rows, in order of time."""

_is_a_fraction = re.compile(r"-?\d+[.,]\d*[1-9]\d*").fullmatch


def find_names(
    columns: Columns, points: Points | None, owner: Column | None, has_bids: bool
) -> list[Column | None]:
    """The columns of the trip and of its owner. With no points, each row is a whole track."""
    trips, owners, labels = (
        [column for column in columns.free if _may_name(kind, column, columns)]
        for kind in (titles.TRIP, titles.OWNER, titles.LABEL)
    )
    if points is None:
        named = max(trips + owners + labels, key=Column.variety, default=None)
        return [named or owner, owner or min(owners, key=_is_no_person, default=None)]
    owners = [owner] if owner else [c for c in owners if _gives_journeys(c, points, None)]
    owner = min(owners, key=lambda c: (_zigzags(points, c), _is_no_person(c)), default=None)
    trips = [column for column in trips if _gives_journeys(column, points, owner)]
    trip = max(trips, key=Column.variety, default=None)
    if all(column is None or column.variety() == 1 for column in (trip, owner)):
        labels = [c for c in labels if c.variety() > 1 or not (trip or owner)]
        trip = next((c for c in labels if _gives_journeys(c, points, None)), trip)
    varied = [column for column in (trip, owner) if column and column.variety() > 1]
    untitled = [c for c in columns.free if len(c.title) < 2 and c.variety() > 1]
    if varied and not has_bids and varied[0].variety() == len(varied[0].values):
        doubt = f"{varied[0]} differs in every row"
    elif not varied and _zigzags(points, None):
        doubt = "its points leap back and forth, as if several tracks were mixed"
    elif not varied and any(_gives_journeys(column, points, None) for column in untitled):
        doubt = "a column with no name may tell tracks apart"
    else:
        return [trip, owner]
    raise FileError(columns.path, f"{doubt}; give --track COLUMN, or --track none for one track")


def find_bids(columns: Columns, hints: Hints) -> Column | None:
    if hints.bid:
        return columns.one_given("--bid", hints.bid)
    free = [c for c in columns.free if c.values and not titles.CODE.names(c.title)]
    named = [column for column in free if titles.BID.names(column.title)]
    named = [column for column in named if titles.BID.is_all_of(column.title)] or named
    named = named or [column for column in free if titles.PRICE.is_all_of(column.title)]
    if len(named) > 1:
        raise columns.undecided("bid", named, "--bid")
    # A "bid" is also the id of a base station, a beacon or a bike.
    if named and named[0].title.lower() == "bid" and all(map(str.isdigit, named[0].values)):
        is_large = hints.currency.upper() == "EUR" and max(map(len, named[0].values)) > 3
        if is_large or any(titles.RADIO.names(column.title) for column in columns.free):
            cause = f"{named[0]} may hold ids, not money; give --bid {named[0]} or --bid none"
            raise FileError(columns.path, cause)
    columns.take(*named)
    return named[0] if named else None


def _may_name(kind: titles.Vocabulary, column: Column, columns: Columns) -> bool:
    if not kind.is_id_in(column.title) or len(column.values) * 2 < len(columns.sample):
        return False
    if titles.HEADING.is_all_of(column.title):
        # Tracks are numbered from the start, and headings lie anywhere on the compass.
        numbers = [read_float(cell) or 0 for cell in column.values]
        if 2 * column.variety() < max(numbers) <= 360:
            return False
    return not column.mostly(_is_a_fraction) and not column.mostly(titles.KIND.is_all_of)


def _is_no_person(column: Column) -> bool:
    return not titles.PERSON.names(column.title)


def _groups(points: Points, column: Column | None) -> list[Points]:
    groups = defaultdict(list)
    for row, fix in points:
        groups[row.cell(column.place) if column else ""].append((row, fix))
    return list(groups.values())


def _gives_journeys(column: Column, points: Points, within: Column | None) -> bool:
    """A title with other meanings must prove itself: its value changes where journeys break."""
    # A bare `trip` that counts up may be the trip meter.
    is_km = column.title.lower() == "trip" and column.mostly(str.isdigit) and column.variety() > 3
    if (titles.is_beyond_doubt(column.title) and not is_km) or column.variety() == 1:
        return True
    journeys = _groups(points, within)
    steps = [s for each in journeys for part in _groups(each, column) for s in pairwise(part)]
    if len(steps) * 2 < len(points) or not steps:
        return False
    usual_km = median_low(distance_km(one.place, other.place) for (_, one), (_, other) in steps)
    usual_ms = median_low(elapsed_ms(one, other) or 0 for (_, one), (_, other) in steps)

    def goes_on(one: Fix, other: Fix) -> bool:
        took_ms, length_km = elapsed_ms(one, other) or 0, distance_km(one.place, other.place)
        if usual_ms and not took_ms:
            return not length_km  # Nobody is in two places at once.
        return took_ms <= max(3 * usual_ms, 60_000) and length_km <= 3 * usual_km + 0.05

    changes = [
        goes_on(one, other)
        for journey in journeys
        for (row, one), (next_row, other) in pairwise(journey)
        if row.cell(column.place) != next_row.cell(column.place)
    ]
    return sum(changes) * 3 <= len(changes) * 2


def _zigzags(points: Points, column: Column | None) -> bool:
    """Whether the tracks often turn straight back, faster than anyone travels."""
    turns = 0
    for track in _groups(points, column):
        for (_, one), (_, corner), (_, other) in zip(track, track[1:], track[2:], strict=False):
            legs = [
                (distance_km(a.place, b.place), elapsed_ms(a, b))
                for a, b in ((one, corner), (corner, other))
            ]
            is_too_fast = any(km > (2 if ms is None else 0.3 + ms / 18_000) for km, ms in legs)
            turns += is_too_fast and distance_km(one.place, other.place) < 0.8 * max(
                km for km, _ in legs
            )
    return turns > 2 and turns * 4 >= len(points)
