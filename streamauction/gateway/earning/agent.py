"""Bids and delivers for people: planned trips and rides, each seen through to its decision."""

import asyncio
import json
import time
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from hashlib import sha256
from itertools import count
from math import inf

import structlog

from streamauction.errors import RefusedError
from streamauction.gateway.api import Me, Notice, TripState
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import riding, trips
from streamauction.gateway.earning.allowance import (
    SHARED_LIMIT,
    Allowance,
    Hindrance,
    PersonLimits,
    price_a_cell,
)
from streamauction.gateway.earning.trips import Trip
from streamauction.gateway.people import Person, earnings_of, person_numbered
from streamauction.gateway.rates import Limiter
from streamauction.gateway.readings import intake
from streamauction.gateway.store import Database, Store, UnavailableError, fact
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.durations import duration_ms
from streamauction.messages.moments import from_ms, now_ms, to_ms
from streamauction.messages.replies import Award, Decision, Price

_Rider = tuple[KnownCampaign, int]

_TRIPS_SHOWN = 50
_ANSWER_WAIT_S = 15.0
_FINISH_WAIT_S = 3.0
# A phone that catches up sends batch after batch, and the checks should see them together.
_QUIET_S = 2.0
_ASK_AFTER_AWARD_S = 60.0
_BEFORE_THE_CLOSE_S = 25.0
_SWEEP_EVERY_S = 60.0
_CELLS_AT_AN_UNKNOWN_PRICE = 10
_CAPS = {
    "budget": "The campaign's money is spent.",
    "budget_per_day": "Today's money is spent. There is more after midnight (UTC).",
    "paid_per_user": "You have earned the most that one person may in a day.",
    "paid_per_gateway": "Your group has earned the most that it may in a day.",
}
_AWAY = "The auctioneer cannot be reached. Your readings are kept, and will be offered later."

log = structlog.get_logger()


@dataclass
class _Look:
    """When a rider's readings are next looked at, in monotonic seconds."""

    ripe_at: float
    quiet_at: float = 0.0
    latest_at: float = inf

    @property
    def due_at(self) -> float:
        return max(self.ripe_at, min(self.quiet_at, self.latest_at))


