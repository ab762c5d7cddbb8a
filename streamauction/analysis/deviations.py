"""What one user could have earned by acting otherwise, while everyone else does as in the trace.

A user's bid in the trace is taken for its true cost, and it delivers whatever it wins.
"""

import time
from bisect import bisect_right
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple, cast

from msgspec.structs import replace

from streamauction.analysis.play import Checkpoint, Play
from streamauction.analysis.trace import Offer
from streamauction.mechanisms.registry import MECHANISMS

_GRID_STEPS = 8
_BIDS_TRIED_MAX = 48
_DELAYS = (0.1, 0.5, 1.0)
"""Shares of the way from a user's own place to the end of the trace."""


class OutOfTimeError(Exception):
    """The deadline passed before the search was over."""


class Lie(NamedTuple):
    user: str
    offer: str | None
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


class BidUnderTest:
    """The bid at one place among the moves, and the play as it stood just before it."""

    def __init__(self, before: Play, place: int, payment: int | None, deadline: float) -> None:
        self._trace = before.trace
        self._before = Checkpoint(before)
        self._place = place
        self._payment = payment
        self._deadline = deadline
        self._offer = cast(Offer, self._trace.moves[place])
        self._bid = self._offer.bid

    def best_lie(self) -> Lie | None:
        """Try a grid of bids, and those next to each payment seen, where the branches change."""
        cost = self._bid.amount
        top = max(cost, self._trace.valuation.value(self._bid.tasks))
        grid = [top * step // _GRID_STEPS for step in range(_GRID_STEPS + 1)]
        waiting = [*_around(cost), *_around(self._payment), top - 1, *grid]
        paid = {cost: self._payment}
        while waiting and len(paid) <= _BIDS_TRIED_MAX:
            bid = waiting.pop(0)
            if bid >= 0 and bid not in paid:
                [paid[bid]] = self._paid(self._before, self._place, [self._changed(amount=bid)])
                waiting += _around(paid[bid])
        profits = {bid: 0 if payment is None else payment - cost for bid, payment in paid.items()}
        bid = max(profits, key=lambda bid: (profits[bid], -abs(bid - cost)))
        payment = paid[bid]
        if payment is None or profits[bid] <= profits[cost]:
            return None
        return Lie(self._bid.user, self._bid.offer, cost, self._payment, bid, payment)

    def splitting(self) -> Profits:
        """Two identities come one after the other. Each bids its tasks' share of the cost."""
        tasks, cost = self._bid.tasks, self._bid.amount
        value, profits = self._trace.valuation.value, []
        middle = len(tasks) // 2
        twin = f"{self._bid.user}\0"  # No real name holds this character.
        cuts = {(tasks[:middle], tasks[middle:]), (tasks[::2], tasks[1::2])} if middle else set()
        for first, second in sorted(cuts):
            share = cost * value(first) // max(1, value(first) + value(second))
            halves = [
                self._changed(tasks=first, amount=share),
                self._changed(tasks=second, amount=cost - share, user=twin),
            ]
            profits.append(self._profit(self._before, self._place, halves))
        return self._against_honesty(profits)

    def coming_later(self) -> Profits:
        places, moves = self._trace.first_offers, self._trace.moves
        later = places[bisect_right(places, self._place) :]
        stops = {later[max(1, round(delay * len(later))) - 1] for delay in _DELAYS if later}
        play, passed, profits = self._before.resume(), self._place, []
        for stop in sorted(stops):
            play.play(moves[passed + 1 : stop + 1])
            passed = stop
            offer = Offer(self._bid, moves[stop].time_ms)
            profits.append(self._profit(Checkpoint(play), stop, [offer]))
        return self._against_honesty(profits)

    def _changed(self, **fields: object) -> Offer:
        return Offer(replace(self._bid, **fields), self._offer.time_ms)

    def _against_honesty(self, profits: Sequence[int]) -> Profits:
        honest = 0 if self._payment is None else self._payment - self._bid.amount
        return Profits(honest, fmean(profits or [honest]), max([honest, *profits]))

    def _profit(self, before: Checkpoint, place: int, mine: Sequence[Offer]) -> int:
        paid = zip(self._paid(before, place, mine), mine, strict=True)
        return sum(payment - offer.bid.amount for payment, offer in paid if payment is not None)

    def _paid(self, before: Checkpoint, place: int, mine: Sequence[Offer]) -> list[int | None]:
        """The prices won by offers that come next. The trace goes on after `place`."""
        if time.monotonic() > self._deadline:
            raise OutOfTimeError
        play = before.resume().play(mine)
        if MECHANISMS[self._trace.settings.mechanism].sealed:
            play.play(self._trace.moves[place + 1 :]).close()
        wins = [play.wins.get(play.state.settings.key_of(o.bid.user, o.bid.offer)) for o in mine]
        return [win.price if win else None for win in wins]


def _around(amount: int | None) -> list[int]:
    return [] if amount is None else [amount - 1, amount, amount + 1]
