"""A logarithmic scale in whole notches of about 4%.

Maths libraries differ in the last bit of `log` and `pow`. Rounding every logarithm to a notch, and
building powers from square roots, which IEEE 754 fixes exactly, keeps that out of the prices.
"""

from math import ldexp, log2, sqrt

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]

OCTAVE = 16
"""Notches in a doubling."""

_WITHIN_OCTAVE = [sqrt(sqrt(sqrt(sqrt(1 << notch)))) for notch in range(OCTAVE)]

HALF_A_NOTCH = sqrt(_WITHIN_OCTAVE[1])
"""From the middle of a notch to the highest number that rounds to it."""


def notch_of(number: float) -> int:
    return round(log2(number) * OCTAVE)


def notches_of(numbers: ArrayLike) -> Floats:
    notches: Floats = np.rint(np.log2(numbers) * OCTAVE)
    return notches


def number_at(notch: int) -> float:
    return ldexp(_WITHIN_OCTAVE[notch % OCTAVE], notch // OCTAVE)
