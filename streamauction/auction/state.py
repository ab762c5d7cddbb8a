"""All of one campaign's state. Events change it, and a snapshot stands for all events so far."""

from typing import Self

from msgspec import Struct, field
from msgspec.structs import replace

from streamauction.auction.events import (
    Amended,
    Awarded,
    ClockSetBack,
    Closed,
    Decided,
    DecisionEvent,
    DeliveredLate,
    Event,
    Opened,
    TasksChanged,
)
from streamauction.auction.live_campaign import LiveCampaign, LiveState
from streamauction.auction.market import Market, ValueFunction
from streamauction.auction.phases import Phase
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.totals import Totals, status_of
from streamauction.mechanisms.rule import Bid
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import CampaignStatus

BEFORE_ALL_TIME = -(2**62)


class Snapshot(Struct, kw_only=True):
    """An open campaign after its event `number`. It shares live lists, so encode it at once."""

    campaign: str
    number: int
    now_ms: int
    settings: CampaignSettings = field(name="outline")
    totals: Totals
    live: LiveState = field(name="bidding")


Origin = Opened | Snapshot | Closed
"""Where recovery can start."""


class CampaignState:
    def __init__(
        self, settings: CampaignSettings, totals: Totals, live: LiveCampaign | None
    ) -> None:
        self.settings = settings
        self.totals = totals
        self.live = live
        """None once the campaign has closed, which frees its memory."""
        self.number = 0
        """Of the latest event."""
        self.now_ms = BEFORE_ALL_TIME
        """It runs backwards only at a `ClockSetBack`, whatever the caller's clock does."""

    @classmethod
    def prepare(cls, campaign: Campaign, value: ValueFunction | None = None) -> Self:
        """A campaign that is about to open. A million tasks take seconds, so use a thread."""
        market = Market(campaign, value)
        settings, totals = CampaignSettings.of(campaign, market.resolution), Totals()
        return cls(
            settings, totals, LiveCampaign(campaign.encode().decode(), market, settings, totals)
        )

    @classmethod
    def restore(cls, origin: Origin) -> Self:
        """`replay` takes the events that follow."""
        if isinstance(origin, Closed):
            state = cls(origin.settings, replace(origin.totals), None)
            state.number, state.now_ms = origin.number, origin.time_ms
            return state
        settings = origin.settings
        terms = origin.terms if isinstance(origin, Opened) else origin.live.terms
        totals = Totals() if isinstance(origin, Opened) else origin.totals
        changes = {} if isinstance(origin, Opened) else origin.live.task_changes
        market = Market(settings.full_terms(terms)).changed(changes)
        live = LiveCampaign(terms, market, settings, totals)
        state = cls(settings, totals, live)
        if isinstance(origin, Opened):
            state.apply(origin)
        else:
            state.number, state.now_ms = origin.number, origin.now_ms
            live.resume(origin.live)
        return state

    @property
    def phase(self) -> Phase:
        live, opens_ms = self.live, self.settings.opens_ms
        if live is None:
            return Phase.CLOSED
        if not live.closing:
            if opens_ms is not None and self.now_ms < opens_ms:
                return Phase.SCHEDULED
            if live.account.timeline.paused_ms is not None and not live.has_enough:
                return Phase.PAUSED
        return live.phase

    @property
    def undecided(self) -> int:
        return len(self.live.held) if self.live else 0

    def status(self, now_ms: int = BEFORE_ALL_TIME) -> CampaignStatus:
        gone = self.budget_gone(now_ms)
        return status_of(self.settings, self.totals, self.phase, self.undecided, gone)

    def money_left(self, now_ms: int) -> dict[str, int]:
        """By each budget that it has, while bids are still taken."""
        if self.live is None or self.live.closing:
            return {}
        account, now_ms = self.live.account, max(now_ms, self.now_ms)
        left = {"budget": account.budget_left, "budget_per_day": account.left_today(now_ms)}
        return {name: amount for name, amount in left.items() if amount is not None}

    def budget_gone(self, now_ms: int, lowest_bid: int = 0) -> str | None:
        """The budget that has too little left to pay any bid.

        One is seldom spent to the last cent, so its last tenth is held against the lowest of the
        latest bids, where the caller knows that.
        """
        for name, left in self.money_left(now_ms).items():
            tenth = getattr(self.settings, name) // 10
            if left < max(1, self.settings.least_payment, min(lowest_bid, tenth)):
                return name
        return None

    def snapshot(self) -> Snapshot | None:
        """None once it has closed, when its `Closed` event says all."""
        if self.live is None:
            return None
        return Snapshot(
            campaign=self.settings.campaign,
            number=self.number,
            now_ms=self.now_ms,
            settings=self.settings,
            totals=self.totals,
            live=self.live.snapshot(),
        )

    def replay(self, event: Event) -> None:
        """Take on what a recorded event did. Nothing is decided again."""
        if isinstance(event, Decided | Awarded) and event.memo is not None and self.live:
            payment = event.reserved if isinstance(event, Awarded) else event.payment
            bid = Bid(event.bid.tasks, event.bid.amount)
            self.live.rule.restore(bid, event.time_ms, payment, event.memo)
        self.apply(event)
        if isinstance(event, Awarded) and event.was_held:
            self.now_ms = max(event.made_ms(self.settings), self.now_ms)

    def apply(self, event: Event) -> None:
        self.number = event.number
        if event.time_ms > self.now_ms:
            self.now_ms = event.time_ms
        if self.live:
            self.live.apply(event)
        if isinstance(event, DecisionEvent):
            self.totals.last_seq = event.seq
        elif isinstance(event, Amended | TasksChanged) and self.live:
            self.settings = self.live.account.settings
        elif isinstance(event, DeliveredLate):
            self.totals.last_seq = event.seq
        elif isinstance(event, ClockSetBack):
            self.now_ms = event.time_ms
        elif isinstance(event, Closed):
            self.live, self.totals.closed_ms = None, event.time_ms
