"""What one person may bid for, so that nobody holds the map or uses up what all must share."""

from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from math import ceil
from typing import NamedTuple

from streamauction.gateway.api import TripState
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import riding, trips
from streamauction.gateway.store import Database
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import to_ms

_SHARES = 4
# The auctioneer keeps a cell's worth secret. The mechanisms pay about half of it, or more.
_WORTH_PER_PRICE = 2


@dataclass(frozen=True)
class PersonLimits:
    cells_per_trip: int = riding.CELLS_PER_TRIP
    bids_a_day: int = riding.BIDS_A_DAY
    lapse_wait_ms: int = 900_000


class Hindrance(NamedTuple):
    code: str
    message: str


SHARED_LIMIT = Hindrance(
    "shared_limit", "You have used your share of a limit that everybody here shares. Try tomorrow."
)


class Allowance:
    """One person's, in one campaign, at one moment."""

    def __init__(
        self, db: Database, policy: PersonLimits, campaign: KnownCampaign, person: int, now_ms: int
    ) -> None:
        self._db, self._policy, self._campaign = db, policy, campaign
        self._person, self._now_ms = person, now_ms
        self._midnight_ms = now_ms // DAY_MS * DAY_MS

    def hindrance_to_bidding(self) -> Hindrance | None:
        announcement, limits = self._campaign.announcement, self._campaign.limits
        if not announcement.open:
            return Hindrance("not_open", "The campaign has closed.")
        if announcement.opens_at and to_ms(announcement.opens_at) > self._now_ms:
            return Hindrance("not_open", "The campaign has not begun yet.")
        if announcement.paused:
            return Hindrance("paused", "The organiser has paused the campaign.")
        (bids,) = self._db.execute(
            "SELECT count(*) FROM trips INDEXED BY trips_in_order "
            "WHERE person = ? AND made_ms >= ? AND campaign = ?",
            (self._person, self._midnight_ms, self._campaign.id),
        ).fetchone()
        if bids >= self._policy.bids_a_day:
            return Hindrance("daily_bids", f"You have made today's {bids} bids. Try tomorrow.")
        shared_bids = limits.bids_per_gateway
        if shared_bids is not None and bids >= max(1, shared_bids // self._shares):
            return SHARED_LIMIT
        money = self.money()
        return SHARED_LIMIT if money is not None and money <= 0 else None

    def hindrance_to_planning(self) -> Hindrance | None:
        db, campaign = self._db, self._campaign
        if trips.under_way(db, campaign.id, self._person, "plan"):
            return Hindrance("open_trip", "You have a trip under way. Finish that one first.")
        if not campaign.announcement.offers:
            earlier = trips.with_offer(db, campaign.id, self._person, None)
            if earlier and earlier.state != TripState.REFUSED:
                return Hindrance("has_bid", "This campaign takes one bid each, and you made yours.")
        (lapsed_ms,) = db.execute(
            "SELECT max(ended_ms) FROM (SELECT * FROM trips INDEXED BY trips_in_order "
            "WHERE person = ? ORDER BY made_ms DESC LIMIT 1000) WHERE campaign = ? "
            "AND kind = 'plan' AND cause = 'not_delivered' AND delivered = '[]'",
            (self._person, campaign.id),
        ).fetchone()
        wait_ms = self._policy.lapse_wait_ms
        if lapsed_ms and 0 < (left_ms := lapsed_ms + wait_ms - self._now_ms) <= wait_ms:
            minutes = ceil(left_ms / 60_000)
            words = f"Your last trip ended with nothing measured. Plan another in {minutes} min."
            return Hindrance("after_lapse", words)
        return None

    def money(self) -> Decimal | None:
        """What is left of the person's share of the gateway's limits on money, if it has any."""
        limits = self._campaign.limits
        if limits.paid_per_gateway is None and limits.held_per_gateway is None:
            return None
        won = held = Decimal(0)
        for trip in self._awards_of_a_day:
            award, paid = Decimal(trip.award or 0), Decimal(trip.payment or 0)
            held += award - paid
            if trip.made_ms >= self._midnight_ms:
                won += paid if trip.ended_ms else award
        left, shares = [], self._shares
        if limits.paid_per_gateway is not None:
            left.append(limits.paid_per_gateway / shares - won)
        if limits.held_per_gateway is not None:
            left.append(limits.held_per_gateway / shares / _WORTH_PER_PRICE - held)
        return min(left)

    def cells_missed(self) -> int:
        """Those that still count against `held_per_gateway`.

        A price may be any small part of a cell's worth, so only their number is a sure bound.
        """
        if self._campaign.limits.held_per_gateway is None:
            return 0
        return sum(
            len(trip.cell_list) - len(trip.delivered_list)
            for trip in self._awards_of_a_day
            if trip.kind == "plan"
        )

    @cached_property
    def _awards_of_a_day(self) -> list[trips.Trip]:
        return trips.find_trips(
            self._db,
            "person = ? AND campaign = ? AND award IS NOT NULL AND coalesce(ended_ms >= ?, 1)",
            *(self._person, self._campaign.id, self._now_ms - DAY_MS),
        )

    @cached_property
    def _shares(self) -> int:
        count: int
        (count,) = self._db.execute(
            "SELECT count(*) FROM (SELECT 1 FROM people WHERE token_hash IS NOT NULL "
            "UNION ALL SELECT 1 FROM keys WHERE token_hash IS NOT NULL LIMIT ?)",
            (_SHARES,),
        ).fetchone()
        return max(count, 2)  # Somebody may be invited later.


def price_a_cell(db: Database, campaign: int) -> Decimal | None:
    """Where prices are secret, the most that the latest awards paid for a cell."""
    latest = trips.find_trips(
        db, "campaign = ? AND award + 0 > 0 ORDER BY id DESC LIMIT 20", campaign
    )
    return max((Decimal(t.award or 0) / max(len(t.cell_list), 1) for t in latest), default=None)
