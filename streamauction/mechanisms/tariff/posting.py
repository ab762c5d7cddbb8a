"""The rule: a bid wins if it is within the sum of its tasks' prices, and is paid that sum."""

from typing import cast

from streamauction.mechanisms.purchases import FINE, BoughtOnce
from streamauction.mechanisms.refilling import Refilling
from streamauction.mechanisms.rule import (
    AccountView,
    Bid,
    Memo,
    OnlineRule,
    RuleState,
    Terms,
    Verdict,
    Win,
)
from streamauction.mechanisms.tariff.one_off import OneOffPrices
from streamauction.mechanisms.tariff.pace import Pace
from streamauction.mechanisms.tariff.prices import Prices
from streamauction.mechanisms.tariff.refill import RefillPrices
from streamauction.mechanisms.valuation import Sums, Tasks

_ADDS_NOTHING = Verdict(None, None, "adds nothing")


class Tariff(OnlineRule):
    def __init__(self, terms: Terms, account: AccountView) -> None:
        self._bought = bought = account.bought
        self._on_delivery = terms.on_delivery
        self._pace = Pace(account)
        self._prices: Prices
        if isinstance(bought, Refilling):
            self._prices = RefillPrices(bought, account, terms.on_delivery)
        elif isinstance(bought, BoughtOnce) and isinstance(terms.valuation, Sums):
            self._prices = OneOffPrices(terms.valuation.values, bought, self._pace)
        else:
            raise ValueError("tariff needs each task's own value")

    def task_prices(self, tasks: Tasks, time_ms: int) -> list[int]:
        return self._prices.of(tasks, time_ms, self._pace.factor(time_ms))

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        prices = self.task_prices(bid.tasks, time_ms)
        price = sum(prices) // FINE
        if price == 0 and self._bought.worth(bid.tasks, time_ms) <= 0:
            return _ADDS_NOTHING
        if cap is not None and cap < price:
            price = cap
        if bid.amount > price:
            return Verdict(None, price, "posted price")
        memo = self._prices.memo_for(bid.tasks, time_ms)
        self.restore(bid, time_ms, price, memo)
        return Verdict(
            price, price, "posted price", memo, tuple(prices) if self._on_delivery else ()
        )

    def restore(self, bid: Bid, time_ms: int, payment: int | None, memo: Memo) -> None:
        if not self._on_delivery:
            self._pace.mark(time_ms)
        self._prices.award(bid.tasks, time_ms, cast(int, memo))

    def end_award(self, win: Win, missed: Tasks, time_ms: int) -> None:
        if len(missed) < len(win.bid.tasks):
            self._pace.mark(time_ms)
        self._prices.end_award(win, missed, time_ms)

    def snapshot(self) -> RuleState:
        return {"pace": self._pace.snapshot(), "prices": self._prices.snapshot()}

    def resume(self, state: RuleState) -> None:
        self._pace.resume(state["pace"])
        self._prices.resume(state["prices"])
