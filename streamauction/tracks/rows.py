"""Gathers a table's rows into tracks."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

from streamauction.files.numerals import AmbiguousError, Amounts
from streamauction.files.sheet import Row, has_no_value, is_rounded_id
from streamauction.files.source import FileError, quoted
from streamauction.messages.money import read_amount
from streamauction.places.spellings import Parts
from streamauction.places.sphere import is_on_the_globe
from streamauction.tracks import titles
from streamauction.tracks.cleaning import in_order
from streamauction.tracks.columns import Column, Columns
from streamauction.tracks.name_columns import Points, find_bids, find_names
from streamauction.tracks.position_columns import Positions
from streamauction.tracks.report import FileReport
from streamauction.tracks.time_columns import find_times
from streamauction.tracks.track import Fix, Hints, Track

_POINTS_TRIED = 5000


class RowReader:
    """Chooses the remaining columns, and says which."""

    def __init__(self, columns: Columns, positions: Positions, hints: Hints, report: FileReport):
        self._path, self._positions, self._report = columns.path, positions, report
        self._bids = find_bids(columns, hints)
        self._times = find_times(columns, hints)
        self._names, self._owner = self._choose_names(columns, hints)
        bids = self._bids.values if self._bids else ()
        self._amounts = Amounts(bids, columns.separator, hints.decimal_mark)
        report.chose(positions.description)
        report.chose(self._times.description if self._times else "no time: file order is kept")
        if self._names:
            report.chose(f"track {' and '.join(map(str, self._names))}")
        elif not positions.row_is_a_track:
            report.chose("no column plainly tells tracks apart, so the file is one; see --track")
        if self._bids:
            report.chose(f"bid {self._bids}")

    def tracks(self, rows: Iterable[Row], journeys: Sequence[str] = ()) -> list[Track]:
        """`journeys` names, for each row in turn, the journey that it is known to be a part of."""
        tracks: dict[tuple[str, ...], Track] = {}
        last_line = ""
        for row in rows:
            self._report.reach(row.line, "read")
            key = names = tuple(_name(row, column) for column in self._names)
            try:
                parts = self._positions.read(row)
            except ValueError as error:
                self._report.note("rows with no position, dropped", row.line, quoted(str(error)))
                # A track with no position at all is reported, but a row of sums is no track.
                if not any(names) or row.is_total():
                    continue
                parts = []
            if self._positions.row_is_a_track and journeys and journeys[row.line - 1]:
                key = (*names, journeys[row.line - 1])
            elif self._positions.row_is_a_track:
                # Maps colour a way by cutting it into lines that start where the last one ends.
                last = tracks.get((*names, last_line))
                ends = [fix.place for fix in last.fixes[-1:]] if last and not self._bids else []
                last_line = last_line if ends and parts and ends == parts[0][:1] else str(row.line)
                key = (*names, last_line)
            elif names and not any(names):
                self._report.note("points of no track, dropped", row.line)
                continue
            if key not in tracks:
                owner = _name(row, self._owner) if self._owner else self._unknown_owner()
                tracks[key] = Track(names[0] if names else "", row.line, owner)
                if any(map(is_rounded_id, names)):
                    what = "names that a spreadsheet rounded, so they may join tracks"
                    self._report.note(what, row.line, quoted(names[0]))
            if parts:
                self._add(row, parts, tracks[key])
        uses = Counter(track.name for track in tracks.values())
        for key, track in tracks.items():
            if uses[track.name] > 1 or not track.name:
                track.name = "/".join(filter(None, key[: len(self._names)]))
            if self._times and self._times.only_orders:
                track.fixes = [fix._replace(time_ms=None) for fix in in_order(track.fixes)]
        return [track for track in tracks.values() if self._has_its_bid(track)]

    def _choose_names(self, columns: Columns, hints: Hints) -> tuple[list[Column], Column | None]:
        owner = columns.one_given("--user", hints.user) if hints.user else None
        if hints.track:
            names = columns.given("--track", hints.track)
            owners = (c for c in [*names, *columns.free] if titles.OWNER.is_id_in(c.title))
            return names, owner if hints.user else next(owners, None)
        points = None if self._positions.row_is_a_track else self._points(columns.sample)
        trip, owner = find_names(columns, points, owner, self._bids is not None)
        names = list(dict.fromkeys(filter(None, [trip] if points is None else [trip, owner])))
        # A `device` that never changes is often the make of the phone.
        if owner and not hints.user and owner.variety() == 1:
            return names, owner if titles.is_beyond_doubt(owner.title) else None
        return names, owner

    def _unknown_owner(self) -> str | None:
        is_many = self._positions.row_is_a_track or any(c.variety() > 1 for c in self._names)
        return "" if is_many else None

    def _points(self, sample: list[Row]) -> Points:
        points, times = [], None if self._times and self._times.only_orders else self._times
        for row in sample[:_POINTS_TRIED]:
            with suppress(ValueError, IndexError):
                if is_on_the_globe(place := self._positions.read(row)[0][0]) and any(place):
                    points.append((row, Fix(place, times.read(row) if times else None, row.line)))
        return sorted(points, key=lambda point: point[1].time_ms or 0)

    def _add(self, row: Row, parts: Parts, track: Track) -> None:
        time_ms = self._time_of(row)
        first = 0
        if self._positions.row_is_a_track and track.fixes:
            first = track.fixes[-1].part + (parts[0][:1] != [track.fixes[-1].place])
        for number, part in enumerate(parts, first):
            for place in part:
                track.fixes.append(Fix(place, time_ms, row.line, number))
                time_ms = None  # A line's time is that of its start.
        if (bid := self._bid_of(row)) is not None:
            if track.bid not in (None, bid):
                which = f"the track {quoted(track.name)}" if track.name else "the only track"
                cause = f"{which} bids both {track.bid} and {bid} in {self._bids}"
                raise FileError(self._path, f"{cause}; give it one, or use --bid none", row.line)
            track.bid = bid

    def _time_of(self, row: Row) -> int | None:
        try:
            return self._times.read(row) if self._times else None
        except AmbiguousError as error:
            raise FileError(self._path, f"{error}, or give --date-order", row.line) from None
        except ValueError as error:
            self._report.note("times ignored", row.line, str(error))
            return None

    def _bid_of(self, row: Row) -> Decimal | None:
        if self._bids is None or has_no_value(cell := row.cell(self._bids.place)):
            return None
        try:
            return read_amount(self._amounts.read(cell))
        except AmbiguousError as error:
            raise FileError(self._path, f"{error}, or give --decimal-mark", row.line) from None
        except ValueError as error:
            self._report.note("bids ignored", row.line, str(error))
            return None

    def _has_its_bid(self, track: Track) -> bool:
        """A made-up bid among real ones would be paid as if it were real."""
        if self._bids and track.fixes and track.bid is None:
            self._report.note("tracks with no bid, dropped", track.line, quoted(track.name))
            return False
        return True


def _name(row: Row, column: Column) -> str:
    """A column of whole numbers comes out of many programs as 7.0."""
    whole = (cell := row.cell(column.place)).removesuffix(".0")
    return whole if whole.isdigit() else cell
