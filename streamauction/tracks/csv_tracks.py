"""Tracks from separated values: a row is either one point or one whole track."""

import re
from collections.abc import Iterator
from itertools import groupby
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
_has_a_number = re.compile(r"^[-+]?\d|\d[.,]\d").search


def csv_tracks(content: bytes, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    def tables(separator: str, first: Row) -> Iterator[tuple[Row, Iterator[Row]]]:
        rows = _under_headers(Sheet(chunks_of(content), _ROW_BYTES_MAX).rows(separator), first)
        for header, table in groupby(rows, key=lambda headed: headed[0]):
            yield header, (row for _, row in table)

    def rows_under(chosen: Row, separator: str, first: Row) -> Iterator[Row]:
        for header, rows in tables(separator, first):
            for row in rows:
                if header.cells != chosen.cells:
                    report.note("rows of other tables, ignored", row.line)
                elif row.too_long or row.open_quote or any(row.cells[len(header.cells) :]):
                    report.note("rows that do not fit the columns, dropped", row.line)
                else:
                    yield row

    samples = Sheet(chunks_of(content), _ROW_BYTES_MAX).samples()
    headers = [(separator, _header(start, separator, hints)) for separator, start in samples]
    # The separator that sets a known name apart from the others is the right one.
    headers.sort(key=lambda found: -min(2, _familiarity(found[1], hints)))
    for separator, first in (found for found in headers if 0 < len(found[1].cells) <= _COLUMNS_MAX):
        sampled = [(header, sample_of(rows, report)) for header, rows in tables(separator, first)]
        if not sampled and _familiarity(first, hints) > 1:
            raise OtherKindError(path, "holds no track: it has column names and no rows")
        # Of several tables the longest is the journey, and the others are about it.
        for header, sample in sorted(sampled, key=lambda table: -len(table[1]))[:5]:
            columns = Columns(path, header.cells, sample, separator)
            if positions := find_positions(columns, hints):
                report.chose(f"CSV, separated by {SEPARATORS[separator]}")
                reader = RowReader(columns, positions, hints, report)
                return reader.tracks(rows_under(header, separator, first))
    raise OtherKindError(
        path,
        "holds no track: no columns of positions were found; "
        "name them with --lat and --lon or --geometry, or convert the file to GPX",
    )


def _header(start: list[Row], separator: str, hints: Hints) -> Row:
    """The first row of names. In a file that has none, blank names stand above its first values."""
    width = usual_width(start)
    top = start[:HEADER_ROWS_MAX]
    values = next((row for row in top if len(row.cells) >= width and _holds_values(row)), None)
    above = [row for row in top if values is None or row.line < values.line]
    above = [row for row in above if _numbers_in(row) * 2 <= len(row.cells)]
    # Prose, split at its spaces, has familiar words too.
    if separator == " " and not (values and sum(len(row.cells) == width for row in top) > 1):
        return Row(0, [])
    best = max(reversed(above), key=lambda row: _familiarity(row, hints), default=None)
    if best and _familiarity(best, hints) and len(best.cells) * 2 > width:
        return best
    if names := [row for row in above if sum(map(bool, row.cells)) * 2 > width <= len(row.cells)]:
        return names[-1] if values else names[0]
    return Row(values.line - 1, [""] * width) if values else Row(0, [])


def _under_headers(rows: Iterator[Row], header: Row) -> Iterator[tuple[Row, Row]]:
    """Each row with the nearest row of names above it."""
    has_rows = False
    for row in rows:
        if row.line <= header.line or row.cells == header.cells:
            continue
        if any(map(_has_a_number, row.cells)) or not any(map(_is_a_title, row.cells)):
            has_rows = True
            yield header, _mended(row, header) if len(row.cells) > len(header.cells) else row
        # Right under the names may stand their units.
        elif len(row.cells) > 1 and (has_rows or any(map(titles.LATITUDE.names, row.cells))):
            header, has_rows = row._replace(cells=row.cells[:_COLUMNS_MAX]), False


def _is_a_title(cell: str) -> bool:
    return titles.TIME.is_all_of(cell) or (len(cell) < 20 and titles.LATITUDE.names(cell))


def _mended(row: Row, header: Row) -> Row:
    """With the spare cells joined again, if an unquoted address or note explains them."""
    texts = [place for place, title in enumerate(header.cells) if titles.PROSE.names(title)]
    if len(texts) != 1 or not _holds_values(row):
        return row
    start, end = texts[0], texts[0] + len(row.cells) - len(header.cells) + 1
    if not any(map(str.isalpha, "".join(row.cells[start + 1 : end]))):
        return row
    return row._replace(
        cells=[*row.cells[:start], ", ".join(row.cells[start:end]), *row.cells[end:]]
    )


def _holds_values(row: Row) -> bool:
    precise = sum(len(_precise_numbers(cell[:100])) for cell in row.cells)
    has_a_route = any(len(cell) > _TITLE_LENGTH_MAX for cell in row.cells)
    return precise > 1 or (has_a_route and _numbers_in(row) > 0)


def _numbers_in(row: Row) -> int:
    return sum(read_float(cell) is not None for cell in row.cells)


def _familiarity(row: Row, hints: Hints) -> int:
    """How many of its cells read as the name of a column that is sought."""
    given = {name.casefold() for name in (hints.lat, hints.lon, hints.geometry) if name}
    return sum(
        cell.casefold() in given or titles.is_known(cell)
        for cell in row.cells[:_COLUMNS_MAX]
        if len(cell) <= _TITLE_LENGTH_MAX and not cell[-1:].isdigit()
    )
