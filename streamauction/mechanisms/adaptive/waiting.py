"""The best prices for one bundle of tasks that will be offered again and again.

Amounts here are multiples of the bundle's typical bid. The *stake* is what the buyer expects to
lose by not buying now. With no offer to come, it is the bundle's whole worth. Each offer to come
lowers it by that offer's expected saving, the largest `chance(price) * (stake - price)`.
"""

from bisect import bisect_left

import numpy as np

from streamauction.mechanisms.adaptive.costs import HIGHEST_NOTCH, LOWEST_NOTCH
from streamauction.mechanisms.adaptive.notches import OCTAVE, Floats, number_at

_HIGHEST_STAKE_NOTCH = 15 * OCTAVE
_STAKES = [number_at(notch) for notch in range(LOWEST_NOTCH, _HIGHEST_STAKE_NOTCH + 1)]
_FALLING_STAKES = _STAKES[::-1]
_LAST = len(_STAKES) - 1
_MARGINS = np.subtract.outer(_STAKES, _STAKES[: HIGHEST_NOTCH - LOWEST_NOTCH + 1])
_STEPS = np.diff(_STAKES)
_SAVING_MIN = 1e-12


class Waiting:
    def __init__(self, chances: Floats) -> None:
        savings = _MARGINS * chances
        best = savings.argmax(axis=1)
        self._price_notches: list[int] = (best + LOWEST_NOTCH).tolist()
        saving = np.maximum(savings[np.arange(len(best)), best], _SAVING_MIN)
        self._savings: list[float] = saving.tolist()
        offers_a_notch = _STEPS / np.sqrt(saving[1:] * saving[:-1])
        # How many offers bring the highest stake down to each lower one, and to halfway between.
        offers = np.concatenate([[0], np.cumsum(offers_a_notch[::-1])])
        self._offers: list[float] = offers[::-1].tolist()
        self._halfway: list[float] = ((offers[1:] + offers[:-1]) / 2).tolist()

    def share_at_stake(
        self, worth_notch: int, prospects: list[tuple[int, float]], risk: float
    ) -> float:
        """The weighted mean share at stake in tasks that come in bundles of this worth.

        Each prospect is a task's weight and its offers to come. `risk` is the chance that the
        offers stop before their time.
        """
        halfway, start = self._halfway, self._offers[_place(worth_notch)]
        stake = offers = whole = 0.0
        for weight, more in prospects:
            stake += weight * _FALLING_STAKES[bisect_left(halfway, start + more)]
            offers += weight * more
            whole += weight
        # Waiting must save at least as much at each offer as it risks.
        worth = number_at(worth_notch)
        risked = risk * worth / (1 + offers / whole)
        least = _STAKES[bisect_left(self._savings, risked, 0, _LAST)]
        stake /= whole
        share = (stake if stake > least else least) / worth
        return share if share < 1 else 1

    def price(self, stake_notch: int) -> int:
        """The notch of the price that saves the most of this stake."""
        return self._price_notches[_place(stake_notch)]


def _place(notch: int) -> int:
    place = notch - LOWEST_NOTCH
    return 0 if place < 0 else place if place < _LAST else _LAST
