"""Numbers as spreadsheets spell them: 1,234.5 or 1.234,5 or 1 234,5."""

import re
import unicodedata
from collections.abc import Iterable

from streamauction.files.source import quoted

_is_plain = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII).fullmatch
_is_either = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII).fullmatch
_is_grouped = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(([{group} '\u2019])\d{{2,3}})*[{group} '\u2019]\d{{3}})"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    ).fullmatch
    for mark, group in (".,", ",.")
}
_CURRENCY_SIGNS = "$€£¥₹₩₽ "
_MARK_NAMES = {".": "point", ",": "comma"}


class AmbiguousError(ValueError):
    """A value has two readings, and nothing else in its column settles which."""


class Amounts:
    """Reads one column of amounts, whose decimal mark its own values show."""

    def __init__(self, sample: Iterable[str], separator: str, mark: str | None = None) -> None:
        shown = {_mark_shown(_bare(cell)) for cell in sample} - {None}
        self._mark = mark or (shown.pop() if len(shown) == 1 else None)
        # A spreadsheet that separates with commas has a decimal point.
        self._point_is_usual = separator == "," and not shown - {"."}

    def read(self, cell: str) -> str:
        """Plain decimal text, with every digit kept."""
        text = _bare(cell)
        mark = _mark_shown(text) or self._mark or "."
        if _is_either(text) and not self._mark and not (self._point_is_usual and "." in text):
            whole, fraction = re.split("[.,]", text)
            raise AmbiguousError(
                f"{quoted(cell)} may have a decimal or a thousands {_MARK_NAMES[text[-4]]}; "
                f"write {whole}.{fraction}0 or {whole}{fraction}"
            )
        if _is_grouped[mark](text):
            plain = re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", ".")
            if _is_plain(plain):
                return plain
        raise ValueError(f"{quoted(cell)} is not an amount such as 3.10")


def read_float(cell: str) -> float | None:
    """A measurement too small or too exact to have thousands marks, such as a coordinate."""
    text = (cell if cell.isascii() else _bare(cell)).replace(",", ".")
    return float(text) if _is_plain(text) else None


def _bare(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip(_CURRENCY_SIGNS)


def _mark_shown(text: str) -> str | None:
    fits = [mark for mark, is_grouped in _is_grouped.items() if is_grouped(text)]
    return fits[0] if len(fits) == 1 else None
