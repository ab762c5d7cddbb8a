"""Post half of what a user would add: the cost-scaled greedy of Nikolakaki, Ene and Terzi."""

from streamauction.mechanisms.rule import AccountView, Bid, OnlineRule, Terms, Verdict

_ADDS_NOTHING = Verdict(None, None, "adds nothing")


class HalfMarginal(OnlineRule):
    """It has no state but the account."""

    def __init__(self, terms: Terms, account: AccountView) -> None:
        self._bought = account.bought
        self._on_delivery = terms.on_delivery

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        worth = self._bought.worth(bid.tasks, time_ms)
        if worth <= 0:
            return _ADDS_NOTHING
        price = worth // 2 if cap is None else min(worth // 2, cap)
        if bid.amount > price:
            return Verdict(None, price, "posted price")
        worths = self._bought.worths(bid.tasks, time_ms) if self._on_delivery else ()
        halves = tuple((max(worth, 0) + 1) // 2 for worth in worths)
        return Verdict(price, price, "posted price", forfeits=halves)
