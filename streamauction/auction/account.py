"""The one account of a campaign's money, of what that money bought, and of its limits."""

from collections import Counter
from typing import Any

from msgspec import Struct

from streamauction.auction.bids import TakenBid
from streamauction.auction.events import Awarded, AwardEnd, Voided
from streamauction.auction.settings import Outline
from streamauction.auction.totals import Totals
from streamauction.auction.usage import Usage
from streamauction.mechanisms.purchases import FINE, BoughtOnce, Purchases
from streamauction.mechanisms.refilling import Refilling
from streamauction.mechanisms.valuation import Sums, Tasks, Valuation


class Timeline(Struct, omit_defaults=True):
    """The field names are part of a stored snapshot."""

    opened_ms: int = 0
    first_bid_ms: int | None = None
    pauses: list[tuple[int, int]] = []
    """Those that have ended, from start to end."""
    paused_ms: int | None = None
    """Since when, while it is paused."""


class AccountState(Struct):
    timeline: Timeline
    usage: Usage
    bought: dict[str, Any]


class Account:
    """A win first reserves its money, which is then paid or given back. Rules only read it."""

    def __init__(self, outline: Outline, totals: Totals, valuation: Valuation) -> None:
        self.outline = outline
        self.totals = totals
        self.timeline = Timeline()
        self.usage = Usage()
        self.tasks_awaited = 0
        """In all open awards, whose memory grows with it."""
        self.tasks_awaited_from = Counter[str]()
        self.bought: Purchases
        if outline.refill_ms is not None and isinstance(valuation, Sums):
            self.bought = Refilling(valuation.values, outline.refill_ms)
        else:
            self.bought = BoughtOnce(valuation)

    @property
    def budget(self) -> int | None:
        return self.outline.budget

    @property
    def budget_left(self) -> int | None:
        return _left(self.outline.budget, self.totals.spend + self.totals.reserved)

    @property
    def budget_per_day(self) -> int | None:
        return self.outline.budget_per_day

    def left_today(self, time_ms: int) -> int | None:
        return _left(self.outline.budget_per_day, self.usage.commitments(time_ms).total)

    def caps(self, user: str | None, gateway: str, time_ms: int) -> dict[str, int]:
        """What each budget and limit that is set would still let a bid be paid."""
        today, limits = self.usage.commitments(time_ms), self.outline.limits
        caps = {"budget": self.budget_left, "budget_per_day": self.left_today(time_ms)}
        if limits:
            paid_user = 0 if user is None else today.by_user.get(user, 0)
            paid_gateway = today.by_gateway.get(gateway, 0)
            caps["paid_per_user"] = _left(limits.paid_per_user, paid_user)
            caps["paid_per_gateway"] = _left(limits.paid_per_gateway, paid_gateway)
        return {name: cap for name, cap in caps.items() if cap is not None}

    def cap(self, user: str | None, gateway: str, time_ms: int) -> int | None:
        if self.outline.limits is None and self.outline.budget_per_day is None:
            return self.budget_left
        return min(self.caps(user, gateway, time_ms).values(), default=None)

    @property
    def opens_ms(self) -> int:
        opens_ms, opened_ms = self.outline.opens_ms, self.timeline.opened_ms
        return opened_ms if opens_ms is None else max(opens_ms, opened_ms)

    @property
    def closes_ms(self) -> int | None:
        return self.outline.closes_ms

    def running_ms(self, time_ms: int) -> int:
        timeline = self.timeline
        if timeline.paused_ms is not None:
            time_ms = min(time_ms, timeline.paused_ms)
        if not timeline.pauses:
            return time_ms
        return time_ms - sum(min(end, time_ms) - at for at, end in timeline.pauses if at < time_ms)

    def elapsed(self, time_ms: int) -> float | None:
        outline, first_ms = self.outline, self.timeline.first_bid_ms
        if outline.expected_arrivals is not None or outline.closes_ms is None:
            return None
        started_ms = next(at for at in (outline.opens_ms, first_ms, time_ms) if at is not None)
        passed_ms = self.running_ms(time_ms) - self.running_ms(started_ms)
        return passed_ms / max(1, passed_ms + outline.closes_ms - time_ms)

    def pay_on_promise(self, bid: TakenBid, payment: int, time_ms: int) -> None:
        self.bought.reserve(bid.tasks, time_ms)
        self.usage.commit(bid, payment, time_ms)
        self._pay(payment, bid.tasks, (), time_ms)

    def reserve(self, award: Awarded) -> None:
        self.bought.reserve(award.bid.tasks, award.time_ms)
        self.usage.commit(award.bid, award.reserved, award.time_ms)
        self.usage.open_award(award.bid, award.worth)
        self.count_awaited(award.bid, 1)
        self.totals.open_awards += 1
        self.totals.reserved += award.reserved

    def end_award(self, award: Awarded, end: AwardEnd, missed: Tasks) -> None:
        unpaid = award.reserved - (end.payment or 0)
        self.count_awaited(award.bid, -1)
        self.totals.open_awards -= 1
        self.totals.reserved -= award.reserved
        self.totals.lapsed += unpaid
        self.usage.commit(award.bid, -unpaid, award.time_ms)
        missed_worth = 0 if isinstance(end, Voided) else _missed_worth(award, missed)
        self.usage.end_award(award.bid, award.worth, missed_worth, end.time_ms)
        self._pay(end.payment, without(award.bid.tasks, missed), missed, award.time_ms)

    def count_awaited(self, bid: TakenBid, sign: int) -> None:
        self.tasks_awaited += sign * len(bid.tasks)
        self.tasks_awaited_from[bid.gateway] += sign * len(bid.tasks)
        if not self.tasks_awaited_from[bid.gateway]:
            del self.tasks_awaited_from[bid.gateway]

    def snapshot(self) -> AccountState:
        return AccountState(self.timeline, self.usage, self.bought.snapshot())

    def resume(self, state: AccountState) -> None:
        self.timeline, self.usage = state.timeline, state.usage
        self.bought.resume(state.bought)

    def _pay(self, payment: int | None, delivered: Tasks, missed: Tasks, won_ms: int) -> None:
        totals, bought = self.totals, self.bought
        bought.settle(delivered, missed, won_ms)
        totals.value, totals.tasks_covered = bought.value, bought.tasks_delivered
        if payment is not None:
            totals.spend += payment
            totals.winners += 1


def payment_for(award: Awarded, missed: Tasks) -> int | None:
    """The award less the forfeits, rounded down. None where nothing was delivered."""
    if len(missed) == len(award.bid.tasks):
        return None
    return max(0, award.reserved * FINE - _forfeited(award, missed)) // FINE


def without(tasks: Tasks, others: Tasks) -> Tasks:
    if not others:
        return tasks
    left_out = set(others)
    return tuple([task for task in tasks if task not in left_out])


def _forfeited(award: Awarded, missed: Tasks) -> int:
    if not missed:
        return 0
    forfeits = dict(zip(award.bid.tasks, award.forfeits, strict=True))
    return sum(forfeits[task] for task in missed)


def _missed_worth(award: Awarded, missed: Tasks) -> int:
    """The missed tasks' share of the award's worth, going by their forfeits."""
    if not missed:
        return 0
    if total := sum(award.forfeits):
        return award.worth * _forfeited(award, missed) // total
    return award.worth * len(missed) // len(award.bid.tasks)


def _left(allowed: int | None, used: int) -> int | None:
    """An amendment may set a budget below what is already committed."""
    return None if allowed is None else max(0, allowed - used)
