"""The rule: a bid wins if it is within the sum of its tasks' prices, and is paid that sum."""

from typing import cast

from streamauction.mechanisms.purchases import FINE, BoughtOnce, Refilling
from streamauction.mechanisms.rule import (
    UNDER_MIN_PAYMENT,
    AccountView,
    Bid,
    Memo,
    OnlineRule,
    RuleState,
    Terms,
    Verdict,
    Win,
)
from streamauction.mechanisms.tariff.pace import Pace, TrafficPace
from streamauction.mechanisms.tariff.prices import (
    MEMO_UNITS,
    FadingPrices,
    OneOffPrices,
    Prices,
    RefillPrices,
    share_missed,
)
from streamauction.mechanisms.valuation import Sums, Tasks

_ADDS_NOTHING = Verdict(None, None, "adds nothing")
_BY_EDITION = {1: (Pace, RefillPrices), 2: (TrafficPace, FadingPrices)}


class Tariff(OnlineRule):
    """A memo is the price list's. Where the pace learns, it has the factor of the price too."""

    def __init__(self, terms: Terms, account: AccountView) -> None:
        self._account = account
        self._bought = bought = account.bought
        self._on_delivery = terms.on_delivery
        pace, refill_prices = _BY_EDITION[account.edition]
        self._pace = pace(account)
        self._prices: Prices
        if isinstance(bought, Refilling):
            self._prices = refill_prices(bought, account, terms.on_delivery)
        elif isinstance(bought, BoughtOnce) and isinstance(terms.valuation, Sums):
            self._prices = OneOffPrices(bought, account, self._pace)
        else:
            raise ValueError("tariff needs each task's own value")

    def task_prices(self, tasks: Tasks, time_ms: int) -> list[int]:
        return self._prices.of(tasks, time_ms, self._pace.factor(time_ms))

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        factor = self._pace.factor(time_ms)
        prices = self._prices.of(bid.tasks, time_ms, factor)
        price = sum(prices) // FINE
        if price == 0 and self._bought.worth(bid.tasks, time_ms) <= 0:
            return _ADDS_NOTHING
        if cap is not None and cap < price:
            price = cap
        if price < self._account.least_payment:
            return Verdict(None, price, UNDER_MIN_PAYMENT)
        if bid.amount > price:
            return Verdict(None, price, "posted price")
        memo: Memo = (dip := self._prices.memo_for(bid.tasks, time_ms))
        if isinstance(self._pace, TrafficPace) and self._account.budget_per_day is not None:
            memo = {"dip and factor": [dip, round(factor * MEMO_UNITS)]}
        self.restore(bid, time_ms, price, memo)
        return Verdict(
            price, price, "posted price", memo, tuple(prices) if self._on_delivery else ()
        )

    def restore(self, bid: Bid, time_ms: int, payment: int | None, memo: Memo) -> None:
        dip, factor = _read(memo)
        if not self._on_delivery:
            self._pace.mark(time_ms)
            self._pace.learn(payment or 0, factor, time_ms, time_ms)
        self._prices.award(bid.tasks, time_ms, dip)

    def end_award(self, win: Win, missed: Tasks, time_ms: int) -> None:
        dip, factor = _read(win.memo)
        if len(missed) < len(win.bid.tasks):
            self._pace.mark(time_ms)
            paid = win.payment * (1 - share_missed(win, set(missed))) if missed else win.payment
            self._pace.learn(paid, factor, win.time_ms, time_ms)
        self._prices.end_award(win, dip, missed, time_ms)

    def revalue(self) -> None:
        self._prices.revalue()

    def set_back(self, now_ms: int) -> None:
        self._pace.set_back(now_ms)
        self._prices.set_back(now_ms)

    def snapshot(self) -> RuleState:
        return {"pace": self._pace.snapshot(), "prices": self._prices.snapshot()}

    def resume(self, state: RuleState) -> None:
        self._pace.resume(state["pace"])
        self._prices.resume(state["prices"])


def _read(memo: Memo | None) -> tuple[int, float]:
    if not isinstance(memo, dict):
        return cast(int, memo), 1.0
    dip, factor = memo["dip and factor"]
    return dip, factor / MEMO_UNITS
