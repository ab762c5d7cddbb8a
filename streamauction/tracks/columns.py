"""A table's columns, with a sample of each to judge it by."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from streamauction.files.sheet import Row, has_no_value, words_of
from streamauction.files.source import FileError, quoted
from streamauction.tracks.report import FileReport

_BLOCK_ROWS = 50
_BLOCKS_MAX = 400
_VALUES_TRIED = 60


@dataclass(frozen=True, eq=False)
class Column:
    place: int
    title: str
    values: list[str]
    """The sample's cells that hold anything."""

    def __str__(self) -> str:
        return quoted(self.title) if self.title else f"column {self.place + 1}"

    def spread(self) -> list[str]:
        """A few values from all over the file."""
        return self.values[:: 1 + len(self.values) // _VALUES_TRIED]

    def variety(self) -> int:
        return len(set(self.values))

    def mostly(self, holds: Callable[[str], object]) -> bool:
        tried = self.spread()
        return bool(tried) and sum(bool(holds(value)) for value in tried) * 2 >= len(tried)


class Columns:
    def __init__(self, path: Path, titles: list[str], sample: list[Row], separator: str = ","):
        self.path, self.sample, self.separator = path, sample, separator
        self.free = [
            Column(place, title, [c for row in sample if not has_no_value(c := row.cell(place))])
            for place, title in enumerate(titles)
        ]
        """Those that have no role yet."""
        self._all = list(self.free)

    def take(self, *columns: Column | None) -> None:
        self.free = [column for column in self.free if column not in columns]

    def given(self, flag: str, name: str) -> list[Column]:
        """The columns that a flag names. `a+b` names two, and `none` names none."""
        whole = self._called(name)
        parts = [whole] if whole else [self._called(part) for part in name.split("+")]
        found = [column for column in parts if column]
        if len(found) < len(parts) and name.lower() != "none":
            known = ", ".join(map(str, self._all[:30]))
            raise FileError(self.path, f"{flag}: there is no column {quoted(name)}, only {known}")
        self.take(*found)
        return found

    def one_given(self, flag: str, name: str) -> Column | None:
        found = self.given(flag, name)
        if len(found) > 1:
            raise FileError(self.path, f"{flag}: takes one column")
        return found[0] if found else None

    def undecided(self, role: str, candidates: list[Column], flag: str) -> FileError:
        listed = " or ".join(map(str, candidates[:6]))
        return FileError(self.path, f"the {role} may be {listed}; choose with {flag}")

    def _called(self, name: str) -> Column | None:
        exact = [column for column in self._all if column.title == name]
        alike = [c for c in self._all if words_of(name) and words_of(c.title) == words_of(name)]
        numbered = [column for column in self._all if str(column.place + 1) == name.strip()]
        return next(iter(exact + alike + numbered), None)


def sample_of(rows: Iterable[Row], report: FileReport) -> list[Row]:
    """Runs of neighbouring rows from all over a file: its start may be one track of one day."""
    blocks: list[list[Row]] = []
    stride = 1
    for number, row in enumerate(rows):
        report.reach(row.line, "surveyed")
        block, within = divmod(number, _BLOCK_ROWS)
        if not within and len(blocks) == _BLOCKS_MAX:
            blocks, stride = blocks[::2], stride * 2
        if block % stride == 0:
            if not within:
                blocks.append([])
            blocks[-1].append(row)
    return [row for block in blocks for row in block]
