"""Finds where a table keeps its times."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

from streamauction.files.dates import Dates, time_of_day
from streamauction.files.numerals import AmbiguousError, read_float
from streamauction.files.sheet import Row
from streamauction.files.source import FileError
from streamauction.messages.moments import to_ms
from streamauction.tracks import titles
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.track import Hints

# A receiver that has no time yet reports 1970, 1980 or 1901.
_EARLIEST_MS = 347_155_200_000
_MILLISECOND = timedelta(milliseconds=1)


@dataclass(frozen=True)
class Times:
    read: Callable[[Row], int]
    """Milliseconds, or a ValueError."""
    description: str
    is_dated: bool = True
    """If not, it only puts a track's points in order."""


def moment_ms(dates: Dates, text: str) -> int:
    time_ms = to_ms(dates.read(text))
    if time_ms < _EARLIEST_MS:
        raise ValueError(f"{text[:40]!r} is before 1981")
    return time_ms


def find_times(columns: Columns, hints: Hints) -> Times | None:
    given = columns.given("--time", hints.time) if hints.time else None
    candidates = sorted(columns.free if given is None else given, key=_unlikeliness)
    clocks = [c for c in candidates if c.mostly(lambda cell: time_of_day(cell) is not None)]
    named = [c for c in candidates if given or _is_named(c)]
    dated = [
        column
        for column in candidates
        if column.mostly(_is_a_date) and (column in named or _is_a_time_by_content(column))
    ]
    with_hours = [column for column in dated if column.mostly(_has_hours)]
    counts = [c for c in named if c.mostly(lambda cell: read_float(cell) is not None)]
    if dated and clocks and dated[0] not in with_hours:
        return _dated(columns, hints, dated[0], clocks[0])
    if dated:
        return _dated(columns, hints, (with_hours or dated)[0], None)
    if clocks or counts:
        column = (clocks or counts)[0]
        columns.take(column)
        description = f"order {column}, which holds no dates"
        return Times(lambda row: _undated_ms(row.cell(column.place)), description, is_dated=False)
    if given:
        raise FileError(columns.path, f"--time: {given[0]} holds no times that can be read")
    return None


def _dated(columns: Columns, hints: Hints, date: Column, clock: Column | None) -> Times:
    columns.take(date, clock)
    dates = Dates(date.values, hints.day_first)

    def read(row: Row) -> int:
        time_ms = moment_ms(dates, row.cell(date.place))
        return time_ms + _undated_ms(row.cell(clock.place)) if clock else time_ms

    description = f"time {date}" + (f" and {clock}" if clock else "")
    if dates.day_first is not None:
        description += f", {'day' if dates.day_first else 'month'} first"
    return Times(read, f"{description} (UTC where no zone is given)")


def _undated_ms(cell: str) -> int:
    if (clock := time_of_day(cell)) is not None:
        return clock // _MILLISECOND
    seconds = read_float(cell)
    if seconds is None or abs(seconds) > 1e15:
        raise ValueError(f"{cell[:40]!r} is not a time")
    return round(seconds * 1000)


def _is_named(column: Column) -> bool:
    return titles.TIME.names(column.title) or titles.SEQUENCE.names(column.title)


def _unlikeliness(column: Column) -> tuple[bool, bool]:
    return not _is_named(column), titles.END.names(column.title)


def _is_a_date(cell: str) -> bool:
    try:
        Dates(()).read(cell)
    except ValueError as error:
        return isinstance(error, AmbiguousError)
    return True


def _has_hours(cell: str) -> bool:
    try:
        return to_ms(Dates(()).read(cell)) % 86_400_000 > 0
    except ValueError:
        return ":" in cell


def _is_a_time_by_content(column: Column) -> bool:
    """A bare number must look like a count since 1970, and not be called an id."""
    numbers = [number for cell in column.spread() if (number := read_float(cell)) is not None]
    is_an_id = any(each.names(column.title) for each in (titles.CODE, titles.TRIP, titles.CARRIER))
    if not numbers:
        return not titles.CODE.names(column.title)
    return min(numbers) > 1e8 and len(set(numbers)) * 2 > len(numbers) and not is_an_id
