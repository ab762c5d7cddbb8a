"""Sees each stored trip through to its decision: the bid, its readings, and the delivery."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import structlog

from streamauction.errors import RefusedError
from streamauction.gateway.api import TripState
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import trips
from streamauction.gateway.earning.trips import Trip
from streamauction.gateway.rates import Limiter
from streamauction.gateway.readings.intake import QUIET_S
from streamauction.gateway.store import Database, Store
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.durations import duration_ms
from streamauction.messages.moments import now_ms, to_ms
from streamauction.messages.replies import Award, Decision

Rider = tuple[KnownCampaign, int]
"""A person, by number, in one campaign."""

_ASK_AFTER_AWARD_S = 60.0

log = structlog.get_logger()


@dataclass
class Followed:
    """A trip that has a task."""

    trip: Trip
    must_finish: bool = False
    stirred: asyncio.Event = field(default_factory=asyncio.Event)
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Follower:
    def __init__(
        self,
        store: Store,
        link: AuctioneerLink,
        limiter: Limiter,
        tasks: asyncio.TaskGroup,
        on_end: Callable[[KnownCampaign, Trip], None],
    ) -> None:
        self.by_id: dict[int | None, Followed] = {}
        self.plans: dict[Rider, Followed] = {}
        self._store, self._link, self._tasks, self._on_end = store, link, tasks, on_end
        self._working_for = limiter.working_for

    def follow(self, campaign: KnownCampaign, trip: Trip) -> Followed:
        followed = self.by_id[trip.id] = Followed(trip)
        if trip.kind == "plan":
            self.plans[campaign, trip.person] = followed
        self._tasks.create_task(self._see_through(campaign, followed))
        return followed

    async def _see_through(self, campaign: KnownCampaign, followed: Followed) -> None:
        while (trip := followed.trip).ended_ms is None:
            if trip.answer:
                followed.answered.set()
            try:
                if trip.state == TripState.BIDDING:
                    followed.trip = await self._bid(campaign, trip)
                elif trip.state == TripState.OPEN:
                    followed.trip = await self._await_readings(campaign, followed)
                else:
                    followed.trip = await self._deliver(campaign, trip)
            except RefusedError as refusal:
                if other := self._link.other_name(campaign, trip.user, refusal):
                    job = partial(trips.save, trip=trip, user=other)
                else:
                    job = partial(trips.take_refusal, trip=trip, refusal=refusal, now_ms=now_ms())
                followed.trip = await self._store.insist(job)
            self._link.forget_prices(campaign)
        log.debug("trip ended", campaign=campaign.name, user=trip.user, state=trip.state)
        followed.answered.set()
        followed.ended.set()
        del self.by_id[trip.id]
        if self.plans.get((campaign, trip.person)) is followed:
            del self.plans[campaign, trip.person]
        self._on_end(campaign, trip)

    async def _bid(self, campaign: KnownCampaign, trip: Trip) -> Trip:
        arrival = _arrival(campaign, trip)
        answer = await self._link.insist(lambda client: client.bid(arrival))
        if isinstance(answer, Decision):
            return await self._settle(trip, answer)
        # After a crash the award is older than its news. Many phones tell only whole seconds.
        within = campaign.announcement.deliver_within
        awarded_ms = to_ms(answer.deliver_by - within) if within else trip.made_ms
        awarded_ms = max(trip.made_ms, min(awarded_ms, now_ms())) // 1000 * 1000

        def take(db: Database, award: Award = answer) -> Trip:
            won = trips.take_award(db, trip, award, awarded_ms)
            if trip.kind == "ride":
                return trips.fix_delivery(db, won, campaign.terms.per_task)
            return won

        return await self._store.insist(take)

    async def _await_readings(self, campaign: KnownCampaign, followed: Followed) -> Trip:
        trip, asked_at = followed.trip, time.monotonic()
        per_task = campaign.terms.per_task
        last_ms = (trip.deliver_by_ms or 0) - _margin_ms(campaign)
        was_complete = False
        while not followed.must_finish and (left_s := (last_ms - now_ms()) / 1000) > 0:
            followed.stirred.clear()
            per_task = campaign.terms.per_task
            with self._working_for(trip.person):
                done = trips.cells_done(self._store.reader, trip, per_task)
            is_complete = len(done) == len(trip.cell_list)
            if is_complete and was_complete:
                break
            if was_complete := is_complete:
                await asyncio.sleep(min(QUIET_S, left_s))
                continue
            if time.monotonic() > asked_at + _ASK_AFTER_AWARD_S and left_s > _ASK_AFTER_AWARD_S:
                asked_at = time.monotonic()
                if decision := await self._decision_so_far(campaign, trip):
                    return await self._settle(trip, decision)
                continue
            await asyncio.sleep(min(0.2, left_s))  # Batches that come together share one count.
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    followed.stirred.wait(), min(left_s - 0.2, _ASK_AFTER_AWARD_S)
                )
        return await self._store.insist(partial(trips.fix_delivery, trip=trip, per_task=per_task))

    async def _decision_so_far(self, campaign: KnownCampaign, trip: Trip) -> Decision | None:
        """A person should not ride on for an award that the operator has voided."""
        arrival = _arrival(campaign, trip)
        with suppress(RefusedError):
            answer = await self._link.ask(lambda client: client.bid(arrival))
            return answer if isinstance(answer, Decision) else None
        return None

    async def _deliver(self, campaign: KnownCampaign, trip: Trip) -> Trip:
        delivery = Delivery(
            campaign=campaign.name, user=trip.user, offer=trip.offer, tasks=trip.delivered_list
        )
        try:
            return await self._settle(trip, await self._link.insist(lambda c: c.deliver(delivery)))
        except RefusedError as refusal:
            if refusal.code != "unknown_bid":
                raise
        # A journal from a backup has forgotten the award, but the person has done the work.
        answer = await self._link.insist(lambda client: client.bid(_arrival(campaign, trip)))
        if not isinstance(answer, Decision):
            answer = await self._link.insist(lambda client: client.deliver(delivery))
        return await self._settle(trip, answer)

    async def _settle(self, trip: Trip, decision: Decision) -> Trip:
        job = partial(trips.take_decision, trip=trip, decision=decision, now_ms=now_ms())
        return await self._store.insist(job)


def _arrival(campaign: KnownCampaign, trip: Trip) -> Arrival:
    return Arrival(
        campaign=campaign.name, user=trip.user, offer=trip.offer, bid=trip.bid, tasks=trip.cell_list
    )


def _margin_ms(campaign: KnownCampaign) -> int:
    """A delivery must reach the broker five seconds before its deadline."""
    within = campaign.announcement.deliver_within
    within_ms = duration_ms(within) if within else 0
    return min(max(within_ms // 20, 6000), 30_000, within_ms // 2)
