"""What users bid: a typical bid for each number of tasks, and how bids scatter around it."""

from collections import Counter
from collections.abc import Sequence
from math import gcd, sqrt
from typing import NamedTuple

import numpy as np

from streamauction.mechanisms.adaptive.notches import OCTAVE, Floats, notches_of

LOWEST_NOTCH = -9 * OCTAVE
HIGHEST_NOTCH = 5 * OCTAVE

# What is believed before there are bids to go by, and how firmly.
_PRIOR_SLOPE, _PRIOR_SLOPE_WEIGHT = 0.7, 500
_PRIOR_SPREAD, _PRIOR_SPREAD_BIDS = OCTAVE, 3
_PRIOR_TAIL, _PRIOR_TAIL_BIDS = 14, 10

_BLUR = 1.5
_BIDS_ON_A_FLOOR = 4
_ABSURD_SPREADS, _ABSURD_NOTCHES = 8, 7 * OCTAVE
"""A bid that is lower than usual by either of these says nothing about the bids to come."""


class Costs(NamedTuple):
    level: float
    """The notch of a typical bid for one task."""
    slope: float
    """1 where bids are in proportion to the number of tasks, and 0 where it plays no part."""
    chances: Floats
    """The share of bids within each price, from `LOWEST_NOTCH` of the typical bid upwards."""
    unit: int
    """What most bids are a multiple of."""


def fit_costs(sizes: Sequence[int], amounts: Sequence[int]) -> Costs:
    """Learn from bids and their numbers of tasks, oldest first."""
    size_notches = notches_of(sizes)
    amount_notches = notches_of(np.maximum(np.array(amounts, dtype=float), 0.5))
    slope = _slope(size_notches, amount_notches)
    levels = amount_notches - slope * size_notches
    level, spread = _middle_and_spread(levels)
    deviations = levels - level
    plausible = deviations[deviations > -min(_ABSURD_SPREADS * spread, _ABSURD_NOTCHES)]
    return Costs(level + _drift(plausible, spread), slope, _chances(plausible), _unit(amounts))


def _middle_and_spread(notches: Floats) -> tuple[float, float]:
    """The median, and a standard deviation that absurd bids cannot move."""
    ranked, count = np.sort(notches), len(notches)
    measured = float(ranked[3 * count // 4] - ranked[count // 4]) / 1.35
    spread = (measured * count + _PRIOR_SPREAD * _PRIOR_SPREAD_BIDS) / (count + _PRIOR_SPREAD_BIDS)
    return float(ranked[(count - 1) // 2]), spread


def _slope(sizes: Floats, amounts: Floats) -> float:
    """Huber's regression, drawn towards the prior while the sizes hardly vary."""
    centred = sizes - _total(sizes) / len(sizes)
    weight = _total(centred * centred) + _PRIOR_SLOPE_WEIGHT
    slope = _PRIOR_SLOPE
    for _ in range(4):
        levels = amounts - slope * sizes
        level, spread = _middle_and_spread(levels)
        # Low bids straggle far more than high ones on this scale, so they are clipped harder.
        pull = 1.5 * _total(centred * np.clip(levels - level, -0.6 * spread, 2 * spread))
        slope += (pull + _PRIOR_SLOPE_WEIGHT * (_PRIOR_SLOPE - slope)) / weight
    by_chance = 2 * spread / sqrt(weight)
    return min(slope, 2) if slope > by_chance else 0


def _drift(deviations: Floats, spread: float) -> float:
    """How far the latest bids lie from the rest, less what chance could explain."""
    latest = _latest_quarter(deviations)
    shift, _ = _middle_and_spread(latest)
    by_chance = 3 * spread / sqrt(len(latest))
    return shift - min(max(shift, -by_chance), by_chance)


def _chances(deviations: Floats) -> Floats:
    places = np.clip(np.rint(deviations), LOWEST_NOTCH, HIGHEST_NOTCH) - LOWEST_NOTCH
    ranked, count = np.sort(places), len(places)
    # Prices lie among the lowest bids, so the blur follows how those are spread.
    measured = float(ranked[count // 4] - ranked[count // 20])
    tail = (measured * count + _PRIOR_TAIL * _PRIOR_TAIL_BIDS) / (count + _PRIOR_TAIL_BIDS)
    width = _BLUR * tail / sqrt(sqrt(count))

    # Bargains that have stopped coming are not worth waiting for.
    latest = _latest_quarter(places)
    lately = _blurred_shares(latest, width) * len(latest)
    at_most = (lately + 2 * np.sqrt(lately) + 1) / len(latest)
    chances: Floats = np.minimum(_blurred_shares(places, width), at_most)

    # Where the lowest bids crowd together there is a floor, and the blur must not hide it.
    if count > _BIDS_ON_A_FLOOR:
        chances[: max(int(2 * ranked[0] - ranked[_BIDS_ON_A_FLOOR]), 0)] = 0
    return chances


def _blurred_shares(places: Floats, width: float) -> Floats:
    """The share of bids at or below each notch, after smearing each bid both ways, twice."""
    weights = np.bincount(places.astype(int), minlength=HIGHEST_NOTCH - LOWEST_NOTCH + 1).tolist()
    kept = width / (width + 1)
    for _ in range(4):
        carried = 0.0
        weights = [carried := weight + kept * carried for weight in reversed(weights)]
    below = np.cumsum(weights)
    shares: Floats = (below - np.array(weights) / 2) / below[-1]
    return shares


def _unit(amounts: Sequence[int]) -> int:
    """A vote among fours of the latest bids, so that an odd amount now and then changes nothing."""
    latest = amounts[-64:]
    votes = Counter(gcd(*latest[start : start + 4]) for start in range(0, len(latest) - 3, 4))
    majority = max(len(latest) // 8 + 1, 2)
    return next((unit for unit, count in votes.items() if unit and count >= majority), 1)


def _latest_quarter(series: Floats) -> Floats:
    return series[3 * len(series) // 4 :]


def _total(numbers: Floats) -> float:
    """numpy's own sum adds in an order that may differ between machines."""
    return float(np.cumsum(numbers)[-1])
