"""What each route takes, does and gives. The server and the OpenAPI document both read `ROUTES`."""

from asyncio import Lock
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Decimal
from functools import partial
from math import isfinite, nan
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from pydantic import ValidationError
from pydantic_core import to_json

from streamauction.auction.market import task_names_of
from streamauction.errors import RefusedError
from streamauction.gateway import api, people
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.campaigns import Box, KnownCampaign, cells_as_geojson
from streamauction.gateway.earning.agent import Agent
from streamauction.gateway.earning.allowance import PersonLimits
from streamauction.gateway.people import Caller, Key, Person
from streamauction.gateway.rates import Limiter, Rate, TooManyError
from streamauction.gateway.readings import intake, trackers
from streamauction.gateway.readings.checks import Reading
from streamauction.gateway.store import Database, Store
from streamauction.messages.arrival import Delivery, Quote
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.moments import now_ms, to_ms
from streamauction.messages.names import NAME_RULE, UNREADABLE
from streamauction.messages.parsing import parse
from streamauction.messages.replies import Award, Decision, Price, Receipt

CELLS_IN_VIEW_MAX = 5000
STATUSES = {
    "malformed": 400,
    "unauthorized": 401,
    "not_allowed": 403,
    **dict.fromkeys(("not_found", "unknown_campaign", "unknown_bid"), 404),
    **dict.fromkeys(("already_bid", "not_open", "paused"), 409),
    "expired": 410,
    "too_large": 413,
    "no_tasks": 422,
    **dict.fromkeys(("over_limit", "too_many_requests"), 429),
    "busy": 503,
}

ANYBODY = Rate("requests without a token", 2000, 100, at_once=1000)
_PROBES = Rate("probes", 2000, 100)
_VIEWS = Rate("requests", 1000, 20)
_PERSONS_BIDS = Rate("bids and quotes", 200, 2, at_once=16)
_BACKEND = Rate("requests", 20_000, 2000, at_once=250)
_BATCHES = Rate("batches", 2000, 20)
_POINTS = Rate("tracker requests", 10_000, 50)
_READINGS = Rate("readings", 300_000, 200)
_CELLS = Rate("cells", 500_000, 10_000)
_NEW_LISTS = Rate("new lists of campaigns", 5, 0.2)

_SMALL_BYTES_MAX = 4096
_SMALL_BATCH_MAX = 100
_SOUND_KEPT = 100
_SOUNDING_PEOPLE_MAX = 2000
_ASK_STEP = Decimal("1e-9")

_Message = TypeVar("_Message", api.Bid, Delivery, Quote)


class Call(NamedTuple):
    caller: Caller | None
    parameters: Mapping[str, str]
    """From the path and the query."""
    body: bytes

    @property
    def person(self) -> Person:
        assert isinstance(self.caller, Person)
        return self.caller


