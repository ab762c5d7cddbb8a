"""A made-up cost of covering a distance, for where no real bids exist."""

from math import exp
from statistics import NormalDist

_SPREAD = 0.5
_normal = NormalDist(0, _SPREAD).inv_cdf


def synthetic_cost(length_km: float, cost_per_km: float, draw: float) -> float:
    """Log-normal, with the distance's cost as its median. `draw` is uniform from 0 to 1."""
    return length_km * cost_per_km * exp(_normal(min(max(draw, 1e-9), 1 - 1e-9)))
