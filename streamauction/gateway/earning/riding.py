"""The rule by which the gateway bids for a person who just rides. It has no clock, input or output.

`gather_ms` after a reading, the gateway looks at that person's `visits_of`, asks the prices of
those that are `for_sale`, and bids for their `stretch_of`. The readings of its visits are then
offered, whether the bid wins or not. Other visits wait for a later look, until they are too old.
"""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple

BIDS_A_DAY = 500
CELLS_PER_TRIP = 100
VISIT_GAP_MS = 600_000
"""A visit ends once the person has sent no good reading from its cell for this long."""

_GATHER_MS = 90_000


class Visit(NamedTuple):
    """Good readings in one cell. A single reading is `Visit(cell, time_ms, time_ms)`."""

    cell: str
    first_ms: int
    last_ms: int
    readings: int = 1
    offered: bool = False
    """Whether any of them has been in a bid."""


class Stretch(NamedTuple):
    visits: list[Visit]
    bid: Decimal


class Wait(StrEnum):
    """Why there is no bid."""

    UNDER_ASK = "under_ask"
    MIN_PAYMENT = "min_payment"


def gather_ms(max_age_ms: int) -> int:
    """Single cells would lose too much to rounding, and come before the checks can judge."""
    return min(_GATHER_MS, max_age_ms // 2)


def visits_of(parts: Iterable[Visit]) -> list[Visit]:
    """Joins the parts of each visit, in whatever order they came. The oldest is first."""
    visits: list[Visit] = []
    for part in sorted(parts):
        last = visits[-1] if visits else None
        if last and last.cell == part.cell and part.first_ms - last.last_ms < VISIT_GAP_MS:
            visits[-1] = last._replace(
                last_ms=max(last.last_ms, part.last_ms),
                readings=last.readings + part.readings,
                offered=last.offered or part.offered,
            )
        else:
            visits.append(part)
    return sorted(visits, key=lambda visit: visit.first_ms)


def for_sale(visits: Iterable[Visit], per_task: int) -> list[Visit]:
    """Each cell's latest visit that has enough readings and has not been offered."""
    return list({v.cell: v for v in visits if not v.offered and v.readings >= per_task}.values())


def stretch_of(
    visits: Iterable[Visit],
    prices: Mapping[str, Decimal],
    *,
    ask: Decimal,
    min_payment: Decimal,
    cells_max: int = CELLS_PER_TRIP,
    payment_max: Decimal | None = None,
) -> Stretch | Wait:
    """The oldest visits whose prices cover the ask. `payment_max` is what a budget or limit leaves.

    The payment is rounded down, so `min_payment` must be at least the currency's minor unit.
    """
    chosen: list[Visit] = []
    total = Decimal(0)
    for visit in visits:
        price = prices.get(visit.cell, Decimal(0))
        if price > 0 and price >= ask:
            is_over = payment_max is not None and total + price > payment_max
            if len(chosen) == cells_max or (is_over and total >= min_payment):
                break
            chosen.append(visit)
            total += price
    if not chosen:
        return Wait.UNDER_ASK
    return Wait.MIN_PAYMENT if total < min_payment else Stretch(chosen, ask * len(chosen))
