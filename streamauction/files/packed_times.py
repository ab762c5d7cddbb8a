"""Dates and times as loggers pack them into six digits."""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime

from streamauction.files.numerals import AmbiguousError, read_float
from streamauction.files.source import quoted

_is_grouped = re.compile(r"\d{2,3}[,. ]\d{3}", re.ASCII).fullmatch
_packed_clock = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)", re.ASCII).fullmatch
_short_date = re.compile(r"(\d\d)[-/.]?(\d\d)[-/.]?(\d\d)((?: .*)?)", re.ASCII).fullmatch


def is_packed(cell: str) -> bool:
    """Whether it may be a date such as 270314."""
    return (digits := _as_digits(cell)).isdecimal() and len(digits) in (5, 6)


def _as_digits(cell: str) -> str:
    """What a spreadsheet took for a number and saved as 270,314 or 270314.0."""
    if _is_grouped(text := unicodedata.normalize("NFKC", cell)):
        return text[:-4] + text[-3:]
    number = read_float(text) if len(text) > 6 else None
    return f"{number:.0f}" if number is not None and number.is_integer() else text


def are_clocks(title: str, cells: list[str]) -> bool:
    """Shorter numbers may be hours and minutes, and a column of seconds is a count."""
    is_long = any(len(_as_digits(cell).partition(".")[0]) > 4 for cell in cells)
    return is_long and "sec" not in title.lower() and all(map(unpacked_clock, cells))


def unpacked_clock(cell: str) -> str | None:
    """A logger's 081500 as 08:15:00. A spreadsheet may have taken its leading zeros."""
    whole, point, fraction = _as_digits(cell).partition(".")
    clock = _packed_clock(whole.zfill(6) + point + fraction) if whole else None
    return ":".join(clock.groups()) if clock else None


def unpacked_date(cell: str, order: str | None) -> str:
    """A logger's 270314 as an ISO date. `order` is such as ymd. Other dates pass as they are."""
    text = _as_digits(cell) if len(cell) < 15 else cell
    packed = text.isdecimal() and (len(text) == 6 or order is not None)
    if not (packed or order == "ymd") or not (date := _short_date(text.zfill(6))):
        return cell
    readings = set()
    for letters in [order] if order else ["ymd", "dmy"]:
        year, month, day = (int(date[letters.index(letter) + 1]) for letter in "ymd")
        with suppress(ValueError):
            readings.add(f"{datetime(1970 + (year - 70) % 100, month, day):%Y-%m-%d}{date[4]}")
    if len(readings) > 1:
        raise AmbiguousError(f"{quoted(cell)} may be {' or '.join(sorted(readings))}; write it so")
    return readings.pop() if readings else cell
