"""Separated values as rows of trimmed cells."""

import csv
import re
import unicodedata
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from streamauction.files.source import Chunks, quoted, split_lines

# The comma comes late, as it also stands inside the numbers of files that the others separate.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
HEADER_ROWS_MAX = 50
"""How far down the column names may stand."""

_SAMPLE_LINES = 1000
_SAMPLE_BYTES = 1 << 20
_LINES_IN_A_CELL_MAX = 100
_PADDING = " \t\r\n\0\xa0\u200b\ufeff\u3000"
_NO_VALUE = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "?", "\\n"})
_TOTALS = frozenset({"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "итого"})
_is_not_data = re.compile(r"```\w*\s*$|\"?sep=.\"?\s*$").match
_undecoded_byte = re.compile("[\udc80-\udcff]").search
_is_scientific = re.compile(r"\d([.,]\d+)?E\+\d\d").fullmatch
_word = re.compile(r"[^\W_]+").findall
_camel_hump = re.compile(r"(?<=[a-z])(?=[A-Z])")


class Row(NamedTuple):
    line: int
    cells: list[str]
    too_long: bool = False
    open_quote: bool = False

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def is_total(self) -> bool:
        """Whether it is labelled as a spreadsheet labels its sums."""
        return any(map(says_total, self.cells))


class Sheet:
    """A table whose separator is not known yet. Its start can be tried with each."""

    def __init__(self, chunks: Chunks, row_bytes_max: int) -> None:
        if csv.field_size_limit() < row_bytes_max:
            csv.field_size_limit(row_bytes_max)
        self._row_bytes_max = row_bytes_max
        self._rest = split_lines(chunks, row_bytes_max)
        self._head: list[bytes] = []
        size = 0
        for line in islice(self._rest, _SAMPLE_LINES):
            self._head.append(line)
            size += len(line)
            if size > _SAMPLE_BYTES and len(self._head) > 2:
                break

    def samples(self) -> list[tuple[str, list[Row]]]:
        """Each separator with the first rows that it gives, the most regular first."""
        tried = [(each, list(self._split(self._head, each))) for each in SEPARATORS]
        return sorted(tried, key=lambda sample: (sample[0] == " ", -_regularity(sample[1])))

    def rows(self, separator: str) -> Iterator[Row]:
        """Every row that holds anything. They can be read once."""
        return self._split(chain(self._head, self._rest), separator)

    def _split(self, lines: Iterable[bytes], separator: str) -> Iterator[Row]:
        numbered = enumerate(lines, 1)
        ahead: deque[tuple[int, bytes]] = deque()
        while entry := ahead.popleft() if ahead else next(numbered, None):
            number, line = entry
            if len(line) > self._row_bytes_max:
                yield Row(number, [], too_long=True)
                continue
            text = _decoded(line)
            if _is_not_data(text):
                continue
            cells = _cells(text, separator) or self._continued(text, separator, ahead, numbered)
            if cells is None:
                yield Row(number, _trimmed(text.split(separator)), open_quote=True)
            elif any(cells := _trimmed(cells)):
                yield Row(number, cells)

    def _continued(
        self,
        text: str,
        separator: str,
        ahead: deque[tuple[int, bytes]],
        numbered: Iterator[tuple[int, bytes]],
    ) -> list[str] | None:
        """A row with a line break in a cell. A stray quote gives None and swallows no line."""
        for taken in range(_LINES_IN_A_CELL_MAX):
            if taken == len(ahead):
                ahead.extend(islice(numbered, 1))
            if taken == len(ahead) or len(text) + len(ahead[taken][1]) > self._row_bytes_max:
                break
            text += "\n" + _decoded(ahead[taken][1])
            if b'"' not in ahead[taken][1]:
                continue
            try:
                cells = _cells(text, separator, strict=True)
            except csv.Error:
                break
            if cells:
                for _ in range(taken + 1):
                    ahead.popleft()
                return cells
        return None


def words_of(title: str) -> list[str]:
    """A column's name, whatever its case, accents and punctuation."""
    letters = unicodedata.normalize("NFKD", _camel_hump.sub(" ", title))
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return _word(unicodedata.normalize("NFC", bare).casefold())


def trimmed_text(text: str) -> str:
    """Text from any other format, as a cell would hold it."""
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode()).strip(_PADDING)


def says_total(cell: str) -> bool:
    return cell[:20].rstrip(":").casefold() in _TOTALS


def has_no_value(cell: str) -> bool:
    return cell.casefold() in _NO_VALUE


def decoded_text(cell: str) -> str:
    """The cell, unless it was saved in a code page. A guess could pay the wrong name."""
    if not cell.isascii() and _undecoded_byte(cell):
        shown = cell.encode(errors="surrogateescape").decode(errors="replace")
        raise ValueError(f"{quoted(shown)} is not UTF-8; save the file as UTF-8")
    return cell


def is_rounded_id(cell: str) -> bool:
    """A spreadsheet saves a long id as 1.37E+18, and different ids then look the same."""
    return "E+" in cell and bool(_is_scientific(cell))


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return widths.most_common(1)[0][0] if widths else 1


def _regularity(rows: list[Row]) -> float:
    width = usual_width(rows)
    return sum(len(row.cells) == width for row in rows) / len(rows) if width > 1 else 0


def _decoded(line: bytes) -> str:
    return unicodedata.normalize("NFC", line.decode(errors="surrogateescape")).replace("\xa0", " ")


def _trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


def _cells(text: str, separator: str, strict: bool = False) -> list[str] | None:
    """None if a quote is still open at the end."""
    if '"' not in text:
        return (text.split() or [""]) if separator == " " else text.split(separator)
    # The reader goes on to the second line only from inside a quote, which that line closes.
    reader = csv.reader((text, '"'), delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        cells = next(reader)
    except csv.Error:
        if strict:
            raise
        return None
    return cells if reader.line_num == 1 else None
