"""Finds where a table keeps its times."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

from streamauction.files.dates import (
    Dates,
    are_clocks,
    is_packed,
    time_of_day,
    unpacked_clock,
    unpacked_date,
)
from streamauction.files.numerals import AmbiguousError, read_float
from streamauction.files.sheet import Row
from streamauction.files.source import FileError
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import to_ms
from streamauction.tracks import titles
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.track import Hints

EARLIEST_MS = 347_155_200_000
"""A receiver that has no date yet reports 1970, 1980 or 1901."""


@dataclass(frozen=True)
class Times:
    read: Callable[[Row], int]
    """Milliseconds, or a ValueError."""
    description: str
    only_orders: bool = False


def moment_ms(dates: Dates, text: str) -> int:
    if (time_ms := to_ms(dates.read(text))) < EARLIEST_MS:
        raise ValueError(f"{text[:40]!r} is before 1981")
    return time_ms


def find_times(columns: Columns, hints: Hints) -> Times | None:
    given = columns.given("--time", hints.time) if hints.time else None
    candidates = sorted(columns.free if given is None else given, key=_unlikeliness)
    named = [c for c in candidates if c.values and (given or _is_named(c))]
    packed = [c for c in named if titles.DATE.names(c.title) and c.mostly(is_packed)]
    dated = [c for c in candidates if c.mostly(_is_a_date) and (c in named or _holds_times(c))]
    with_hours = [column for column in dated if column.mostly(_has_hours)]
    clocks = [c for c in candidates if c.mostly(lambda cell: time_of_day(cell) is not None)]
    counts = [c for c in named if c.mostly(lambda cell: read_float(cell) is not None)]
    if days := dated + packed:
        clocks += [c for c in named if c not in days and are_clocks(c.title, c.spread())]
        if clocks and days[0] not in with_hours:
            return _dated(columns, hints, days[0], clocks[0])
        return _dated(columns, hints, (with_hours or days)[0], None)
    units = ("year", "month", "day", "hour", "minute", "second")
    if len(parts := [c for unit in units for c in candidates if c.title.lower() == unit]) > 4:
        description = f"time {', '.join(map(str, parts))} (UTC)"
        return Times(lambda row: _assembled_ms([row.cell(c.place) for c in parts]), description)
    if column := next(iter(clocks + counts), None):
        columns.take(column)
        description = f"order {column}, which holds no dates"
        return Times(lambda row: _undated_ms(row.cell(column.place)), description, not clocks)
    if given:
        raise FileError(columns.path, f"--time: {given[0]} holds no times that can be read")
    return None


def _dated(columns: Columns, hints: Hints, date: Column, clock: Column | None) -> Times:
    columns.take(date, clock)
    # Columbus loggers, known by these two columns, put the year first.
    is_columbus = {"INDEX", "TAG"} <= {column.title.upper() for column in columns.free}
    order = hints.date_order or ("ymd" if is_columbus or "yymmdd" in date.title.lower() else None)
    dates = Dates(date.values, {"dmy": True, "mdy": False}.get(order or ""))

    def read(row: Row) -> int:
        time_ms = moment_ms(dates, unpacked_date(row.cell(date.place), order))
        reading = row.cell(clock.place) if clock else ""
        return time_ms + _undated_ms(unpacked_clock(reading) or reading) if clock else time_ms

    description = f"time {date}" + (f" and {clock}" if clock else "")
    if dates.day_first is not None:
        description += f", {'day' if dates.day_first else 'month'} first"
    return Times(read, f"{description} (UTC where no zone is given)")


def _assembled_ms(cells: list[str]) -> int:
    year, month, day, hour, minute, *second = (int(cell.partition(".")[0][:4]) for cell in cells)
    return to_ms(datetime(year + 2000 * (year < 100), month, day, hour, minute, sum(second)))


def _undated_ms(cell: str) -> int:
    if (clock := time_of_day(cell)) is not None:
        return clock // timedelta(milliseconds=1)
    if (seconds := read_float(cell)) is None or abs(seconds) > 1e15:
        raise ValueError(f"{cell[:40]!r} is not a time")
    return round(seconds * 1000)


def _is_named(column: Column) -> bool:
    return titles.TIME.names(column.title) or titles.SEQUENCE.names(column.title)


def _unlikeliness(column: Column) -> tuple[bool, bool, bool]:
    """The time of the fix itself is not that of its upload, nor one that many rows share."""
    is_shared = column.variety() * 4 <= len(column.values)
    return not _is_named(column), titles.END.names(column.title), is_shared


def _is_a_date(cell: str) -> bool:
    try:
        Dates(()).read(cell)
    except ValueError as error:
        return isinstance(error, AmbiguousError)
    return True


def _has_hours(cell: str) -> bool:
    try:
        return to_ms(Dates(()).read(cell)) % DAY_MS > 0
    except ValueError:
        return ":" in cell


def _holds_times(column: Column) -> bool:
    """A bare number must look like a count since 1970, and not be called an id."""
    numbers = [number for cell in column.spread() if (number := read_float(cell)) is not None]
    if any(each.is_id_in(column.title) for each in (titles.TRIP, titles.OWNER)):
        return False
    is_a_count = len(set(numbers)) * 3 > len(numbers) and min(numbers) > 1e8
    return not titles.CODE.names(column.title) and (is_a_count or not numbers)
