"""Acts for the invited people: it plans, sells and follows their trips, and says how they stand."""

import asyncio
from contextlib import suppress

from streamauction.gateway.api import Me, Notice
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import trips
from streamauction.gateway.earning.allowance import (
    Allowance,
    Hindrance,
    PersonLimits,
)
from streamauction.gateway.earning.following import Follower
from streamauction.gateway.earning.planning import Planner
from streamauction.gateway.earning.selling import RideSeller, waiting_visits
from streamauction.gateway.earning.trips import Trip
from streamauction.gateway.people import Person, earnings_of
from streamauction.gateway.rates import Limiter
from streamauction.gateway.store import Database, Store
from streamauction.messages.moments import from_ms, now_ms

_TRIPS_SHOWN = 50
_FINISH_WAIT_S = 3.0
_AWAY = "The auctioneer cannot be reached. Your readings are kept, and will be offered later."


class Agent:
    """A person has at most one plan and one ride's bid under way in a campaign."""

    def __init__(
        self,
        store: Store,
        link: AuctioneerLink,
        limiter: Limiter,
        policy: PersonLimits,
        gather_ms: int | None,
    ) -> None:
        self._store, self._link, self._policy = store, link, policy
        self._tasks = tasks = asyncio.TaskGroup()
        self._follower = follower = Follower(store, link, limiter, tasks, self._trip_ended)
        self._seller = RideSeller(store, link, limiter, policy, gather_ms, tasks, follower)
        self.plan = Planner(store, link, policy, follower).plan

    async def run(self) -> None:
        async with self._tasks:
            campaigns = {campaign.id: campaign for campaign in self._link.campaigns.values()}
            for trip in trips.find_trips(self._store.reader, "ended_ms IS NULL"):
                self._follower.follow(campaigns[trip.campaign], trip)
            await self._seller.run()

    def has_readings(self, campaign: KnownCampaign, person: int, oldest_ms: int) -> None:
        if plan := self._follower.plans.get((campaign, person)):
            plan.stirred.set()
        self._seller.has_readings(campaign, person, oldest_ms)

    def has_plan(self, campaign: KnownCampaign, person: int) -> bool:
        return (campaign, person) in self._follower.plans

    def me(self, person: Person) -> Me:
        db, now = self._store.reader, now_ms()
        campaigns = {campaign.id: campaign for campaign in self._link.campaigns.values()}
        latest = trips.find_trips(
            db, "person = ? ORDER BY made_ms DESC LIMIT ?", person.id, _TRIPS_SHOWN
        )
        views = []
        for trip in dict.fromkeys([*latest, *trips.unfinished(db, person.id)]):
            campaign = campaigns[trip.campaign]
            done = trips.cells_done(db, trip, campaign.terms.per_task)
            views.append(trips.view_of(trip, campaign.name, done))
        notices, waiting = [], {}
        for campaign in campaigns.values():
            if campaign.can_plan:
                notices += self._standing_notices(db, campaign, person.id, now)
            if campaign.can_ride:
                selling = waiting_visits(db, campaign, person.id, now)
                waiting[campaign.name] = [visit.cell for visit in selling]
        return Me(
            user=person.user,
            name=person.name,
            ask=person.ask,
            earned=earnings_of(db, person.id),
            trips=views,
            notices=notices + trips.recent_notices(db, person.id, now),
            waiting=waiting,
            now=from_ms(now),
        )

    def _standing_notices(
        self, db: Database, campaign: KnownCampaign, person: int, now: int
    ) -> list[Notice]:
        allowance = Allowance(db, self._policy, campaign, person, now)
        is_away = campaign.can_ride and now - campaign.clock.heard_ms > 15_000
        hindrances = (
            Hindrance("away", _AWAY) if is_away else None,
            allowance.hindrance_to_bidding(),
            None if self.has_plan(campaign, person) else allowance.hindrance_to_planning(),
        )
        return [
            Notice(campaign=campaign.name, code=code, message=message, readings=0)
            for code, message in filter(None, hindrances)
        ]

    async def finish(self, campaign: KnownCampaign, person: int) -> None:
        """Waits a moment for the outcome. What is left goes on by itself."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_FINISH_WAIT_S):
                if plan := self._follower.plans.get((campaign, person)):
                    plan.must_finish = True
                    plan.stirred.set()
                    await plan.ended.wait()
                await self._seller.sell_now(campaign, person)

    def _trip_ended(self, campaign: KnownCampaign, trip: Trip) -> None:
        self._seller.trip_ended(campaign, trip)
