"""The gateway's link to the auctioneer: which campaigns are open, their prices, and outages."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import TypeVar

import structlog

from streamauction.backoff import Backoff
from streamauction.brokers.interface import BrokerError
from streamauction.client import Announcement, BrokerSettings, Gateway
from streamauction.concurrency import first_to_end
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.gateway.campaigns import (
    AgeClock,
    CellIndex,
    KnownCampaign,
    store_campaign,
    stored_campaigns,
)
from streamauction.gateway.people import own_name_of
from streamauction.gateway.store import Store, UnavailableError, until_available
from streamauction.messages.arrival import Quote
from streamauction.messages.moments import now_ms
from streamauction.messages.replies import Price

Answer = TypeVar("Answer")

_ANSWER_WAIT_S = 20.0
_PAGE_WAIT_S = 3.0
_LIST_WAIT_S = 10.0
_LIST_EVERY_S = 2.0
_PRICES_LAST_S = 5.0

log = structlog.get_logger()


class AuctioneerLink:
    def __init__(self, broker: BrokerSettings, name: str, store: Store) -> None:
        self.name = name
        self.campaigns = {each.name: each for each in stored_campaigns(store.reader, name)}
        """Those that are open, and the closed ones that had readings."""
        self._client = Gateway(broker, name, timeout_s=_ANSWER_WAIT_S)
        self._store = store
        self._connected = asyncio.Event()
        self._broken = asyncio.Event()
        self._trouble: str | None = None
        self._has_listed = False
        self._listing_since: float | None = None
        self._rest_s = 0.0
        self._list_wanted = asyncio.Event()
        self._listed = asyncio.Event()
        self._prices: dict[str, dict[str, Decimal]] = defaultdict(dict)
        self._prices_since = 0.0
        self._pricing: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def run(self) -> None:
        """It waits for a broker that is away, but raises if the first one reached refuses it."""
        backoff = Backoff(0.2, 2.0)
        while True:
            try:
                async with self._client:
                    log.info("connected to the broker")
                    self._connected.set()
                    self._broken.clear()
                    self._trouble = self._listing_since = None
                    await first_to_end(
                        self._keep_listing(), self._keep_asking(), self._broken.wait()
                    )
            except StreamAuctionError as error:
                if isinstance(error, BrokerError) and not (self._has_listed or self.campaigns):
                    raise
                if str(error) != self._trouble:
                    self._trouble = str(error)
                    log.warning("no connection to the broker", cause=self._trouble)
            finally:
                self._connected.clear()
            await backoff.wait()

    async def ask(self, call: Callable[[Gateway], Awaitable[Answer]]) -> Answer:
        """Raises the auctioneer's refusal or, if the outcome is not known, `UnavailableError`."""
        try:
            if not self._connected.is_set():
                wait_s = _PAGE_WAIT_S if self._trouble else _LIST_WAIT_S
                await asyncio.wait_for(self._connected.wait(), wait_s)
            return await call(self._client)
        except TimeoutError:
            raise UnavailableError("the broker is away") from None
        except RefusedError as refusal:
            if refusal.code == "busy":
                raise UnavailableError("the auctioneer is busy") from None
            raise
        except StreamAuctionError as error:
            if isinstance(error, BrokerError):
                log.warning("the broker refuses a message", cause=str(error))
                self._broken.set()
            # The cause names the broker, which is no stranger's business.
            raise UnavailableError("the auctioneer does not answer") from None

    async def insist(self, call: Callable[[Gateway], Awaitable[Answer]]) -> Answer:
        return await until_available(partial(self.ask, call))

    def bidder(self, campaign: KnownCampaign, user: str) -> str:
        return own_name_of(user, self.name) if campaign.wants_own_users else user

    def other_name(self, campaign: KnownCampaign, user: str, refusal: RefusedError) -> str | None:
        """The name to try again with, if the refusal was only for the pseudonym's form."""
        if refusal.message.startswith("own_users:") and own_name_of(user, self.name) != user:
            campaign.wants_own_users = True
            return self.bidder(campaign, user)
        return None

    async def quote(self, campaign: KnownCampaign, cells: list[str], user: str | None) -> Price:
        user = user and self.bidder(campaign, user)
        quote = Quote(campaign=campaign.name, tasks=cells, user=user)
        try:
            return await self.ask(lambda client: client.quote(quote))
        except RefusedError as refusal:
            if user and (other := self.other_name(campaign, user, refusal)):
                return await self.quote(campaign, cells, other)
            raise

    async def prices(self, campaign: KnownCampaign, cells: list[str]) -> dict[str, Decimal] | None:
        """A few seconds old at most, as everybody who looks at the map shares them."""
        if campaign.can_ride and now_ms() - campaign.clock.heard_ms > 1000 * _ANSWER_WAIT_S:
            return None
        with suppress(TimeoutError, RefusedError):
            async with asyncio.timeout(_PAGE_WAIT_S), self._pricing[campaign.name]:
                if time.monotonic() > self._prices_since + _PRICES_LAST_S:
                    self._prices_since = time.monotonic()
                    self._prices.clear()
                known = self._prices[campaign.name]
                if missing := [cell for cell in cells if cell not in known]:
                    known |= (await self.quote(campaign, missing, None)).tasks
                return known
        return None

    def forget_prices(self, campaign: KnownCampaign) -> None:
        self._prices.pop(campaign.name, None)

    async def find(self, name: str) -> KnownCampaign:
        if name not in self.campaigns:
            is_current = await self.refresh(_LIST_WAIT_S)
            if name not in self.campaigns:
                if not is_current:
                    raise UnavailableError("the campaign is not known, and the broker is away")
                raise RefusedError("unknown_campaign", "no open campaign has that name", name)
        return self.campaigns[name]

    async def known(self) -> list[KnownCampaign]:
        if not (self._has_listed or self.campaigns or await self.refresh(_LIST_WAIT_S)):
            raise UnavailableError("no campaign is known yet, as the broker is away")
        return list(self.campaigns.values())

    async def refresh(self, wait_s: float = _PAGE_WAIT_S) -> bool:
        """Waits a moment for a list that was asked for after now, and says whether one came."""
        since = self._listing_since
        is_slow = since is not None and time.monotonic() > since + wait_s
        if is_slow or self._trouble:
            return False
        if self._rest_s > wait_s / 2:
            return True  # The last one has to do.
        self._list_wanted.set()
        with suppress(TimeoutError):
            return await asyncio.wait_for(self._listed.wait(), wait_s)
        return False

    async def _keep_listing(self) -> None:
        while True:
            listed, self._listed = self._listed, asyncio.Event()
            self._list_wanted.clear()
            self._listing_since = time.monotonic()
            announcements = await self._client.campaigns()
            for announcement in announcements:
                await self._follow(announcement)
            self._has_listed, self._listing_since = True, None
            names = {announcement.campaign for announcement in announcements}
            for campaign in list(self.campaigns.values()):
                if campaign.announcement.open and campaign.name not in names:
                    await self._close_if_ended(campaign)
            listed.set()
            # A large map is dear to read, and must not take up the gateway's time.
            self._rest_s = 0.2 + sum(len(each.tasks) for each in announcements) / 50_000
            await asyncio.sleep(self._rest_s)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._list_wanted.wait(), _LIST_EVERY_S)

    async def _close_if_ended(self, campaign: KnownCampaign) -> None:
        """A broker may have lost the announcement, so the auctioneer has to refuse a quote too."""
        if campaign.id:
            try:
                await asyncio.wait_for(self.quote(campaign, [], None), 1.0)
                return
            except (TimeoutError, UnavailableError):
                return
            except RefusedError:
                if any(each.campaign == campaign.name for each in await self._client.campaigns()):
                    return
            await self._follow(
                campaign.announcement.model_copy(update={"open": False, "tasks": []})
            )
        else:
            del self.campaigns[campaign.name]
        self._pricing.pop(campaign.name, None)

    async def _follow(self, announcement: Announcement) -> None:
        known = self.campaigns.get(announcement.campaign)
        if known and known.announcement == announcement:
            return
        if known and known.announcement.tasks == announcement.tasks:
            cells = known.cells
        else:
            cells = await asyncio.to_thread(CellIndex, announcement)
        campaign = known or KnownCampaign(announcement, cells, self.name, AgeClock(now_ms()))
        if not campaign.can_ride:
            campaign.clock.heard_ms = now_ms()
        if announcement.readings or campaign.id:
            storing = partial(store_campaign, announcement=announcement, clock=campaign.clock)
            campaign.id = await self._store.insist(storing)
        campaign.follow(announcement, cells)
        self.campaigns[campaign.name] = campaign
        self.forget_prices(campaign)
        log.info(
            "campaign",
            campaign=campaign.name,
            open=announcement.open,
            can_ride=campaign.can_ride,
            can_plan=campaign.can_plan,
        )

    async def _keep_asking(self) -> None:
        """The broker keeps announcements, so only an answer shows that the auctioneer is there."""
        asking: set[str] = set()

        async def ask(campaign: KnownCampaign) -> None:
            try:
                await self.quote(campaign, campaign.cells.names[:1], None)
            except UnavailableError:
                await asyncio.sleep(0.5)
            except RefusedError:
                await self._hear(campaign)
            else:
                await self._hear(campaign)
            asking.discard(campaign.name)

        async with asyncio.TaskGroup() as tasks:
            while True:
                for campaign in self.campaigns.values():
                    clock = campaign.clock
                    is_due = not 0 <= now_ms() - clock.heard_ms < clock.ask_every_ms
                    if campaign.can_ride and is_due and campaign.name not in asking:
                        asking.add(campaign.name)
                        tasks.create_task(ask(campaign))
                await asyncio.sleep(0.25)

    async def _hear(self, campaign: KnownCampaign) -> None:
        campaign.clock.hear(now_ms())
        with suppress(UnavailableError):
            await self._store.write(partial(campaign.clock.save, campaign=campaign.id))
