"""Prices for tasks that are bought once: one share of their value, which climbs to the close."""

import math

from streamauction.mechanisms.purchases import FINE, BoughtOnce
from streamauction.mechanisms.tariff.halving import halved
from streamauction.mechanisms.tariff.pace import Pace
from streamauction.mechanisms.tariff.prices import TOP_SHARE, Prices
from streamauction.mechanisms.valuation import Tasks

_FIRST_SHARE = 0.04
_DOUBLINGS = 4
"""From the opening to the close. They go by the square root of the time, so the first is quick."""
_HALVINGS = 0.5
"""From nothing bought to everything bought."""


class OneOffPrices(Prices):
    def __init__(self, values: list[int], bought: BoughtOnce, pace: Pace) -> None:
        self._values = values
        self._total = max(1, sum(values))
        self._standing = bought.standing
        self._pace = pace

    def of(self, tasks: Tasks, time_ms: int, factor: float) -> list[int]:
        climbed = _DOUBLINGS * math.sqrt(1 - self._pace.time_left(time_ms))
        fallen = _HALVINGS * (self._standing.total / self._total)
        rate = min(TOP_SHARE, _FIRST_SHARE * halved(fallen - climbed)) * factor * FINE
        values, holders = self._values, self._standing.holders
        return [0 if holders[task] else int(values[task] * rate) for task in tasks]