@dataclass
class _Followed:
    """A trip that has a task."""

    trip: Trip
    must_finish: bool = False
    stirred: asyncio.Event = field(default_factory=asyncio.Event)
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Earning:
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
        self._working_for = limiter.working_for
        self._gather_ms = gather_ms
        self._tasks = asyncio.TaskGroup()
        self._looks: dict[_Rider, _Look] = {}
        self._looking: dict[_Rider, asyncio.Task[None]] = {}
        self._followed: dict[int | None, _Followed] = {}
        self._plans: dict[_Rider, _Followed] = {}

    async def run(self) -> None:
        db = self._store.reader
        async with self._tasks:
            campaigns = {campaign.id: campaign for campaign in self._link.campaigns.values()}
            for trip in trips.find_trips(db, "ended_ms IS NULL"):
                self._follow(campaigns[trip.campaign], trip)
            for campaign in campaigns.values():
                for person in intake.people_with_readings(db, campaign.id):
                    self._look_in(campaign, person, _QUIET_S)
            self._tasks.create_task(self._keep_sweeping())
            while True:
                now = time.monotonic()
                for rider in [rider for rider, look in self._looks.items() if look.due_at <= now]:
                    self._start_look(rider)
                await asyncio.sleep(0.1)

    def has_readings(self, campaign: KnownCampaign, person: int, oldest_ms: int) -> None:
        if plan := self._plans.get((campaign, person)):
            plan.stirred.set()
        delay_s = self._gather_s(campaign) - max(now_ms() - oldest_ms, 0) / 1000
        if closes_at := campaign.announcement.closes_at:
            delay_s = min(delay_s, (to_ms(closes_at) - now_ms()) / 1000 - _BEFORE_THE_CLOSE_S)
        look = self._look_in(campaign, person, delay_s)
        now = time.monotonic()
        look.quiet_at = now + _QUIET_S
        look.latest_at = min(look.latest_at, now + _patience_ms(campaign) / 1000)

    def has_plan(self, campaign: KnownCampaign, person: int) -> bool:
        return (campaign, person) in self._plans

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
                visits, _ = trips.visits(db, campaign.id, person.id, _since_ms(campaign, now))
                selling = _for_sale(db, campaign, person.id, visits)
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
        rider = campaign, person
        with suppress(TimeoutError):
            async with asyncio.timeout(_FINISH_WAIT_S):
                if plan := self._plans.get(rider):
                    plan.must_finish = True
                    plan.stirred.set()
                    await plan.ended.wait()
                if earlier := self._looking.get(rider):
                    await asyncio.wait([earlier])
                self._look_in(campaign, person, 0)
                await asyncio.wait([self._start_look(rider)])

    # Planning a trip

    async def plan(
        self, campaign: KnownCampaign, person: Person, bid: Arrival, named: list[str]
    ) -> bytes:
        """The award or the decision. A repeat gets the same one, as on the broker."""
        offer = bid.offer if campaign.announcement.offers else None
        digest = sha256(json.dumps([f"{bid.bid.normalize():f}", sorted(set(named))]).encode())
        cells = [cell for cell in dict.fromkeys(named) if cell in campaign.cells.members]
        wish = Trip(
            id=None,
            person=person.id,
            campaign=campaign.id,
            kind="plan",
            user=self._link.bidder(campaign, person.user),
            offer=offer,
            bid=f"{bid.bid:f}",
            cells=json.dumps(cells),
            digest=digest.digest(),
            currency=campaign.announcement.currency,
            made_ms=now_ms(),
        )
        if not (trip := self._check_plan(self._store.reader, campaign, wish)):
            await self._check_share(campaign, person, cells)
        # A trip can be read a moment before it is followed. Its repeat queues up behind it.
        if not trip or not (trip.ended_ms or trip.id in self._followed):
            # A task of its own, so that a stored trip is followed whatever becomes of the request.
            trip = await asyncio.shield(self._begin_plan(campaign, wish))
        if followed := self._followed.get(trip.id):
            try:
                await asyncio.wait_for(followed.answered.wait(), _ANSWER_WAIT_S)
            except TimeoutError:
                raise UnavailableError("the bid is stored, but has no answer yet") from None
            trip = followed.trip
        if trip.state == TripState.REFUSED and not trip.award:
            raise trip.refusal(campaign.name)
        if trip.answer is None:
            raise UnavailableError("the bid is stored, but has no answer yet")
        return trip.answer

    async def _begin_plan(self, campaign: KnownCampaign, wish: Trip) -> Trip:
        def begin(db: Database) -> tuple[Trip, bool]:
            person_numbered(db, wish.person)
            earlier = self._check_plan(db, campaign, wish)
            return earlier or trips.save(db, wish), earlier is None

        trip, is_new = await self._store.write(begin)
        if is_new:
            self._follow(campaign, trip)
        return trip

    def _check_plan(self, db: Database, campaign: KnownCampaign, wish: Trip) -> Trip | None:
        """The trip that this one repeats, if any. It raises if the person may not plan this one."""
        earlier = trips.with_offer(db, campaign.id, wish.person, wish.offer)
        if earlier and (earlier.state != TripState.REFUSED or earlier.award):
            if earlier.digest == wish.digest:
                return earlier
            again = "; a new bid needs a new offer" if campaign.announcement.offers else ""
            raise RefusedError("already_bid", f"this user has made a different bid{again}")
        allowance = Allowance(db, self._policy, campaign, wish.person, wish.made_ms)
        if hindrance := allowance.hindrance_to_bidding() or allowance.hindrance_to_planning():
            code = hindrance.code if hindrance.code in ("not_open", "paused") else "over_limit"
            raise RefusedError(code, hindrance.message)
        cells, cells_max = len(wish.cell_list), campaign.cells_per_trip(self._policy.cells_per_trip)
        if not cells:
            raise RefusedError("no_tasks", "the bid names none of the campaign's tasks")
        if cells > cells_max:
            raise RefusedError(
                "too_large", f"the trip has {cells:,} cells; the limit is {cells_max:,}"
            )
        if cells + (missed := allowance.cells_missed()) > cells_max:
            raise RefusedError(
                "over_limit",
                f"You left {missed:,} of your planned cells unmeasured. For a day they count "
                f"towards the {cells_max:,} that a trip may have.",
            )
        return None

    async def _check_share(self, campaign: KnownCampaign, person: Person, cells: list[str]) -> None:
        """It comes before the bid, as an award that is given up still counts against the limit."""
        db = self._store.reader
        money = Allowance(db, self._policy, campaign, person.id, now_ms()).money()
        if money is None or len(cells) == 1:
            return
        if campaign.announcement.quotes:
            price = await self._link.quote(campaign, cells, person.user)
            is_over = sum(price.tasks.values()) > money
        elif (each := price_a_cell(db, campaign.id)) is not None:
            is_over = each * len(cells) > money
        else:
            is_over = len(cells) > _CELLS_AT_AN_UNKNOWN_PRICE
        if is_over:
            raise RefusedError(
                "over_limit",
                "This trip would take more than your share of a limit that everybody here shares. "
                "Pick fewer cells.",
            )

    # Just riding

    def _gather_s(self, campaign: KnownCampaign) -> float:
        return (self._gather_ms or riding.gather_ms(campaign.max_age_ms)) / 1000

    def _look_in(self, campaign: KnownCampaign, person: int, delay_s: float) -> _Look:
        ripe_at = time.monotonic() + delay_s
        look = self._looks.get((campaign, person))
        if look is None:
            look = self._looks[campaign, person] = _Look(ripe_at)
        look.ripe_at = min(look.ripe_at, ripe_at)
        return look

    def _start_look(self, rider: _Rider) -> asyncio.Task[None]:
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
                followed = self._follow(campaign, trip)
                await followed.ended.wait()
                # More may be for sale, or these may be again.
                is_refused = followed.trip.state == TripState.REFUSED
                if len(selling) > len(trip.cell_list) and not is_refused:
                    again_s = min(again_s, _QUIET_S)
        except UnavailableError:
            again_s = _QUIET_S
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
        visits, _ = trips.visits(db, campaign.id, number, _since_ms(campaign, now))
        stretch = riding.stretch_of(
            _for_sale(db, campaign, number, visits),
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

    # Seeing a trip through

    def _follow(self, campaign: KnownCampaign, trip: Trip) -> _Followed:
        followed = self._followed[trip.id] = _Followed(trip)
        if trip.kind == "plan":
            self._plans[campaign, trip.person] = followed
        self._tasks.create_task(self._see_through(campaign, followed))
        return followed

    async def _see_through(self, campaign: KnownCampaign, followed: _Followed) -> None:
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
        del self._followed[trip.id]
        if self._plans.get((campaign, trip.person)) is followed:
            del self._plans[campaign, trip.person]
        # The readings of a lapse are for sale again, and have waited long enough.
        has_lapsed = trip.state == TripState.LAPSED
        self._look_in(campaign, trip.person, _QUIET_S if has_lapsed else self._gather_s(campaign))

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

    async def _await_readings(self, campaign: KnownCampaign, followed: _Followed) -> Trip:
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
                await asyncio.sleep(min(_QUIET_S, left_s))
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
        return await self._settle(trip, await self._link.insist(lambda c: c.deliver(delivery)))

    async def _settle(self, trip: Trip, decision: Decision) -> Trip:
        job = partial(trips.take_decision, trip=trip, decision=decision, now_ms=now_ms())
        return await self._store.insist(job)

    async def _keep_sweeping(self) -> None:
        while True:
            for campaign in list(self._link.campaigns.values()):
                for person in list(intake.people_with_readings(self._store.reader, campaign.id)):
                    job = partial(intake.sweep, campaign=campaign, person=person, now_ms=now_ms())
                    await self._store.insist(job)
            self._store.must_empty_log = True
            await self._store.insist(partial(intake.sweep_notices, now_ms=now_ms()))
            await asyncio.sleep(_SWEEP_EVERY_S)


def _arrival(campaign: KnownCampaign, trip: Trip) -> Arrival:
    return Arrival(
        campaign=campaign.name, user=trip.user, offer=trip.offer, bid=trip.bid, tasks=trip.cell_list
    )


def _offer_for(db: Database, campaign: KnownCampaign, person: int, stretch: riding.Stretch) -> str:
    """It follows from the first visit, so a store from a backup cannot sell a stretch again."""
    first = stretch.visits[0]
    start = f"{fact(db, 'salt').hex()} {first.cell} {first.first_ms}"
    offers = (f"ride-{sha256(f'{start} {n}'.encode()).hexdigest()[:16]}" for n in count())
    return next(each for each in offers if not trips.with_offer(db, campaign.id, person, each))


def _margin_ms(campaign: KnownCampaign) -> int:
    """A delivery must reach the broker five seconds before its deadline."""
    within = campaign.announcement.deliver_within
    within_ms = duration_ms(within) if within else 0
    return min(max(within_ms // 20, 6000), 30_000, within_ms // 2)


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
