"""A streamed table whose columns are known by name."""

from collections.abc import Callable, Collection, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from streamauction.files.sheet import HEADER_ROWS_MAX, Row, Sheet, words_of
from streamauction.files.source import FileError, quoted

Titles = Mapping[str, Container[str]]
"""For each field, the titles that its column may have besides its own name."""


@dataclass(frozen=True)
class Table:
    separator: str
    columns: dict[str, int]
    width: int
    sample: list[Row]
    rows: Iterator[Row]
    titles: Sequence[str] = ()

    def sample_of(self, field: str) -> list[str]:
        return [row.cell(self.columns.get(field)) for row in self.sample]

    def check_shape(self, row: Row) -> None:
        if row.open_quote:
            raise ValueError("a quote is not closed")
        if any(row.cells[self.width :]):
            raise ValueError(
                f"has {len(row.cells)} cells under {self.width} column names; "
                f"put quotes around a value that holds {self.separator!r}"
            )


def find_table(
    sheet: Sheet, path: Path, titles: Titles, is_complete: Callable[[Collection[str]], bool]
) -> Table | None:
    """The table under the first row that names enough fields. Rows above it are its title."""
    for separator, sample in sheet.samples():
        for header in sample[:HEADER_ROWS_MAX]:
            places = _places(header, titles)
            if separator != " " and is_complete(places):
                for field, found in places.items():
                    if len(found) > 1:
                        both = " and ".join(quoted(header.cells[place]) for place in found[:2])
                        cause = f"the columns {both} both give the {field}; remove one"
                        raise FileError(path, cause, header.line)
                return Table(
                    separator,
                    {field: found[0] for field, found in places.items()},
                    max(place for place, title in enumerate(header.cells, 1) if title),
                    list(_under(header, iter(sample))),
                    _under(header, sheet.rows(separator)),
                    header.cells,
                )
    return None


def title_words(cell: str) -> list[str]:
    """A unit or a note in brackets, as in "Bid (EUR)", is no part of the name."""
    return words_of(cell[:100].split("(")[0].split("[")[0])


def _places(header: Row, titles: Titles) -> dict[str, list[int]]:
    names = [" ".join(title_words(cell)) for cell in header.cells]
    places = {}
    for field, others in titles.items():
        exact = [place for place, name in enumerate(names) if name == field]
        if found := exact or [place for place, name in enumerate(names) if name in others]:
            places[field] = found
    return places


def _under(header: Row, rows: Iterator[Row]) -> Iterator[Row]:
    # Files that were joined repeat their header.
    return (row for row in rows if row.line > header.line and row.cells != header.cells)
