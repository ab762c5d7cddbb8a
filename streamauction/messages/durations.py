"""Lengths of time: `90s`, `30m`, `2h`, `7d` or ISO 8601 on the wire."""

import re
from datetime import timedelta
from decimal import Decimal
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

MINUTE_MS = 60_000
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
_UNITS_MS = {"w": 7 * DAY_MS, "d": DAY_MS, "h": HOUR_MS, "m": MINUTE_MS, "s": 1000}
_LONGEST_DAYS = 3650
_MILLISECOND = timedelta(milliseconds=1)

_NUMBER = r"([0-9]{1,12}(?:\.[0-9]{1,9})?)"
_SHORT = re.compile("".join(rf"(?:{_NUMBER} ?{unit} ?)?" for unit in _UNITS_MS))
# ISO 8601's years and months are left out, as they have no fixed length.
_ISO = re.compile(
    rf"p(?:{_NUMBER}w)?(?:{_NUMBER}d)?(?:t(?:{_NUMBER}h)?(?:{_NUMBER}m)?(?:{_NUMBER}s)?)?"
)
_PATTERN = "^(([0-9.]+ ?[wdhms] ?)+|P([0-9.]+[WD])*(T([0-9.]+[HMS])+)?)$"
_EXPECTED = 'must be a duration such as "90s", "30m", "2h", "7d" or "PT2H"'


def read_duration(value: object) -> timedelta:
    if isinstance(value, timedelta):
        length_ms = duration_ms(value)
    else:
        text = value.strip().lower() if isinstance(value, str) else ""
        match = _SHORT.fullmatch(text) or _ISO.fullmatch(text)
        if match is None or not any(match.groups()):
            raise ValueError(_EXPECTED)
        parts = zip(match.groups(), _UNITS_MS.values(), strict=True)
        length_ms = int(sum(Decimal(count or 0) * unit_ms for count, unit_ms in parts))
    if not 0 < length_ms <= _LONGEST_DAYS * DAY_MS:
        raise ValueError(f"must be from a millisecond to {_LONGEST_DAYS} days")
    return length_ms * _MILLISECOND


def duration_ms(length: timedelta) -> int:
    return length // _MILLISECOND


def format_duration_ms(length_ms: int) -> str:
    for unit in "dhms":
        if length_ms % _UNITS_MS[unit] == 0:
            return f"{length_ms // _UNITS_MS[unit]}{unit}"
    return f"{length_ms // 1000}.{length_ms % 1000:03}".rstrip("0") + "s"


Duration = Annotated[
    timedelta,
    PlainValidator(read_duration),
    PlainSerializer(
        lambda length: format_duration_ms(duration_ms(length)), return_type=str, when_used="json"
    ),
    WithJsonSchema({"type": "string", "pattern": _PATTERN, "examples": ["90s", "2h", "P7D"]}),
]
