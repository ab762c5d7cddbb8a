"""Powers of two that are the same on every platform, as those of the C library are not."""

import math

_LN_2 = 0.6931471805599453


def halved(times: float) -> float:
    """One, halved so many times. It is within 0.03% of the true power."""
    whole = math.floor(times)
    x = (times - whole) * _LN_2
    return math.ldexp((12 - 6 * x + x * x) / (12 + 6 * x + x * x), -whole)
