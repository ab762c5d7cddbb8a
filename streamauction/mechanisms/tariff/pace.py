"""How much of a campaign's time is left, and how far its money lets prices go."""

import math

from streamauction.mechanisms.rule import AccountView, RuleState

_DAY_MS = 86_400_000
_THRIFT = 8
"""Prices halve when the share of time left is an eighth above the share of money left."""


class Pace:
    def __init__(self, account: AccountView) -> None:
        self._account = account
        self._marked_ms: int | None = None
        self._time_left_at_mark = 1.0

    def time_left(self, time_ms: int) -> float:
        """The share of the campaign's time that is still to come. It stands still in a pause."""
        account = self._account
        if account.closes_ms is None:
            return self._time_left_at_mark
        since_ms = account.opens_ms if self._marked_ms is None else self._marked_ms
        return self._time_left_at_mark * self._left_of(since_ms, account.closes_ms, time_ms)

    def mark(self, time_ms: int) -> None:
        """Something was bought. Fit the share left to the close, to make up for pauses."""
        closes_ms = self._account.closes_ms
        if closes_ms is not None and time_ms < closes_ms:
            self._time_left_at_mark, self._marked_ms = self.time_left(time_ms), time_ms

    def factor(self, time_ms: int) -> float:
        """What every price is multiplied by: 1, unless money goes faster than time."""
        account, factor = self._account, 1.0
        if account.budget is not None:
            money_left = _share(account.budget_left, account.budget)
            if account.closes_ms is None:
                factor = math.sqrt(money_left)
            else:
                factor = _restraint(money_left, self.time_left(time_ms))
        if account.budget_per_day is not None:
            money_left = _share(account.left_today(time_ms), account.budget_per_day)
            factor = min(factor, _restraint(money_left, self._day_left(time_ms)))
        return factor

    def snapshot(self) -> RuleState:
        return {"marked_ms": self._marked_ms, "time_left": self._time_left_at_mark}

    def resume(self, state: RuleState) -> None:
        self._marked_ms, self._time_left_at_mark = state["marked_ms"], state["time_left"]

    def _day_left(self, time_ms: int) -> float:
        """Of the part of this UTC day in which the campaign is open."""
        account, midnight_ms = self._account, time_ms - time_ms % _DAY_MS
        end_ms = midnight_ms + _DAY_MS
        if account.closes_ms is not None:
            end_ms = min(end_ms, account.closes_ms)
        return self._left_of(max(midnight_ms, account.opens_ms), end_ms, time_ms)

    def _left_of(self, start_ms: int, end_ms: int, time_ms: int) -> float:
        running_ms, span_ms = self._account.running_ms, max(1, end_ms - start_ms)
        passed_ms = max(0, running_ms(time_ms) - running_ms(start_ms))
        return max(0, span_ms - passed_ms) / span_ms


def _share(left: int | None, budget: int) -> float:
    return left / budget if left else 0.0


def _restraint(money_left: float, time_left: float) -> float:
    if money_left >= time_left:
        return 1.0
    return money_left / (money_left + _THRIFT * (time_left - money_left))
