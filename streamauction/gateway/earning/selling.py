"""Sells what people measure as they just ride. `riding` has the rule, and this applies it."""

import asyncio
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from hashlib import sha256
from itertools import count
from math import inf

from streamauction.errors import RefusedError
from streamauction.gateway.api import TripState
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import riding, trips
from streamauction.gateway.earning.allowance import (
    SHARED_LIMIT,
    Allowance,
    Hindrance,
    PersonLimits,
)
from streamauction.gateway.earning.following import Follower, Rider
from streamauction.gateway.earning.trips import Trip
from streamauction.gateway.people import person_numbered
from streamauction.gateway.rates import Limiter
from streamauction.gateway.readings import intake
from streamauction.gateway.readings.intake import QUIET_S
from streamauction.gateway.store import Database, Store, UnavailableError, fact
from streamauction.messages.moments import now_ms, to_ms
from streamauction.messages.replies import Price

_BEFORE_THE_CLOSE_S = 25.0
_CAPS = {
    "budget": "The campaign's money is spent.",
    "budget_per_day": "Today's money is spent. There is more after midnight (UTC).",
    "paid_per_user": "You have earned the most that one person may in a day.",
    "paid_per_gateway": "Your group has earned the most that it may in a day.",
}


@dataclass
class _Look:
    """When a rider's readings are next looked at, in monotonic seconds."""

    ripe_at: float
    quiet_at: float = 0.0
    latest_at: float = inf

    @property
    def due_at(self) -> float:
        return max(self.ripe_at, min(self.quiet_at, self.latest_at))


class RideSeller:
    def __init__(
        self,
        store: Store,
        link: AuctioneerLink,
        limiter: Limiter,
        policy: PersonLimits,
        gather_ms: int | None,
        tasks: asyncio.TaskGroup,
        follower: Follower,
    ) -> None:
        self._store, self._link, self._policy = store, link, policy
        self._working_for = limiter.working_for
        self._gather_ms, self._tasks, self._follower = gather_ms, tasks, follower
        self._looks: dict[Rider, _Look] = {}
        self._looking: dict[Rider, asyncio.Task[None]] = {}

    async def run(self) -> None:
        for campaign in self._link.campaigns.values():
            for person in intake.people_with_readings(self._store.reader, campaign.id):
                self._look_in(campaign, person, QUIET_S)
        while True:
            now = time.monotonic()
            for rider in [rider for rider, look in self._looks.items() if look.due_at <= now]:
                self._start_look(rider)
            await asyncio.sleep(0.1)

    def has_readings(self, campaign: KnownCampaign, person: int, oldest_ms: int) -> None:
        delay_s = self._gather_s(campaign) - max(now_ms() - oldest_ms, 0) / 1000
        if closes_at := campaign.announcement.closes_at:
            delay_s = min(delay_s, (to_ms(closes_at) - now_ms()) / 1000 - _BEFORE_THE_CLOSE_S)
        look = self._look_in(campaign, person, delay_s)
        now = time.monotonic()
        look.quiet_at = now + QUIET_S
        look.latest_at = min(look.latest_at, now + _patience_ms(campaign) / 1000)

    def trip_ended(self, campaign: KnownCampaign, trip: Trip) -> None:
        # The readings of a lapse are for sale again, and have waited long enough.
        has_lapsed = trip.state == TripState.LAPSED
        self._look_in(campaign, trip.person, QUIET_S if has_lapsed else self._gather_s(campaign))

    async def sell_now(self, campaign: KnownCampaign, person: int) -> None:
        if earlier := self._looking.get((campaign, person)):
            await asyncio.wait([earlier])
        self._look_in(campaign, person, 0)
        await asyncio.wait([self._start_look((campaign, person))])

    def _gather_s(self, campaign: KnownCampaign) -> float:
        return (self._gather_ms or riding.gather_ms(campaign.max_age_ms)) / 1000

    def _look_in(self, campaign: KnownCampaign, person: int, delay_s: float) -> _Look:
        ripe_at = time.monotonic() + delay_s
        look = self._looks.get((campaign, person))
        if look is None:
            look = self._looks[campaign, person] = _Look(ripe_at)
        look.ripe_at = min(look.ripe_at, ripe_at)
        return look

    def _start_look(self, rider: Rider) -> asyncio.Task[None]:
        if rider not in self._looking:
            del self._looks[rider]
            self._looking[rider] = self._tasks.create_task(self._look(*rider))
            self._looking[rider].add_done_callback(lambda _: self._looking.pop(rider))
        return self._looking[rider]

    async def _look(self, campaign: KnownCampaign, person: int) -> None:
        again_s = self._gather_s(campaign)
        try:
            if campaign.can_ride and campaign.clock.is_away(now_ms()):
                raise UnavailableError("the auctioneer is away")
            tidy = partial(_tidy, campaign=campaign, person=person)
            selling = await self._store.write(self._working_for(person)(tidy))
            if not selling:
                return
            user = person_numbered(self._store.reader, person).user
            price = await self._link.quote(campaign, selling, user)
            job = partial(self._begin_ride, campaign=campaign, number=person, price=price)
            if trip := await self._store.write(self._working_for(person)(job)):
                followed = self._follower.follow(campaign, trip)
                await followed.ended.wait()
                # More may be for sale, or these may be again.
                is_refused = followed.trip.state == TripState.REFUSED
                if len(selling) > len(trip.cell_list) and not is_refused:
                    again_s = min(again_s, QUIET_S)
        except UnavailableError:
            again_s = QUIET_S
        except RefusedError as refusal:
            words = f"Nothing is bought just now: {refusal.message}."
            hindrance = Hindrance("refused", words)
            with suppress(RefusedError):
                await self._store.write(
                    partial(_wait, campaign=campaign, person=person, why=hindrance)
                )
        self._look_in(campaign, person, again_s)

    def _begin_ride(
        self, db: Database, campaign: KnownCampaign, number: int, price: Price
    ) -> Trip | None:
        now, person = now_ms(), person_numbered(db, number)
        allowance = Allowance(db, self._policy, campaign, number, now)
        if allowance.hindrance_to_bidding() or trips.under_way(db, campaign.id, number, "ride"):
            return None
        if campaign.limits.awards_per_user == 1 and trips.under_way(
            db, campaign.id, number, "plan"
        ):
            return None
        least = campaign.announcement.min_payment or Decimal(0)
        caps = [allowance.money(), price.payment if price.capped_by else None]
        payment_max = min((cap for cap in caps if cap is not None), default=None)
        stretch = riding.stretch_of(
            waiting_visits(db, campaign, number, now),
            price.tasks,
            ask=person.ask,
            min_payment=least,
            cells_max=campaign.cells_per_trip(self._policy.cells_per_trip),
            payment_max=payment_max,
        )
        if price.capped_by and price.payment < max(least, person.ask):
            why = Hindrance("capped", _CAPS.get(price.capped_by, SHARED_LIMIT.message))
        elif stretch is riding.Wait.UNDER_ASK:
            words = "pay less than you ask" if person.ask else "were measured a moment ago"
            why = Hindrance(stretch, f"The cells that you passed {words}.")
        elif stretch is riding.Wait.MIN_PAYMENT:
            amount = f"{least:f} {price.currency}"
            why = Hindrance(stretch, f"Ride on: your cells do not yet add up to {amount}.")
        else:
            ride = Trip(
                id=None,
                person=number,
                campaign=campaign.id,
                kind="ride",
                user=self._link.bidder(campaign, person.user),
                offer=_offer_for(db, campaign, number, stretch),
                bid=f"{stretch.bid:f}",
                cells=json.dumps([visit.cell for visit in stretch.visits]),
                digest=None,
                currency=price.currency,
                made_ms=now,
            )
            ride = trips.save(db, ride)
            trips.mark_offered(db, campaign.id, number, stretch.visits, ride.id)
            trips.end_waits(db, campaign.id, number)
            return ride
        _wait(db, campaign, number, why)
        return None


