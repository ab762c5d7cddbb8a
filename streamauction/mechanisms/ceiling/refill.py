"""The ceiling for values that refill, as a proven upper bound.

A reading at t covers the stretch from t - refill to t of its task. Put any charge on each stretch,
from nothing up to its value. No set of bids earns more than the value that is left uncharged, plus
what each bid's stretches are charged beyond its amount. So any charges give a proof, and a
primal-dual descent on the covering program only looks for good ones.
"""

import math
import time
from collections.abc import Iterable, Sequence

import numpy as np

__all__ = ["refill_ceiling"]

_STEPS_MAX = 3000
_STEPS_PER_CHECK = 25
_ROUNDING_NOISE = 1e-9


def refill_ceiling(
    values: Sequence[int],
    bids: Iterable[tuple[Sequence[int], int, int]],
    refill_ms: int,
    *,
    budget: int | None = None,
    time_limit_s: float = 60,
    tolerance: float = 0.002,
) -> int:
    """No set of bids that fits the budget has more value less amounts than this.

    A bid is its tasks, its amount and its time in milliseconds. The search ends when the bound is
    within `tolerance` of the best that its method can prove, or else when the time is up.
    """
    deadline = time.monotonic() + time_limit_s
    useful = [
        (tasks, amount, time_ms)
        for tasks, amount, time_ms in bids
        if sum(map(values.__getitem__, tasks)) > amount and (budget is None or amount <= budget)
    ]
    if not useful:
        return 0
    descent = _Descent(_Stretches(values, useful, refill_ms), [bid[1] for bid in useful], budget)
    bound, reached = descent.upper_bound(), 0.0
    for _ in range(_STEPS_MAX // _STEPS_PER_CHECK):
        if bound - reached <= tolerance * bound or time.monotonic() >= deadline:
            break
        for _ in range(_STEPS_PER_CHECK):
            descent.step()
        bound = min(bound, descent.upper_bound())
        reached = max(reached, descent.utility())
    return math.floor(bound + descent.everything * _ROUNDING_NOISE)


class _Stretches:
    """Each task's time, cut wherever a reading's cover starts or ends, and laid task after task.

    A reading covers a run of neighbouring stretches, so every sum is a difference of running sums.
    """

    def __init__(
        self, values: Sequence[int], bids: list[tuple[Sequence[int], int, int]], refill_ms: int
    ) -> None:
        self._bid_count = len(bids)
        self._bid = np.repeat(np.arange(len(bids)), [len(bid[0]) for bid in bids])
        task = np.concatenate([np.asarray(bid[0], dtype=np.int64) for bid in bids])
        times = np.array([bid[2] for bid in bids], dtype=np.int64)
        moments, moment = np.unique(np.concatenate([times - refill_ms, times]), return_inverse=True)
        edges = task * len(moments) + moment.reshape(2, -1)[:, self._bid]
        cuts, cut = np.unique(edges.ravel(), return_inverse=True)
        order = np.argsort(cut[: len(task)], kind="stable")
        self._bid, (self._start, self._end) = self._bid[order], cut.reshape(2, -1)[:, order]
        self._count = len(cuts)
        lengths = np.append(np.diff(moments[cuts % len(moments)]), 0)
        covered = self.cover(np.ones(len(bids))) > 0.5
        task_values = np.array(values, dtype=float)[cuts // len(moments)]
        self.values: np.ndarray = np.where(covered, task_values * (lengths / refill_ms), 0)

    def cover(self, parts: np.ndarray) -> np.ndarray:
        """How often each stretch is covered, when these parts of the bids are bought."""
        readings = parts[self._bid]
        steps = np.bincount(self._start, readings, self._count)
        steps -= np.bincount(self._end, readings, self._count)
        return np.cumsum(steps, out=steps)

    def sum_by_bid(self, per_stretch: np.ndarray) -> np.ndarray:
        before = np.zeros(self._count)
        np.cumsum(per_stretch[:-1], out=before[1:])
        return np.bincount(self._bid, before[self._end] - before[self._start], self._bid_count)


class _Descent:
    """Chambolle and Pock's method. It buys parts of bids and charges for stretches, in turn."""

    def __init__(self, stretches: _Stretches, amounts: list[int], budget: int | None) -> None:
        self._stretches = stretches
        self._amounts = np.array(amounts, dtype=float)
        self._budget = budget if budget is not None and budget < sum(amounts) else None
        self.everything = float(stretches.values.sum())
        self._parts = np.zeros(len(amounts))
        self._charges = np.zeros(len(stretches.values))
        self._interest = 0.0  # What the budget's scarcity adds to each unit of money.
        worths = stretches.sum_by_bid(stretches.values)
        rivals = np.maximum(stretches.cover(np.ones(len(amounts))), 1)
        self._charge_steps = stretches.values / rivals
        self._part_steps = 1 / (worths + (0 if self._budget is None else self._amounts))

    def step(self) -> None:
        parts = np.clip(self._parts + self._part_steps * self._gains(), 0, 1)
        ahead, self._parts = 2 * parts - self._parts, parts
        self._charges += self._charge_steps * (1 - self._stretches.cover(ahead))
        np.clip(self._charges, 0, self._stretches.values, out=self._charges)
        if self._budget is not None:
            excess = float((self._amounts * ahead).sum()) - self._budget
            self._interest = max(0, self._interest + excess / self._amounts.sum())

    def upper_bound(self) -> float:
        uncharged = self.everything - self._charges.sum()
        beyond = np.maximum(self._gains(), 0).sum()
        return float(uncharged + beyond + self._interest * (self._budget or 0))

    def utility(self) -> float:
        """What the parts earn. No charges can prove a bound below it."""
        parts, cost = self._parts, float((self._amounts * self._parts).sum())
        if self._budget is not None and cost > self._budget:
            parts, cost = parts * (self._budget / cost), self._budget
        covered = np.minimum(self._stretches.cover(parts), 1)
        return float((self._stretches.values * covered).sum()) - cost

    def _gains(self) -> np.ndarray:
        gains = self._stretches.sum_by_bid(self._charges)
        gains -= (1 + self._interest) * self._amounts
        return gains
