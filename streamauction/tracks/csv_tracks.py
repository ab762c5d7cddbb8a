"""Tracks from separated values: a row is either one point or one whole track."""

import re
from collections.abc import Iterator
from pathlib import Path

from streamauction.files.numerals import read_float
from streamauction.files.sheet import HEADER_ROWS_MAX, SEPARATORS, Row, Sheet, usual_width
from streamauction.files.source import OtherKindError, chunks_of
from streamauction.tracks import titles
from streamauction.tracks.columns import Columns, sample_of
from streamauction.tracks.position_columns import find_positions
from streamauction.tracks.report import FileReport
from streamauction.tracks.rows import RowReader
from streamauction.tracks.track import Hints, Track

_ROW_BYTES_MAX = 64 << 20
_COLUMNS_MAX = 1000
# No column's name is as long as this, and few routes in one cell are shorter.
_TITLE_LENGTH_MAX = 60
_precise_numbers = re.compile(r"(?<![\d.:])\d{1,3}[.,]\d{3,}").findall


def csv_tracks(content: bytes, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    def rows_under(header: Row, separator: str) -> Iterator[Row]:
        rows = Sheet(chunks_of(content), _ROW_BYTES_MAX).rows(separator)
        return (row for row in rows if row.line > header.line and row.cells != header.cells)

    samples = Sheet(chunks_of(content), _ROW_BYTES_MAX).samples()
    headers = [(separator, _header(start, separator, hints)) for separator, start in samples]
    # The separator that sets a known name apart from the others is the right one.
    headers.sort(key=lambda found: -min(2, _familiarity(found[1], hints)))
    for separator, header in headers:
        if not 0 < len(header.cells) <= _COLUMNS_MAX:
            continue
        columns = Columns(path, header.cells, sample_of(rows_under(header, separator)))
        if not columns.sample and _familiarity(header, hints):
            raise OtherKindError(path, "holds no track: it has column names and no rows")
        if positions := find_positions(columns, hints):
            report.chose(f"CSV, separated by {SEPARATORS[separator]}")
            reader = RowReader(columns, positions, separator, hints, report)
            return reader.tracks(_whole(rows_under(header, separator), header, report))
    raise OtherKindError(
        path,
        "holds no track: no columns of positions were found; "
        "if it has some, name them with --lat and --lon, or --geometry",
    )


def _header(start: list[Row], separator: str, hints: Hints) -> Row:
    """The row of names. In a file that has none, blank names stand above its first values."""
    width = usual_width(start)
    top = start[:HEADER_ROWS_MAX]
    wide = [row for row in top if len(row.cells) >= width]
    # Details of the export, above the names, may hold a position too.
    named_at = next((row.line for row in top if _names_both_axes(row)), 0)
    values = next((row for row in wide if row.line > named_at and _holds_values(row)), None)
    above = [row for row in top if values is None or row.line < values.line]
    above = [row for row in above if _numbers_in(row) * 2 <= len(row.cells)]
    best = max(reversed(above), key=lambda row: _familiarity(row, hints), default=None)
    # Prose, split at its spaces, has familiar words too.
    if separator == " " and not (values and sum(len(row.cells) == width for row in top) > 1):
        return Row(0, [])
    if best and _familiarity(best, hints) and len(best.cells) * 2 > width:
        return best
    names = [row for row in above if row in wide and sum(map(bool, row.cells)) * 2 > width]
    if names:
        return names[-1] if values else names[0]
    return Row(values.line - 1, [""] * width) if values else Row(0, [])


def _holds_values(row: Row) -> bool:
    precise = sum(len(_precise_numbers(cell[:100])) for cell in row.cells)
    has_a_route = any(len(cell) > _TITLE_LENGTH_MAX for cell in row.cells)
    return precise > 1 or (has_a_route and _numbers_in(row) > 0)


def _numbers_in(row: Row) -> int:
    return sum(read_float(cell) is not None for cell in row.cells)


def _names_both_axes(row: Row) -> bool:
    axes = (titles.LATITUDE, titles.LONGITUDE)
    return not _numbers_in(row) and all(any(map(axis.is_all_of, row.cells)) for axis in axes)


def _familiarity(row: Row, hints: Hints) -> int:
    """How many of its cells read as the name of a column that is sought."""
    given = {name.casefold() for name in (hints.lat, hints.lon, hints.geometry) if name}
    kinds = (titles.GEOMETRY, titles.LABEL)
    return sum(
        (cell.casefold() in given and not cell.isdigit())
        or titles.is_known(cell)
        or any(kind.is_all_of(cell) for kind in kinds)
        for cell in row.cells[:_COLUMNS_MAX]
        if len(cell) <= _TITLE_LENGTH_MAX and not cell[-1:].isdigit()
    )


def _whole(rows: Iterator[Row], header: Row, report: FileReport) -> Iterator[Row]:
    """In a row that has cells to spare, any value may stand in the wrong column."""
    for row in rows:
        if row.too_long or row.open_quote or any(row.cells[len(header.cells) :]):
            report.note("rows that do not fit the columns, dropped", row.line)
        else:
            yield row
