"""The one account of a campaign's money, of what that money bought, and of its limits."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

from msgspec import Struct

from streamauction.auction.bids import TakenBid, without
from streamauction.auction.events import Awarded, AwardEnd, Voided
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.totals import Totals
from streamauction.auction.usage import Usage
from streamauction.mechanisms.purchases import (
    FINE,
    BoughtOnce,
    Purchases,
    RefillingFromBid,
    RefillingFromDelivery,
    Settlement,
)
from streamauction.mechanisms.valuation import CappedSums, Sums, Tasks, Valuation


class Timeline(Struct, omit_defaults=True):
    """The field names are part of a stored snapshot."""

    opened_ms: int = 0
    first_bid_ms: int | None = None
    pauses: list[tuple[int, int]] = []
    """Those that have ended, from start to end."""
    paused_ms: int | None = None
    """Since when, while it is paused."""


class AccountState(Struct, omit_defaults=True):
    timeline: Timeline
    usage: Usage
    bought: dict[str, Any]
    former_values: dict[int, dict[int, int]] = {}


class Account:
    """A win first reserves its money, which is then paid or given back. Rules only read it."""

    def __init__(self, settings: CampaignSettings, totals: Totals, valuation: Valuation) -> None:
        self.settings = settings
        self.totals = totals
        self.timeline = Timeline()
        self.usage = Usage()
        self.tasks_awaited = 0
        """In all open awards, whose memory grows with it."""
        self.tasks_awaited_from = Counter[str]()
        self.bought = purchases_for(settings, valuation)
        self.retired: frozenset[int] = frozenset()
        """Tasks that have left the map. They no longer count as covered."""
        self._retired_but_delivered = 0
        self._former_values: dict[int, dict[int, int]] = {}
        """By an open award's number, the values then of its tasks that have changed since."""

    @property
    def edition(self) -> int:
        return self.settings.edition

    @property
    def least_payment(self) -> int:
        return self.settings.least_payment

    @property
    def min_share(self) -> float:
        return self.settings.min_share or 0.0

    @property
    def budget(self) -> int | None:
        return self.settings.budget

    @property
    def budget_left(self) -> int | None:
        return _left(self.settings.budget, self.totals.spend + self.totals.reserved)

    @property
    def budget_per_day(self) -> int | None:
        return self.settings.budget_per_day

    def left_today(self, time_ms: int) -> int | None:
        return _left(self.settings.budget_per_day, self.usage.commitments(time_ms).total)

    def caps(self, user: str | None, gateway: str, time_ms: int) -> dict[str, int]:
        """What each budget and limit that is set would still let a bid be paid."""
        today, limits = self.usage.commitments(time_ms), self.settings.limits
        caps = {"budget": self.budget_left, "budget_per_day": self.left_today(time_ms)}
        if limits:
            paid_user = 0 if user is None else today.by_user.get(user, 0)
            paid_gateway = today.by_gateway.get(gateway, 0)
            caps["paid_per_user"] = _left(limits.paid_per_user, paid_user)
            caps["paid_per_gateway"] = _left(limits.paid_per_gateway, paid_gateway)
        return {name: cap for name, cap in caps.items() if cap is not None}

    def cap(self, user: str | None, gateway: str, time_ms: int) -> int | None:
        if self.settings.limits is None and self.settings.budget_per_day is None:
            return self.budget_left
        return min(self.caps(user, gateway, time_ms).values(), default=None)

    @property
    def opens_ms(self) -> int:
        opens_ms, opened_ms = self.settings.opens_ms, self.timeline.opened_ms
        return opened_ms if opens_ms is None else max(opens_ms, opened_ms)

    @property
    def closes_ms(self) -> int | None:
        return self.settings.closes_ms

    def running_ms(self, time_ms: int) -> int:
        timeline = self.timeline
        if timeline.paused_ms is not None:
            time_ms = min(time_ms, timeline.paused_ms)
        if not timeline.pauses:
            return time_ms
        return time_ms - sum(min(end, time_ms) - at for at, end in timeline.pauses if at < time_ms)

    def elapsed(self, time_ms: int) -> float | None:
        settings, first_ms = self.settings, self.timeline.first_bid_ms
        if settings.expected_arrivals is not None or settings.closes_ms is None:
            return None
        started_ms = next(at for at in (settings.opens_ms, first_ms, time_ms) if at is not None)
        passed_ms = self.running_ms(time_ms) - self.running_ms(started_ms)
        return passed_ms / max(1, passed_ms + settings.closes_ms - time_ms)

    def worth_held(self, tasks: Tasks, time_ms: int) -> int:
        """What an award of these tasks counts for against `held_per_gateway`.

        Under edition 2, an award keeps a task from the others even if an earlier one has made it
        worth nothing. Were that free, a hoarder could hold the map by renewing its awards.
        """
        if self.edition == 1:
            return self.bought.worth(tasks, time_ms)
        return self.bought.worth_if_free(tasks, time_ms)

    def pay_on_promise(self, bid: TakenBid, payment: int, time_ms: int) -> None:
        self.bought.reserve(bid.tasks, time_ms)
        self.usage.commit(bid, payment, time_ms)
        self._pay(payment, Settlement(bid.tasks, (), time_ms, time_ms))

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
        delivered = without(award.bid.tasks, missed)
        if self.retired:
            fresh = self.retired.intersection(delivered)
            self._retired_but_delivered += len(fresh) - self._count_delivered(fresh)
        former = self._former_values.pop(award.number, {})
        self._pay(end.payment, Settlement(delivered, missed, award.time_ms, end.time_ms, former))

    def revalue(self, valuation: Valuation, open_awards: Iterable[Awarded]) -> None:
        """The map has changed. A task keeps its number, and one that is retired is worth 0."""
        if not isinstance(valuation, Sums | CappedSums):
            raise TypeError("only tasks with values of their own can be revalued")
        old, new = self.bought.values, valuation.values
        for award in open_awards:
            if changed := {task: old[task] for task in award.bid.tasks if old[task] != new[task]}:
                earlier = self._former_values.get(award.number, {})
                self._former_values[award.number] = changed | earlier
        self.bought.revalue(valuation)
        self._retired_but_delivered = self._count_delivered(self.retired)
        self.totals.tasks_covered = self.bought.tasks_delivered - self._retired_but_delivered

    def set_back(self, now_ms: int, open_awards: Iterable[Awarded]) -> None:
        """Take whatever happened later to have happened now. The awards have their old times."""
        timeline = self.timeline
        timeline.opened_ms = min(timeline.opened_ms, now_ms)
        timeline.pauses = [(min(at, now_ms), min(end, now_ms)) for at, end in timeline.pauses]
        if timeline.first_bid_ms is not None:
            timeline.first_bid_ms = min(timeline.first_bid_ms, now_ms)
        if timeline.paused_ms is not None:
            timeline.paused_ms = min(timeline.paused_ms, now_ms)
        self.usage.set_back(now_ms, [(a.bid, a.reserved, a.time_ms) for a in open_awards])
        self.bought.set_back(now_ms)

    def count_awaited(self, bid: TakenBid, sign: int) -> None:
        self.tasks_awaited += sign * len(bid.tasks)
        self.tasks_awaited_from[bid.gateway] += sign * len(bid.tasks)
        if not self.tasks_awaited_from[bid.gateway]:
            del self.tasks_awaited_from[bid.gateway]

    def snapshot(self) -> AccountState:
        return AccountState(self.timeline, self.usage, self.bought.snapshot(), self._former_values)

    def resume(self, state: AccountState) -> None:
        self.timeline, self.usage = state.timeline, state.usage
        self.bought.resume(state.bought)
        self._former_values = state.former_values
        self._retired_but_delivered = self._count_delivered(self.retired)

    def _count_delivered(self, tasks: Collection[int]) -> int:
        return sum(map(self.bought.was_delivered, tasks))

    def _pay(self, payment: int | None, settlement: Settlement) -> None:
        totals, bought = self.totals, self.bought
        bought.settle(settlement)
        totals.value = bought.value
        totals.tasks_covered = bought.tasks_delivered - self._retired_but_delivered
        if payment is not None:
            totals.spend += payment
            totals.winners += 1


def purchases_for(settings: CampaignSettings, valuation: Valuation) -> Purchases:
    if settings.refill_ms is None or not isinstance(valuation, Sums):
        return BoughtOnce(valuation)
    refilling = RefillingFromBid if settings.edition == 1 else RefillingFromDelivery
    return refilling(valuation.values, settings.refill_ms)


def payment_for(award: Awarded, missed: Tasks) -> int | None:
    """The award less the forfeits, rounded down. None where nothing was delivered."""
    if len(missed) == len(award.bid.tasks):
        return None
    return max(0, award.reserved * FINE - _forfeited(award, missed)) // FINE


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
