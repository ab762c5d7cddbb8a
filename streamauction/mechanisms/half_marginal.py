"""Post half of what a user would add: the cost-scaled greedy of Nikolakaki, Ene and Terzi."""

from streamauction.mechanisms.rule import (
    UNDER_MIN_PAYMENT,
    AccountView,
    Bid,
    OnlineRule,
    Terms,
    Verdict,
)
from streamauction.mechanisms.valuation import Tasks

_ADDS_NOTHING = Verdict(None, None, "adds nothing")


class HalfMarginal(OnlineRule):
    """It has no state but the account."""

    def __init__(self, terms: Terms, account: AccountView) -> None:
        self._account = account
        self._bought = account.bought
        self._on_delivery = terms.on_delivery

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        worth = self._bought.worth(bid.tasks, time_ms)
        if worth <= 0:
            return _ADDS_NOTHING
        price = worth // 2 if cap is None else min(worth // 2, cap)
        if price < self._account.least_payment:
            return Verdict(None, price, UNDER_MIN_PAYMENT)
        if bid.amount > price:
            return Verdict(None, price, "posted price")
        forfeits = self.task_prices(bid.tasks, time_ms) if self._on_delivery else ()
        return Verdict(price, price, "posted price", forfeits=tuple(forfeits))

    def task_prices(self, tasks: Tasks, time_ms: int) -> list[int]:
        return [(max(worth, 0) + 1) // 2 for worth in self._bought.worths(tasks, time_ms)]

    def quote(self, tasks: Tasks, time_ms: int) -> int:
        """Less than the sum of the tasks' prices, where they share a group's cap."""
        return max(0, self._bought.worth(tasks, time_ms)) // 2
