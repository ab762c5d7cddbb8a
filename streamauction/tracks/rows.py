"""Gathers a table's rows into tracks."""

from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

from streamauction.files.numerals import AmbiguousError, Amounts
from streamauction.files.sheet import Row, has_no_value, is_rounded_id
from streamauction.files.source import FileError, quoted
from streamauction.messages.money import read_amount
from streamauction.tracks.columns import Columns
from streamauction.tracks.coordinates import Parts
from streamauction.tracks.name_columns import find_bids, find_names
from streamauction.tracks.position_columns import Positions
from streamauction.tracks.report import FileReport
from streamauction.tracks.time_columns import find_times
from streamauction.tracks.track import Fix, Hints, Track


class RowReader:
    """Chooses the remaining columns, and says which."""

    def __init__(
        self,
        columns: Columns,
        positions: Positions,
        separator: str,
        hints: Hints,
        report: FileReport,
    ) -> None:
        self._path, self._positions, self._report = columns.path, positions, report
        self._bids = find_bids(columns, hints)
        self._times = find_times(columns, hints)
        self._names = find_names(columns, positions, hints)
        self._amounts = Amounts(
            self._bids.values if self._bids else (), separator, hints.decimal_mark
        )
        report.chose(positions.description)
        report.chose(
            self._times.description if self._times else "no time: the file's order is kept"
        )
        if self._names:
            report.chose(f"track {' and '.join(map(str, self._names))}")
        elif not positions.row_is_a_track:
            report.chose("no column tells tracks apart, so the file is one; see --track")
        if self._bids:
            report.chose(f"bid {self._bids}")

    def tracks(self, rows: Iterable[Row]) -> list[Track]:
        tracks: dict[tuple[str, ...], Track] = {}
        for row in rows:
            names = tuple(_as_name(row.cell(column.place)) for column in self._names)
            key = (*names, str(row.line)) if self._positions.row_is_a_track else names
            try:
                parts = self._positions.read(row)
            except ValueError as error:
                self._report.note("rows with no position, dropped", row.line, quoted(str(error)))
                # A track with no position at all is reported, but a row of sums is no track.
                if not any(names) or row.is_total():
                    continue
                parts = []
            if names and not any(names) and not self._positions.row_is_a_track:
                self._report.note("points of no track, dropped", row.line)
                continue
            if key not in tracks:
                tracks[key] = Track(names[0] if names else "", row.line)
                if any(map(is_rounded_id, names)):
                    what = "names that a spreadsheet rounded, so they may join tracks"
                    self._report.note(what, row.line, quoted(names[0]))
            if parts:
                self._add(row, parts, tracks[key])
        if len(self._names) > 1:
            _tell_apart(tracks, len(self._names))
        return [track for track in tracks.values() if self._has_its_bid(track)]

    def _add(self, row: Row, parts: Parts, track: Track) -> None:
        time_ms = self._time_of(row)
        if time_ms is not None and self._times and self._times.is_dated:
            track.start_ms = time_ms if track.start_ms is None else min(track.start_ms, time_ms)
        if self._positions.row_is_a_track:
            time_ms = None
        for number, part in enumerate(parts):
            track.fixes += (Fix(place, time_ms, row.line, number) for place in part)
        if (bid := self._bid_of(row)) is not None:
            if track.bid not in (None, bid):
                which = f"the track {quoted(track.name)}" if track.name else "the only track"
                raise FileError(
                    self._path,
                    f"{which} bids both {track.bid} and {bid} in "
                    f"{self._bids}; give it one bid, or use --bid none for synthetic bids",
                    row.line,
                )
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


def _as_name(cell: str) -> str:
    """A column of whole numbers comes out of many programs as 7.0."""
    whole = cell.removesuffix(".0")
    return whole if whole.isdigit() else cell


def _tell_apart(tracks: dict[tuple[str, ...], Track], name_count: int) -> None:
    uses = Counter(track.name for track in tracks.values())
    for key, track in tracks.items():
        if uses[track.name] > 1 or not track.name:
            track.name = "/".join(filter(None, key[:name_count]))
