"""What every kind of GPS file is read into, and what the operator may say about a file."""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from streamauction.places.sphere import Place


class Fix(NamedTuple):
    """One recorded position."""

    place: Place
    time_ms: int | None
    line: int
    part: int = 0
    """Nothing is filled in between parts, as the receiver was off."""


@dataclass
class Track:
    name: str
    line: int
    owner: str | None = None
    """Its person or vehicle. None is whoever recorded the whole file; blank is unknown."""
    fixes: list[Fix] = field(default_factory=list)
    bid: Decimal | None = None


@dataclass(frozen=True)
class Hints:
    """A column is given by its name or its number from 1, or as `none`."""

    lat: str | None = None
    lon: str | None = None
    geometry: str | None = None
    track: str | None = None
    user: str | None = None
    time: str | None = None
    bid: str | None = None
    lat_first: bool | None = None
    precision: int | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    encoding: str | None = None
    currency: str = "EUR"
