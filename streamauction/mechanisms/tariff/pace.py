"""How much of a campaign's time is left, and how far its money lets prices go."""

import math
from itertools import accumulate

from msgspec import Struct, convert, to_builtins

from streamauction.mechanisms.rule import AccountView, RuleState
from streamauction.mechanisms.tariff.halving import halved

_HOUR_MS = 3_600_000
_DAY_MS = 24 * _HOUR_MS
_THRIFT = 8
"""Prices halve when the share of time left is an eighth above the share of money left."""
_CATCH_UP = 2
"""A day's factor doubles this many times for a whole day's budget that went unspent."""
_LEAST_FACTOR = 1 / 64
"""A lower one is counted as this. From there, three days without a sale undo any fall."""


class Pace:
    """Edition 1 spreads a day's budget evenly over its hours."""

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
            factor = min(factor, self._daily_factor(money_left, time_ms))
        return factor

    def learn(self, paid: float, factor: float, won_ms: int, time_ms: int) -> None:
        """A win that was priced with this factor is paid for."""

    def set_back(self, now_ms: int) -> None:
        if self._marked_ms is not None and self._marked_ms > now_ms:
            self._marked_ms, self._time_left_at_mark = None, 1.0

    def snapshot(self) -> RuleState:
        return {"marked_ms": self._marked_ms, "time_left": self._time_left_at_mark}

    def resume(self, state: RuleState) -> None:
        self._marked_ms, self._time_left_at_mark = state["marked_ms"], state["time_left"]

    def _daily_factor(self, money_left: float, time_ms: int) -> float:
        return _restraint(money_left, self._left_of(*self._open_hours(time_ms), time_ms))

    def _open_hours(self, time_ms: int) -> tuple[int, int]:
        """The start and end of the part of this UTC day in which the campaign is open."""
        account, midnight_ms = self._account, time_ms - time_ms % _DAY_MS
        end_ms = midnight_ms + _DAY_MS
        if account.closes_ms is not None:
            end_ms = min(end_ms, account.closes_ms)
        return max(midnight_ms, account.opens_ms), end_ms

    def _left_of(self, start_ms: int, end_ms: int, time_ms: int) -> float:
        running_ms, span_ms = self._account.running_ms, max(1, end_ms - start_ms)
        passed_ms = max(0, running_ms(time_ms) - running_ms(start_ms))
        return max(0, span_ms - passed_ms) / span_ms


class _Day(Struct):
    """What a UTC day began with, and what it has paid. The field names are stored."""

    number: int
    budget: int
    carried: float
    """The factor that the days before it found, for that budget."""
    traffic: list[float]
    """How much of their traffic came before each hour, from 0 to 24."""
    seen: list[float]
    """This day's own traffic, in each hour: what would have been paid with a factor of 1."""
    spent: float = 0.0
    """Like `seen`, it is counted in days' budgets."""


class TrafficPace(Pace):
    """Edition 2 spreads a day's budget over the traffic that it has seen.

    It learns only from what was paid, so an award that lapses has taught it nothing.
    """

    def __init__(self, account: AccountView) -> None:
        super().__init__(account)
        self._latest: _Day | None = None
        """The last day on which something was paid."""
        self._unpaid: _Day | None = None
        """The day that follows from it, kept only to save working it out for every bid."""

    def learn(self, paid: float, factor: float, won_ms: int, time_ms: int) -> None:
        if not paid or not (budget := self._account.budget_per_day):
            return
        day = self._latest = self._day(time_ms, budget)
        day.carried, day.budget, self._unpaid = _carried(day, budget), budget, None
        part = paid / budget
        day.seen[won_ms % _DAY_MS // _HOUR_MS] += part / max(factor, _LEAST_FACTOR)
        day.spent += part

    def set_back(self, now_ms: int) -> None:
        super().set_back(now_ms)
        if self._latest:
            self._latest.number, self._unpaid = min(self._latest.number, now_ms // _DAY_MS), None

    def snapshot(self) -> RuleState:
        return super().snapshot() | {"day": to_builtins(self._latest)}

    def resume(self, state: RuleState) -> None:
        super().resume(state)
        self._latest = state["day"] and convert(state["day"], _Day)

    def _daily_factor(self, money_left: float, time_ms: int) -> float:
        if not money_left or not (budget := self._account.budget_per_day):
            return 0.0
        day = self._day(time_ms, budget)
        start_ms, end_ms = self._open_hours(time_ms)
        by_the_end = _traffic_until(day, end_ms)
        to_come = by_the_end - _traffic_until(day, time_ms)
        affordable = money_left * (by_the_end - _traffic_until(day, start_ms))
        return _carried(day, budget) * (affordable / to_come if 0 < affordable < to_come else 1)

    def _day(self, time_ms: int, budget: int) -> _Day:
        number, latest = time_ms // _DAY_MS, self._latest
        if latest is None:
            return _Day(number, budget, 1.0, [hour / 24 for hour in range(25)], [0.0] * 24)
        if latest.number >= number:
            return latest
        if self._unpaid is None or self._unpaid.number != number:
            self._unpaid = _next_day(latest, number)
        return self._unpaid


def _next_day(last: _Day, number: int) -> _Day:
    """It starts at the mean factor of `last`, and higher by the money that has gone unspent."""
    unspent = max(0.0, 1 - last.spent) + min(number - last.number - 1, 3)
    seen = list(accumulate(last.seen, initial=0.0))
    mean_factor = last.spent / seen[-1]
    carried = min(1.0, mean_factor / halved(_CATCH_UP * unspent))
    traffic = [earlier / 2 + newer for earlier, newer in zip(last.traffic, seen, strict=True)]
    return _Day(number, last.budget, carried, traffic, [0.0] * 24)


def _carried(day: _Day, budget: int) -> float:
    """A raised budget counts at once. Spending goes by about the square of the prices."""
    return min(1.0, day.carried * math.sqrt(max(1, budget / day.budget)))


def _traffic_until(day: _Day, time_ms: int) -> float:
    hour, passed_ms = divmod(max(0, time_ms - day.number * _DAY_MS), _HOUR_MS)
    if hour >= 24:
        return day.traffic[24]
    return day.traffic[hour] + (day.traffic[hour + 1] - day.traffic[hour]) * passed_ms / _HOUR_MS


def _share(left: int | None, budget: int) -> float:
    return left / budget if left else 0.0


def _restraint(money_left: float, time_left: float) -> float:
    if money_left >= time_left:
        return 1.0
    return money_left / (money_left + _THRIFT * (time_left - money_left))
