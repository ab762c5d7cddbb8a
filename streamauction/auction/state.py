"""All of one campaign's state. Events change it, and a snapshot stands for all events so far."""

from typing import Self

from msgspec import Struct
from msgspec.structs import replace

from streamauction.auction.events import (
    Amended,
    Awarded,
    Closed,
    Decided,
    DecisionEvent,
    Event,
    Opened,
)
from streamauction.auction.live_campaign import Bidding, BiddingState
from streamauction.auction.market import Market, ValueFunction
from streamauction.auction.phases import Phase
from streamauction.auction.settings import Outline
from streamauction.auction.totals import Totals, status_of
from streamauction.mechanisms.rule import Bid
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import CampaignStatus

BEFORE_ALL_TIME = -(2**62)


class Snapshot(Struct):
    """An open campaign after its event `number`. It shares live lists, so encode it at once."""

    campaign: str
    number: int
    now_ms: int
    outline: Outline
    totals: Totals
    bidding: BiddingState


Origin = Opened | Snapshot | Closed
"""Where recovery can start."""


class CampaignState:
    def __init__(self, outline: Outline, totals: Totals, bidding: Bidding | None) -> None:
        self.outline = outline
        self.totals = totals
        self.bidding = bidding
        """None once the campaign has closed, which frees its memory."""
        self.number = 0
        """Of the latest event."""
        self.now_ms = BEFORE_ALL_TIME
        """It never runs backwards, whatever the caller's clock does."""

    @classmethod
    def prepare(cls, campaign: Campaign, value: ValueFunction | None = None) -> Self:
        """A campaign that is about to open. A million tasks take seconds, so use a thread."""
        market = Market(campaign, value)
        outline, totals = Outline.of(campaign, market.resolution), Totals()
        return cls(outline, totals, Bidding(campaign.encode().decode(), market, outline, totals))

    @classmethod
    def restore(cls, origin: Origin) -> Self:
        """`replay` takes the events that follow."""
        if isinstance(origin, Closed):
            state = cls(origin.outline, replace(origin.totals), None)
            state.number, state.now_ms = origin.number, origin.time_ms
            return state
        outline = origin.outline
        terms = origin.terms if isinstance(origin, Opened) else origin.bidding.terms
        totals = Totals() if isinstance(origin, Opened) else origin.totals
        bidding = Bidding(terms, Market(outline.full_terms(terms)), outline, totals)
        state = cls(outline, totals, bidding)
        if isinstance(origin, Opened):
            state.apply(origin)
        else:
            state.number, state.now_ms = origin.number, origin.now_ms
            bidding.resume(origin.bidding)
        return state

    @property
    def phase(self) -> Phase:
        bidding, opens_ms = self.bidding, self.outline.opens_ms
        if bidding is None:
            return Phase.CLOSED
        if not bidding.closing:
            if opens_ms is not None and self.now_ms < opens_ms:
                return Phase.SCHEDULED
            if bidding.account.timeline.paused_ms is not None and not bidding.has_enough:
                return Phase.PAUSED
        return bidding.phase

    @property
    def undecided(self) -> int:
        return len(self.bidding.held) if self.bidding else 0

    def status(self) -> CampaignStatus:
        return status_of(self.outline, self.totals, self.phase, self.undecided)

    def snapshot(self) -> Snapshot | None:
        """None once it has closed, when its `Closed` event says all."""
        if self.bidding is None:
            return None
        return Snapshot(
            campaign=self.outline.campaign,
            number=self.number,
            now_ms=self.now_ms,
            outline=self.outline,
            totals=self.totals,
            bidding=self.bidding.snapshot(),
        )

    def replay(self, event: Event) -> None:
        """Take on what a recorded event did. Nothing is decided again."""
        if isinstance(event, Decided | Awarded) and event.memo is not None and self.bidding:
            payment = event.reserved if isinstance(event, Awarded) else event.payment
            bid = Bid(event.bid.tasks, event.bid.amount)
            self.bidding.rule.restore(bid, event.time_ms, payment, event.memo)
        self.apply(event)
        if isinstance(event, Awarded) and event.was_held:
            self.now_ms = max(event.made_ms(self.outline), self.now_ms)

    def apply(self, event: Event) -> None:
        self.number = event.number
        if event.time_ms > self.now_ms:
            self.now_ms = event.time_ms
        if self.bidding:
            self.bidding.apply(event)
        if isinstance(event, DecisionEvent):
            self.totals.last_seq = event.seq
        elif isinstance(event, Amended):
            self.outline = event.outline
        elif isinstance(event, Closed):
            self.bidding, self.totals.closed_ms = None, event.time_ms