@dataclass
class Handlers:
    """Each gives its reply as JSON. Its docstring is the route's description."""

    store: Store
    link: AuctioneerLink
    agent: Agent
    limiter: Limiter
    policy: PersonLimits
    page: api.PageSettings
    _sound: OrderedDict[int, intake.Levels] = field(default_factory=OrderedDict)
    _turns: WeakValueDictionary[int, Lock] = field(default_factory=WeakValueDictionary)
    _relisting: Limiter = field(default_factory=lambda: Limiter(1))

    async def get_ready(self, _: Call) -> bytes:
        """200 while readings can be stored, also while the broker is away."""
        await self.store.check()
        return to_json(api.Ready())

    async def get_settings(self, _: Call) -> bytes:
        """The operator's settings for the phone page."""
        return to_json(self.page)

    async def list_campaigns(self, call: Call) -> bytes:
        """The open campaigns, by name."""
        await self.link.refresh()
        campaigns = sorted(await self.link.known(), key=lambda campaign: campaign.name)
        cells, is_key = self.policy.cells_per_trip, isinstance(call.caller, Key)
        return to_json([each.view(cells, is_key) for each in campaigns if each.announcement.open])

    async def list_cells(self, call: Call) -> bytes:
        """The cells in view, with their prices where those are public."""
        campaign = await self.link.find(call.parameters["campaign"])
        box = _box(call.parameters["bbox"]) if call.parameters.get("bbox") else campaign.cells.box
        announcement = campaign.announcement
        if announcement.open and announcement.resolution is None:
            raise RefusedError("not_allowed", "the campaign's tasks are not cells on a map")
        cells, is_cut = campaign.cells.within(box, CELLS_IN_VIEW_MAX) if box else ([], False)
        self.limiter.spend(_CELLS, identity_of(call.caller), len(cells))
        prices = await self.link.prices(campaign, cells) if announcement.quotes else None
        unpriced = "unavailable" if announcement.quotes else "secret"
        return cells_as_geojson(
            {cell: prices.get(cell) if prices else None for cell in cells},
            currency=announcement.currency,
            prices=unpriced if prices is None else "public",
            truncated=is_cut,
        )

    async def bid(self, call: Call) -> bytes:
        """Bids, or plans a person's trip. A repeat gets the same award, or else its decision."""
        bid = _message(api.Bid, call)
        if isinstance(key := call.caller, Key):
            if not bid.user:
                raise RefusedError("malformed", "user: is missing", bid.campaign)
            if not people.is_claimed(self.store.reader, key, bid.user):
                await self.store.write(partial(people.claim, key=key, user=bid.user))
            return (await self.link.ask(lambda client: client.place(bid))).encode()
        campaign = await self._campaign_for(call.person, bid)
        announcement = campaign.announcement
        if announcement.offers and bid.offer == UNREADABLE:
            raise RefusedError("malformed", f"offer: {NAME_RULE}")
        if bid.currency is not None and bid.currency.upper() != announcement.currency:
            raise RefusedError(
                "malformed", f"currency: the campaign pays in {announcement.currency}"
            )
        named = await self._cells_named(call, campaign, bid)
        try:
            return await self.agent.plan(campaign, call.person, bid, named)
        except RefusedError as refusal:
            refusal.campaign, refusal.user = campaign.name, refusal.user or call.person.user
            refusal.offer = bid.offer if announcement.offers else None
            raise

    async def deliver(self, call: Call) -> bytes:
        """Delivers for a key's user. A person's readings deliver by themselves."""
        delivery = _message(Delivery, call)
        assert isinstance(call.caller, Key)
        people.is_claimed(self.store.reader, call.caller, delivery.user)
        return (await self.link.ask(lambda client: client.deliver(delivery))).encode()

    async def quote(self, call: Call) -> bytes:
        """What some cells would be paid now. It binds nobody."""
        quote = _message(Quote, call)
        if isinstance(call.caller, Key):
            if quote.user:
                people.is_claimed(self.store.reader, call.caller, quote.user)
            return (await self.link.ask(lambda client: client.quote(quote))).encode()
        campaign = await self._campaign_for(call.person, quote)
        named = await self._cells_named(call, campaign, quote)
        cells = [cell for cell in named if cell in campaign.cells.members]
        price = await self.link.quote(campaign, cells, call.person.user)
        return price.model_copy(update={"request": quote.request}).encode()

    async def send_readings(self, call: Call) -> bytes:
        """Checks and stores readings. The gateway then bids and delivers by itself."""
        with self.limiter.working_for(call.person.id):
            try:
                batch = api.ReadingBatch.model_validate_json(call.body)
            except ValidationError:
                batch = parse(api.ReadingBatch, call.body, len(call.body))  # It words the refusal.
        campaign = await self.link.find(batch.campaign)
        if not (campaign.can_plan and all(campaign.holds(r.lat, r.lon) for r in batch.readings)):
            await self._relist(call.person)
        if not (campaign.can_plan or self.agent.has_plan(campaign, call.person.id)):
            campaign.check_takes_people()
            raise RefusedError("not_open", "the campaign has closed", campaign.name)
        readings = [
            Reading(to_ms(r.time), r.lat, r.lon, _finite(r.value), _finite(r.accuracy))
            for r in batch.readings
        ]
        return await self._take(call, [campaign], readings)

    async def track_osmand(self, call: Call) -> bytes:
        """One point in the OsmAnd form, in the query or the body, or Traccar Client's JSON.

        It is for every campaign in whose cells it lies. A point that is of no use also gets a 200.
        """
        with self.limiter.working_for(call.person.id):
            readings, unreadable = trackers.read_osmand(call.parameters, call.body, now_ms())
        return await self._take(call, await self._tracked(call), readings, unreadable=unreadable)

    async def track_sensor_logger(self, call: Call) -> bytes:
        """A batch from Sensor Logger. Sound levels are joined to positions by their time."""
        with self.limiter.working_for(call.person.id):
            positions, levels, unreadable = trackers.read_sensor_logger(call.body)
        earlier = self._sound.pop(call.person.id, [])
        self._sound[call.person.id] = (earlier + sorted(levels))[-_SOUND_KEPT:]
        if len(self._sound) > _SOUNDING_PEOPLE_MAX:
            self._sound.popitem(last=False)
        levels = list(dict(earlier + levels).items())
        campaigns = await self._tracked(call)
        return await self._take(call, campaigns, positions, unreadable=unreadable, levels=levels)

    async def finish(self, call: Call) -> bytes:
        """Delivers the planned trip as far as it has got, and bids for the stretch just ridden."""
        campaign = await self.link.find(parse(api.Finish, call.body).campaign)
        if not self.agent.has_plan(campaign, call.person.id):
            campaign.check_takes_people()
        await self.agent.finish(campaign, call.person.id)
        return await self.get_me(call)

    async def get_me(self, call: Call) -> bytes:
        """The person's earnings and trips, and why they are not earning."""
        person = people.person_numbered(self.store.reader, call.person.id)
        self.limiter.check_work(person.id)  # Requests that have waited may all come here at once.
        with self.limiter.working_for(person.id):
            return to_json(self.agent.me(person))

    async def set_ask(self, call: Call) -> bytes:
        """Sets the least that the person takes for a cell."""
        ask = parse(api.AskChange, call.body).ask
        ask = min(ask, ask.quantize(_ASK_STEP, ROUND_CEILING), key=lambda each: len(f"{each:f}"))
        await self.store.write(partial(people.set_ask, person=call.person.id, ask=abs(ask)))
        return await self.get_me(call)

    async def _campaign_for(self, person: Person, message: api.Bid | Quote) -> KnownCampaign:
        if message.user not in (
            None,
            "",
            person.user,
            people.own_name_of(person.user, self.link.name),
        ):
            raise RefusedError("not_allowed", "user: a person can only act for themselves")
        campaign = await self.link.find(message.campaign)
        if not campaign.can_plan or campaign.announcement.paused:
            await self._relist(person)
        campaign.check_takes_people()
        return campaign

    async def _cells_named(
        self, call: Call, campaign: KnownCampaign, message: api.Bid | Quote
    ) -> list[str]:
        """The auctioneer is sent these, and never a person's route."""
        with self.limiter.working_for(call.person.id):
            named = task_names_of(message, campaign.announcement.resolution)
        self.limiter.spend(_CELLS, identity_of(call.caller), len(named))
        if not campaign.cells.members.issuperset(named):
            await self._relist(call.person)
        return named

    async def _relist(self, person: Person) -> None:
        """Before anything is turned down on a list that may miss what the operator has just done.

        It takes a moment, so a phone that catches up does not wait for it each time.
        """
        with suppress(TooManyError):
            self._relisting.spend(_NEW_LISTS, person.id)
            await self.link.refresh()

    async def _tracked(self, call: Call) -> list[KnownCampaign]:
        await self._relist(call.person)
        campaigns, person = await self.link.known(), call.person.id
        return [each for each in campaigns if each.can_plan or self.agent.has_plan(each, person)]

    async def _take(
        self, call: Call, campaigns: Sequence[KnownCampaign], readings: list[Reading], **more: Any
    ) -> bytes:
        person, identity = call.person.id, identity_of(call.caller)
        if len(readings) > api.BATCH_READINGS_MAX:
            raise RefusedError(
                "too_large", f"a batch holds up to {api.BATCH_READINGS_MAX:,} readings"
            )
        self.limiter.spend(_READINGS, identity, len(readings))

        @self.limiter.working_for(person)
        def take(db: Database) -> intake.Taken:
            return intake.take(db, person, campaigns, readings, now_ms(), **more)

        # A person's large batches take turns, so that they never queue up ahead of other people.
        is_large = len(readings) > _SMALL_BATCH_MAX
        async with self._turns.setdefault(person, Lock()) if is_large else nullcontext():
            taken = await self.store.write(take)
        for campaign, oldest_ms in taken.oldest_ms.items():
            self.agent.has_readings(campaign, person, oldest_ms)
        return to_json(taken.counts())


