"""`adaptive`: post each user a price that is learned from the users before it."""

from collections import deque
from math import sqrt

from streamauction.mechanisms.rule import Bid, Memo, OnlineRule, Terms, Verdict

_LEARNED = 1


class Adaptive(OnlineRule):
    """Offers a share of what the user's open tasks would cost if they were bought later."""

    def __init__(self, terms: Terms) -> None:
        self.phase = "deciding"
        self._expected = terms.expected_arrivals
        self._coverage = terms.valuation.coverage()
        self._offers = [0] * terms.valuation.task_count
        self._amounts: deque[int] = deque(maxlen=32)
        self._seen = 0

    def decide(self, bid: Bid, budget_left: int | None, elapsed: float | None) -> Verdict:
        gain = self._coverage.gain(bid.tasks)
        price = self._price(bid, gain) if gain > 0 and self._amounts else None
        if price is not None and budget_left is not None:
            price = min(price, budget_left)
        payment = price if price is not None and bid.amount <= price else None
        self.restore(bid, payment, _LEARNED)
        return Verdict(payment, price, "posted price", _LEARNED)

    def restore(self, bid: Bid, payment: int | None, memo: Memo) -> None:
        self._seen += 1
        self._amounts.append(bid.amount)
        for task in bid.tasks:
            self._offers[task] += 1
        if payment is not None:
            self._coverage.add(bid.tasks)

    def _price(self, bid: Bid, gain: int) -> int:
        left = self._seen if self._expected is None else max(self._expected - self._seen, 0)
        typical = sorted(self._amounts)[len(self._amounts) // 2] + 1
        offers = [self._offers[task] for task in bid.tasks if not self._coverage.holders[task]]
        share = sum(
            1 / sqrt(1 + 0.1 * left * (count + 0.3) / self._seen * gain * gain / typical / typical)
            for count in offers
        ) / len(offers)
        return int(min(0.7 * gain * share, 2 * typical))
