"""What one user could have earned by acting otherwise, while everyone else does as in the trace.

A user's bid in the trace is taken for its true cost.
"""

import time
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from streamauction.analysis.play import Play
from streamauction.analysis.trace import Offer, Trace
from streamauction.mechanisms.rule import Bid

_GRID_STEPS = 8
_BIDS_TRIED_MAX = 48
_DELAYS = (0.1, 0.5, 1.0)
"""Shares of the way from a user's own place to the end of the trace."""


class OutOfTimeError(Exception):
    """The deadline passed before this user's search was over."""


class Lie(NamedTuple):
    user: str
    cost: int
    honest_payment: int | None
    bid: int
    payment: int


class Profits(NamedTuple):
    """A user's payments less its costs."""

    honest: int
    blind: float
    """The mean over the ways in which the tactic was tried."""
    best: int
    """With hindsight: the best of those ways, or honesty where that is better."""


class Deviant:
    """One user, and the play as it stood just before that user came."""

    def __init__(self, trace: Trace, before: Play, payment: int | None, deadline: float) -> None:
        self._trace = trace
        self._before = before
        self._payment = payment
        self._deadline = deadline
        self._offer = trace.offers[before.submitted]

    def best_lie(self) -> Lie | None:
        """Try a grid of bids, and those next to each payment seen, where the branches change."""
        tasks, cost = self._offer.bid
        top = max(cost, self._trace.terms.valuation.value(tasks))
        grid = [top * step // _GRID_STEPS for step in range(_GRID_STEPS + 1)]
        waiting = [*_around(cost), *_around(self._payment), top - 1, *grid]
        paid = {cost: self._payment}
        while waiting and len(paid) <= _BIDS_TRIED_MAX:
            bid = waiting.pop(0)
            if bid >= 0 and bid not in paid:
                [paid[bid]] = self._paid(self._before, [self._offer._replace(bid=Bid(tasks, bid))])
                waiting += _around(paid[bid])
        profits = {bid: 0 if payment is None else payment - cost for bid, payment in paid.items()}
        bid = max(profits, key=lambda bid: (profits[bid], -abs(bid - cost)))
        payment = paid[bid]
        if payment is None or profits[bid] <= profits[cost]:
            return None
        return Lie(self._offer.user, cost, self._payment, bid, payment)

    def splitting(self) -> Profits:
        """Two identities come one after the other. Each bids its tasks' share of the cost."""
        tasks, cost = self._offer.bid
        value, profits = self._trace.terms.valuation.value, []
        middle = len(tasks) // 2
        cuts = {(tasks[:middle], tasks[middle:]), (tasks[::2], tasks[1::2])} if middle else set()
        for first, second in sorted(cuts):
            share = cost * value(first) // max(1, value(first) + value(second))
            bids = (Bid(first, share), Bid(second, cost - share))
            profits.append(self._profit(self._before, [self._offer._replace(bid=b) for b in bids]))
        return self._against_honesty(profits)

    def coming_later(self) -> Profits:
        later = self._trace.offers[self._before.submitted + 1 :]
        play, passed, profits = self._before.fork(), 0, []
        for stop in sorted({max(1, round(delay * len(later))) for delay in _DELAYS if later}):
            play.submit(later[passed:stop])
            passed = stop
            offer = self._offer._replace(time_ms=later[stop - 1].time_ms)
            profits.append(self._profit(play, [offer]))
        return self._against_honesty(profits)

    def _against_honesty(self, profits: Sequence[int]) -> Profits:
        honest = 0 if self._payment is None else self._payment - self._offer.bid.amount
        return Profits(honest, fmean(profits or [honest]), max([honest, *profits]))

    def _profit(self, before: Play, mine: Sequence[Offer]) -> int:
        paid = zip(self._paid(before, mine), mine, strict=True)
        return sum(payment - offer.bid.amount for payment, offer in paid if payment is not None)

    def _paid(self, before: Play, mine: Sequence[Offer]) -> list[int | None]:
        """The payments for offers that come next, in place of the user's own."""
        if time.monotonic() > self._deadline:
            raise OutOfTimeError
        play = before.fork().submit(mine)
        if play.sealed:
            play.submit(self._trace.offers[before.submitted + 1 :]).close()
        return [play.payments.get(before.submitted + place) for place in range(len(mine))]


def _around(amount: int | None) -> list[int]:
    return [] if amount is None else [amount - 1, amount, amount + 1]