def identity_of(caller: Caller | None) -> tuple[type, int] | None:
    return caller and (type(caller), caller.id)


def _message(model: type[_Message], call: Call) -> _Message:
    """Without the fields that only an offline replay reads."""
    return parse(model, call.body).model_copy(update={"time": None, "gateway": None})


def _finite(value: float | None) -> float | None:
    """NaN lies in no range, even one without ends, and is stored as null."""
    return value if value is None or isfinite(value) else nan


def _box(text: str) -> Box:
    try:
        west, south, east, north = map(float, text.split(","))
        if not (abs(west) <= 1000 and abs(east) <= 1000 and -1000 <= south <= north <= 1000):
            raise ValueError
    except ValueError:
        raise RefusedError("malformed", "bbox: must be west,south,east,north in degrees") from None
    return west, south, east, north


class Route(NamedTuple):
    method: str
    path: str
    handler: Callable[[Handlers, Call], Awaitable[bytes]]
    reply: Any
    rates: Mapping[type | None, Rate]
    """Who may call it: a `Person`, a `Key`, or anybody."""
    body: Any = None
    bytes_max: int = _SMALL_BYTES_MAX
    query: Mapping[str, str] = {}


_BOTH: Mapping[type | None, Rate] = {Person: _VIEWS, Key: _BACKEND}
_BIDDERS: Mapping[type | None, Rate] = {Person: _PERSONS_BIDS, Key: _BACKEND}
_MIB = MESSAGE_BYTES_MAX
_POINT = {
    "lat": "Degrees north.",
    "lon": "Degrees east.",
    "timestamp": "Seconds, milliseconds or ISO 8601. With none, it is now.",
    "accuracy": "Metres.",
    "value": "In the campaign's unit.",
}
_Counts, _Json = api.ReadingCounts, dict[str, Any]

