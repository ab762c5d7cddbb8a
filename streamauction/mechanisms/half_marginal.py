"""Post half of what a user would add: the cost-scaled greedy of Nikolakaki, Ene and Terzi."""

from streamauction.mechanisms.rule import Bid, Memo, OnlineRule, Terms, Verdict


class HalfMarginal(OnlineRule):
    def __init__(self, terms: Terms) -> None:
        self.phase = "deciding"
        self._coverage = terms.valuation.coverage()

    def decide(self, bid: Bid, budget_left: int | None, elapsed: float | None) -> Verdict:
        worth = self._coverage.gain(bid.tasks)
        if worth <= 0:
            return Verdict(None, None, "adds nothing")
        price = worth // 2 if budget_left is None else min(worth // 2, budget_left)
        if bid.amount > price:
            return Verdict(None, price, "posted price")
        self._coverage.add(bid.tasks)
        return Verdict(price, price, "posted price", "won")

    def restore(self, bid: Bid, payment: int | None, memo: Memo) -> None:
        self._coverage.add(bid.tasks)