def waiting_visits(
    db: Database, campaign: KnownCampaign, person: int, now: int
) -> list[riding.Visit]:
    visits, _ = trips.visits(db, campaign.id, person, _since_ms(campaign, now))
    return _for_sale(db, campaign, person, visits)


def _offer_for(db: Database, campaign: KnownCampaign, person: int, stretch: riding.Stretch) -> str:
    """It follows from the first visit, so a store from a backup cannot sell a stretch again."""
    first = stretch.visits[0]
    start = f"{fact(db, 'salt').hex()} {first.cell} {first.first_ms}"
    offers = (f"ride-{sha256(f'{start} {n}'.encode()).hexdigest()[:16]}" for n in count())
    return next(each for each in offers if not trips.with_offer(db, campaign.id, person, each))


def _patience_ms(campaign: KnownCampaign) -> int:
    """How long a look is put off while readings keep coming."""
    return min(campaign.max_age_ms // 10, 20_000)


def _since_ms(campaign: KnownCampaign, now: int) -> int:
    """A reading that came just in time must not grow too old while it waits for its look."""
    return campaign.time_at_age(campaign.max_age_ms + _patience_ms(campaign) + 1000, now)


def _for_sale(
    db: Database, campaign: KnownCampaign, person: int, visits: list[riding.Visit]
) -> list[riding.Visit]:
    plan = trips.under_way(db, campaign.id, person, "plan")
    planned, members = set(plan.cell_list if plan else ()), campaign.cells.members
    unplanned = (visit for visit in visits if visit.cell in members and visit.cell not in planned)
    return riding.for_sale(unplanned, campaign.terms.per_task)


def _tidy(db: Database, campaign: KnownCampaign, person: int) -> list[str]:
    """Gives the cells for sale. It marks the rest of each offered visit, whose start may go."""
    visits, have_grown = trips.visits(db, campaign.id, person, _since_ms(campaign, now_ms()))
    if campaign.can_ride:
        if have_grown:
            trips.mark_offered(db, campaign.id, person, (each for each in visits if each.offered))
        return [visit.cell for visit in _for_sale(db, campaign, person, visits)][:5000]
    is_idle = campaign.can_plan and not trips.under_way(db, campaign.id, person, "plan")
    if is_idle and visits and not any(visit.offered for visit in visits):
        words = "In this campaign, readings earn only during a trip that you have planned and won."
        _wait(db, campaign, person, Hindrance("no_trip", words))
    return []


def _wait(db: Database, campaign: KnownCampaign, person: int, why: Hindrance) -> None:
    person_numbered(db, person)
    trips.end_waits(db, campaign.id, person)
    trips.note(db, campaign.id, person, why.code, why.message, 0, now_ms())
