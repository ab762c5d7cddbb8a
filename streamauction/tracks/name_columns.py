"""Finds the columns that tell one track from another, and the column of bids."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from statistics import median_low

from streamauction.files.numerals import read_float
from streamauction.files.sheet import Row, words_of
from streamauction.files.source import FileError
from streamauction.places.sphere import distance_km
from streamauction.tracks import titles
from streamauction.tracks.cleaning import elapsed_ms
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.track import Fix, Hints

Points = list[tuple[Row, Fix]]
"""A sample of a table's rows, in order of time."""

_OFF_THE_WAY_KM = 0.01
_is_a_serial_number = re.compile(r"(?=.*\d)[0-9a-f:-]{12,}", re.I).fullmatch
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
    elif not varied and (unknown := _unknown_name(columns, points, owner)):
        doubt = f"{unknown} seems to tell {unknown.variety():,} tracks apart"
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
    return kind.is_id_in(column.title) and _holds_names(column, columns)


def _holds_names(column: Column, columns: Columns) -> bool:
    if len(column.values) * 2 < len(columns.sample):
        return False
    if titles.HEADING.is_all_of(column.title):
        # Tracks are numbered from the start, and headings lie anywhere on the compass.
        numbers = [read_float(cell) or 0 for cell in column.values]
        if 2 * column.variety() < max(numbers) <= 360:
            return False
    return not column.mostly(_is_a_fraction) and not column.mostly(titles.KIND.is_all_of)


def _unknown_name(columns: Columns, points: Points, owner: Column | None) -> Column | None:
    """A column whose title says nothing to us, but whose values behave as names do."""
    if owner and titles.PERSON.names(owner.title):
        return None
    others = (titles.RADIO, titles.RECEPTION, titles.TIME, titles.PART, titles.HEADING)
    for column in sorted(columns.free, key=lambda column: not _looks_like_an_id(column)):
        if (
            1 < column.variety() <= len(column.values) // 3
            and _holds_names(column, columns)
            and not any(kind.names(column.title) for kind in others)
            and (
                _untangles(column, points, None)
                or (_looks_like_an_id(column) and _changes_at_breaks(column, points, None))
                or (_looks_like_an_id(column) and _takes_turns(column, points))
            )
        ):
            return column
    return None


def _looks_like_an_id(column: Column) -> bool:
    words = words_of(column.title) or [""]
    is_called_so = titles.CODE.names(words[-1]) or words[-1].endswith(("id", "eui"))
    # A `vehicle_type_id` or an `activity_id` sorts journeys, and names none.
    is_a_kind = not {"type", "activity", "mode", "status"}.isdisjoint(words)
    return (is_called_so and not is_a_kind) or column.mostly(_is_a_serial_number)


def _is_no_person(column: Column) -> bool:
    return not titles.PERSON.names(column.title)


def _groups(points: Points, column: Column | None) -> list[Points]:
    groups = defaultdict(list)
    for row, fix in points:
        groups[row.cell(column.place) if column else ""].append((row, fix))
    return list(groups.values())


def _gives_journeys(column: Column, points: Points, within: Column | None) -> bool:
    """A title with other meanings must prove itself."""
    # A bare `trip` that counts up may be the trip meter.
    is_km = column.title.lower() == "trip" and column.mostly(str.isdigit) and column.variety() > 3
    if (titles.is_beyond_doubt(column.title) and not is_km) or column.variety() == 1:
        return True
    return _changes_at_breaks(column, points, within) or _untangles(column, points, within)


def _untangles(column: Column, points: Points, within: Column | None) -> bool:
    """Whether it sorts points that jump from side to side into smooth ways, as of a group ride."""
    together = _groups(points, within)
    apart = [way for journey in together for way in _groups(journey, column)]
    mixed, sorted_out = (
        [km for way in ways for km in _off_the_way(way)] for ways in (together, apart)
    )
    if len(sorted_out) * 2 < len(points) or len(sorted_out) < 4:
        return False
    if _is_in_two_places(column, together, apart):
        return True
    # Riders may be side by side for only a part of their time.
    return any(
        sorted(mixed)[int(share * len(mixed))]
        > _OFF_THE_WAY_KM + 2.5 * sorted(sorted_out)[int(share * len(sorted_out))]
        for share in (0.5, 0.75)
    )


def _is_in_two_places(column: Column, together: list[Points], apart: list[Points]) -> bool:
    """Whether going from one value's point to the next value's takes far more than their speed."""
    speeds = [
        distance_km(one.place, other.place) / took_ms
        for way in apart
        for (_, one), (_, other) in pairwise(way)
        if (took_ms := elapsed_ms(one, other))
    ]
    changes = [change for journey in together for change in _changes(column, journey)]
    if not speeds or len(changes) <= 3 * column.variety():
        return False
    reach = 1.5 * median_low(speeds)
    too_far = sum(
        distance_km(one.place, other.place)
        > 1.5 * _OFF_THE_WAY_KM + reach * (elapsed_ms(one, other) or 0)
        for one, other in changes
    )
    return too_far * 2 > len(changes)


def _takes_turns(column: Column, points: Points) -> bool:
    """One receiver that lists each of its sensors in a row of its own repeats its position."""
    changes = _changes(column, points)
    moved = sum(one.place != other.place for one, other in changes)
    return len(changes) > 3 * column.variety() and moved > 0.8 * len(changes)


def _changes(column: Column, points: Points) -> list[tuple[Fix, Fix]]:
    return [
        (one, other)
        for (row, one), (next_row, other) in pairwise(points)
        if row.cell(column.place) != next_row.cell(column.place)
    ]


def _off_the_way(way: Points) -> Iterator[float]:
    """How far each point is from where its two neighbours would put it."""
    for (_, one), (_, fix), (_, other) in zip(way, way[1:], way[2:], strict=False):
        took_ms = elapsed_ms(one, other)
        share = (elapsed_ms(one, fix) or 0) / took_ms if took_ms else 0.5
        lon, lat = (a + share * (b - a) for a, b in zip(one.place, other.place, strict=True))
        yield distance_km(fix.place, (lon, lat))


def _changes_at_breaks(column: Column, points: Points, within: Column | None) -> bool:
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

    changes = [goes_on(*change) for journey in journeys for change in _changes(column, journey)]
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
