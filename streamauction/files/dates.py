"""Dates and times as people and their programs spell them."""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from streamauction.files.numerals import AmbiguousError, read_float
from streamauction.files.source import quoted
from streamauction.messages.moments import from_ms

_numeric_date = re.compile(
    r"(?!\d\d?:)"  # Cameras write 2027:01:31, but 10:00:00 is a time of day.
    r"(\d{1,4}) ?[-/.:年년] ?(\d{1,2}) ?[-/.:月월] ?(\d{1,4})(?!\d)[.日일]?[ ,T_]*(.*)",
    re.ASCII,
).fullmatch
_clock = re.compile(
    r"(?:(\d{1,2})[:.h](\d\d)(?:[:.](\d\d)(?:[.,:](\d+))?)? ?(?:([ap])\.? ?m\.?)?)?"
    r" ?(?:z|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?utc)?(?:\[[\w/]+\])?",
    re.ASCII | re.IGNORECASE,
).fullmatch
_is_compact = re.compile(r"(19|20)\d\d[01]\d[0-3]\d( ?[0-2]\d[0-5]\d[0-5]\d)?", re.ASCII).fullmatch
_unit_of_time = re.compile(r"(?<![a-z])(week|day|hour|hr|min(ute)?|sec(ond)?)s?(?![a-z])", re.I)
_has_a_month_name = re.compile(r"[A-Za-z]{3}").search
_TEXT_LENGTH_MAX = 80
_SPREADSHEET_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
# Each span covers about 1990 to 2060, so that no count or measurement passes for a time by chance.
_SPREADSHEET_DAYS = (32_874, 58_440)
_EPOCH_SECONDS = (6e8, 3e9)
_ZONE_HOURS = {
    "UTC": 0,
    "GMT": 0,
    "Z": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "JST": 9,
}
_is_grouped = re.compile(r"\d{2,3}[,. ]\d{3}", re.ASCII).fullmatch
_packed_clock = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)", re.ASCII).fullmatch
_short_date = re.compile(r"(\d\d)[-/.]?(\d\d)[-/.]?(\d\d)((?: .*)?)", re.ASCII).fullmatch


class Dates:
    """Reads one column of times, whose order of day and month its own values show."""

    def __init__(self, sample: Iterable[str], day_first: bool | None = None) -> None:
        if day_first is None:
            shown = set(map(_day_first_shown, sample)) - {None}
            day_first = shown.pop() if len(shown) == 1 else None
        self.day_first = day_first

    def read(self, cell: str) -> datetime:
        """The time in UTC. One with no zone is taken as UTC already."""
        try:
            moment = self._read(_tidied(cell))
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        except AmbiguousError:
            raise
        except (ValueError, ArithmeticError):
            raise ValueError(f"{quoted(cell)} is not a time such as 2027-01-31T18:00:00Z") from None

    def _read(self, text: str) -> datetime:
        if len(text) > _TEXT_LENGTH_MAX:
            raise ValueError(text)
        if _is_compact(text):
            return datetime.strptime(text.replace(" ", "").ljust(14, "0"), "%Y%m%d%H%M%S")
        if (number := read_float(text)) is not None:
            return _counted(number)
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        if not (date := _numeric_date(text)):
            return _worded(text)
        year, month, day = self._year_month_day(text, *date.group(1, 2, 3))
        if clock := _clock(date[4]):
            return _at(datetime(year, month, day), clock)
        return _worded(f"{year:04}-{month:02}-{day:02} {date[4]}")

    def _year_month_day(self, text: str, first: str, second: str, last: str) -> tuple[int, ...]:
        if len(first) == 4:
            return int(first), int(second), int(last)
        if len(first) == 3 or len(last) not in (2, 4) or 0 in (int(first), int(second)):
            raise ValueError(text)
        year = int(last) if len(last) == 4 else 1970 + (int(last) - 70) % 100
        day_first = _day_first_shown(text) if self.day_first is None else self.day_first
        if day_first is None and int(first) != int(second):
            one, other = int(first), int(second)
            raise AmbiguousError(
                f"{quoted(text)} may have the day or the month first; "
                f"write {year}-{other:02}-{one:02} or {year}-{one:02}-{other:02}"
            )
        return (year, int(second), int(first)) if day_first else (year, int(first), int(second))


def time_of_day(cell: str) -> timedelta | None:
    """A clock reading with no date, such as 7:24:05 PM."""
    if ":" in cell and (clock := _clock(_tidied(cell))) and clock[1]:
        with suppress(ValueError):
            return _at(datetime(2000, 1, 1), clock) - datetime(2000, 1, 1, tzinfo=UTC)
    return None


def short_duration(text: str) -> str:
    """Such as "1 hour 30 minutes", with the letters that a message takes: "1 h 30 m"."""
    return _unit_of_time.sub(lambda unit: unit[0][0], _tidied(text).rstrip("."))


def _tidied(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def _day_first_shown(cell: str) -> bool | None:
    date = _numeric_date(cell)
    if not date or len(date[1]) > 2:
        return None
    if int(date[2]) > 12:
        return False
    # Nobody who writes 1.2.2027 means January.
    return True if int(date[1]) > 12 or cell[len(date[1])] == "." else None


def _at(day: datetime, clock: re.Match[str]) -> datetime:
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes = clock.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half in "pP")
    offset = timedelta(hours=int(zone_hours), minutes=int(zone_minutes))
    return day.replace(
        hour=hours,
        minute=int(minute),
        second=int(second),
        microsecond=int(fraction[:6].ljust(6, "0")),
        tzinfo=timezone(-offset if sign == "-" else offset),
    )


def _counted(number: float) -> datetime:
    """A spreadsheet's days, or seconds, milliseconds, microseconds or nanoseconds since 1970."""
    if _SPREADSHEET_DAYS[0] <= number < _SPREADSHEET_DAYS[1]:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    for per_second in (1, 10**3, 10**6, 10**9):
        if _EPOCH_SECONDS[0] <= number / per_second < _EPOCH_SECONDS[1]:
            return from_ms(round(number * 1000 / per_second))
    raise ValueError(number)


def _worded(text: str) -> datetime:
    from dateutil.parser import parse  # Few files need it.

    if not _has_a_month_name(text):
        raise ValueError(text)
    # The parser fills in what is missing, so two different fillings show an incomplete date.
    one, other = (parse(text, default=datetime(2000 + n, n, n), tzinfos=_zone) for n in (1, 3))
    if one != other:
        raise ValueError(text)
    moment: datetime = one
    return moment


def _zone(name: str | None, offset_s: int | None) -> tzinfo:
    if offset_s is None and name and name not in _ZONE_HOURS:
        raise ValueError(name)
    return timezone(timedelta(seconds=offset_s or 3600 * _ZONE_HOURS.get(name or "UTC", 0)))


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
