"""A trip that a person plans: whether they may, and the answer to their bid."""

import asyncio
import json
from hashlib import sha256

from streamauction.errors import RefusedError
from streamauction.gateway.api import TripState
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import trips
from streamauction.gateway.earning.allowance import (
    Allowance,
    PersonLimits,
    price_a_cell,
)
from streamauction.gateway.earning.following import Follower
from streamauction.gateway.earning.trips import Trip
from streamauction.gateway.people import Person, person_numbered
from streamauction.gateway.store import Database, Store, UnavailableError
from streamauction.messages.arrival import Arrival
from streamauction.messages.moments import now_ms

_ANSWER_WAIT_S = 15.0
_CELLS_AT_AN_UNKNOWN_PRICE = 10


class Planner:
    def __init__(
        self, store: Store, link: AuctioneerLink, policy: PersonLimits, follower: Follower
    ) -> None:
        self._store, self._link, self._policy, self._follower = store, link, policy, follower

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
        if not (trip := self._check(self._store.reader, campaign, wish)):
            await self._check_share(campaign, person, cells)
        # A trip can be read a moment before it is followed. Its repeat queues up behind it.
        if not trip or not (trip.ended_ms or trip.id in self._follower.by_id):
            # A task of its own, so that a stored trip is followed whatever becomes of the request.
            trip = await asyncio.shield(self._begin(campaign, wish))
        if followed := self._follower.by_id.get(trip.id):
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

    async def _begin(self, campaign: KnownCampaign, wish: Trip) -> Trip:
        def begin(db: Database) -> tuple[Trip, bool]:
            person_numbered(db, wish.person)
            earlier = self._check(db, campaign, wish)
            return earlier or trips.save(db, wish), earlier is None

        trip, is_new = await self._store.write(begin)
        if is_new:
            self._follower.follow(campaign, trip)
        return trip

    def _check(self, db: Database, campaign: KnownCampaign, wish: Trip) -> Trip | None:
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