# fmt: off
ROUTES = (
    Route("GET", "/readyz", Handlers.get_ready, api.Ready, {None: _PROBES}),
    Route("GET", "/settings.json", Handlers.get_settings, api.PageSettings, {None: ANYBODY}),
    Route("GET", "/v1/campaigns", Handlers.list_campaigns, list[api.CampaignView], _BOTH),
    Route("GET", "/v1/campaigns/{campaign}/cells", Handlers.list_cells, api.CellsInView, _BOTH,
          query={"bbox": "West, south, east and north, with commas. With none, the whole map."}),
    Route("POST", "/v1/bids", Handlers.bid, Award | Decision | Receipt, _BIDDERS, api.Bid, _MIB),
    Route("POST", "/v1/deliveries", Handlers.deliver, Decision, {Key: _BACKEND}, Delivery, _MIB),
    Route("POST", "/v1/quotes", Handlers.quote, Price, _BIDDERS, Quote, _MIB),
    Route("POST", "/v1/readings", Handlers.send_readings, _Counts, {Person: _BATCHES},
          api.ReadingBatch, 2 * _MIB),
    Route("POST", "/v1/finish", Handlers.finish, api.Me, {Person: _PERSONS_BIDS}, api.Finish),
    Route("GET", "/v1/me", Handlers.get_me, api.Me, {Person: _VIEWS}),
    Route("PUT", "/v1/me", Handlers.set_ask, api.Me, {Person: _VIEWS}, api.AskChange, _MIB),
    Route("GET", "/osmand/{token}", Handlers.track_osmand, _Counts, {Person: _POINTS},
          query=_POINT),
    Route("POST", "/osmand/{token}", Handlers.track_osmand, _Counts, {Person: _POINTS},
          _Json, 2 * _MIB, _POINT),
    Route("POST", "/sensorlogger/{token}", Handlers.track_sensor_logger, _Counts, {Person: _POINTS},
          _Json, 8 * _MIB),
)
# fmt: on
