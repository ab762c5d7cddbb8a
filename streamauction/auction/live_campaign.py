"""The state that a campaign needs only until it closes, and what each event does to it."""

from collections import deque
from importlib.util import find_spec
from typing import assert_never

from msgspec import Struct

from streamauction.auction.account import Account, AccountState
from streamauction.auction.awards import GRACE_MS, OpenAwards
from streamauction.auction.bids import BidKey
from streamauction.auction.events import (
    Amended,
    Awarded,
    AwardEnd,
    Closed,
    Closing,
    Decided,
    Delivered,
    DeliveryHeld,
    Event,
    Held,
    Interrupted,
    Lapsed,
    ObservationEnded,
    Opened,
    Paused,
    Resumed,
    StepFinished,
    Voided,
)
from streamauction.auction.history import Sample
from streamauction.auction.market import Market
from streamauction.auction.phases import Phase, Trigger, after
from streamauction.auction.sealed import SealedBids
from streamauction.auction.settings import Outline
from streamauction.auction.totals import Totals
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid, OnlineRule, RuleState, Win


class BiddingState(Struct):
    """The field names are part of a stored snapshot."""

    terms: str
    phase: Phase
    closing: bool
    account: AccountState
    rule: RuleState
    held: list[Held | DeliveryHeld]
    awards: list[Awarded]
    grace_ends_ms: int | None
    history: list[Sample] = []


class Bidding:
    def __init__(self, terms: str, market: Market, outline: Outline, totals: Totals) -> None:
        self.terms = terms
        """As they were opened, in JSON."""
        self.market = market
        self.account = Account(outline, totals, market.terms.valuation)
        self.rule = _rule_for(self.account, market)
        self.awards = OpenAwards()
        self.held: deque[Held | DeliveryHeld] = deque()
        self.held_bids: set[BidKey] = set()
        """Those that a delivery could be waiting for."""
        self.closing = False
        self.history: list[Sample] = []
        if isinstance(self.rule, SealedBids):
            self.phase = Phase.COLLECTING
        else:
            self.phase = Phase.OBSERVING if self.rule.observing else Phase.DECIDING

    @property
    def has_enough(self) -> bool:
        """Whether the rule has all the winners that it wants, and none can lapse."""
        return self.rule.full and not self.awards

    def apply(self, event: Event) -> None:
        """The only way in which the state changes, apart from a rule's own as it decides."""
        account, timeline = self.account, self.account.timeline
        match event:
            case Decided() | Awarded():
                self._judged(event)
            case Delivered() | Lapsed() | Voided():
                self._award_ended(event)
            case Held():
                account.usage.count_bid(event.bid.gateway, event.time_ms)
                self._hold(event)
            case DeliveryHeld():
                self._hold(event)
            case Opened():
                timeline.opened_ms = event.time_ms
            case Amended():
                account.outline = event.outline
            case Paused():
                timeline.paused_ms = event.time_ms
            case Resumed():
                if timeline.paused_ms is not None:
                    timeline.pauses.append((timeline.paused_ms, event.time_ms))
                timeline.paused_ms = None
            case Interrupted():
                grace_ms = min(GRACE_MS, account.outline.deliver_within_ms or 0)
                self.awards.grace_ends_ms = event.time_ms + grace_ms
            case ObservationEnded():
                self._move(Trigger.SEEN_ENOUGH)
            case StepFinished():
                self.rule.adopt(event.built)
                self._move(Trigger.BUILT)
            case Closing():
                self.closing = True
                if self.phase is Phase.COLLECTING:
                    self._move(Trigger.SEALED)
                    self._seal()
            case Closed():
                self._move(Trigger.LAST_AWARD_ENDED)
                return
            case _:
                assert_never(event)
        is_over = self.closing or (self.rule.full and not self.awards)
        if is_over and not self.held and self.phase is not Phase.DELIVERING:
            self._move(Trigger.LAST_BID_DECIDED)

    def snapshot(self) -> BiddingState:
        return BiddingState(
            terms=self.terms,
            phase=self.phase,
            closing=self.closing,
            account=self.account.snapshot(),
            rule=self.rule.snapshot(),
            held=list(self.held),
            awards=list(self.awards.values()),
            grace_ends_ms=self.awards.grace_ends_ms,
            history=self.history,
        )

    def resume(self, state: BiddingState) -> None:
        self.phase, self.closing = state.phase, state.closing
        self.account.resume(state.account)
        self.rule.resume(state.rule)
        self.history = state.history
        for award in state.awards:
            self.awards[award.bid.key(award.campaign)] = award
            self.account.count_awaited(award.bid, 1)
        self.awards.grace_ends_ms = state.grace_ends_ms
        for held in state.held:
            self._hold(held)
        if self.phase is Phase.BUILDING:
            self._seal()

    def _judged(self, event: Decided | Awarded) -> None:
        account, bid = self.account, event.bid
        if account.timeline.first_bid_ms is None:
            account.timeline.first_bid_ms = event.time_ms
        if not isinstance(event, Decided):
            self.awards[bid.key(event.campaign)] = event
            account.reserve(event)
        elif event.payment is not None:
            account.pay_on_promise(bid, event.payment, event.time_ms)
        if event.was_held:
            self.held_bids.discard(bid.key(event.campaign))
            self._next_held()
        else:
            account.usage.count_bid(bid.gateway, event.time_ms)
        if self.rule.seen_enough and self.phase is Phase.OBSERVING:
            self._move(Trigger.SEEN_ENOUGH)

    def _award_ended(self, end: AwardEnd) -> None:
        award = self.awards.pop(end.bid.key(end.campaign))
        bid = Bid(award.bid.tasks, award.bid.amount)
        missed = end.missed if isinstance(end, Delivered) else bid.tasks
        self.account.end_award(award, end, missed)
        win = Win(bid, award.time_ms, award.reserved, award.memo, award.forfeits)
        self.rule.end_award(win, missed, end.time_ms)
        if isinstance(end, Delivered) and end.was_held:
            self._next_held()

    def _hold(self, event: Held | DeliveryHeld) -> None:
        self.held.append(event)
        if isinstance(event, Held) and self.market.terms.on_delivery:
            self.held_bids.add(event.bid.key(event.campaign))

    def _next_held(self) -> None:
        held = self.held
        held.popleft()
        while held and isinstance(first := held[0], DeliveryHeld):
            if BidKey(first.campaign, first.user, first.offer) in self.awards:
                break
            held.popleft()

    def _seal(self) -> None:
        if isinstance(self.rule, SealedBids):
            # Bids that came after the close are held too, only to keep their turn.
            bids = (e.bid for e in self.held if isinstance(e, Held) and e.phase != Phase.CLOSED)
            self.rule.seal([Bid(bid.tasks, bid.amount) for bid in bids])

    def _move(self, trigger: Trigger) -> None:
        self.phase = after(self.phase, trigger)


def _rule_for(account: Account, market: Market) -> OnlineRule:
    name = account.outline.mechanism
    mechanism = MECHANISMS[name]
    if mechanism.needs and find_spec(mechanism.needs) is None:
        raise RefusedError(
            "unavailable",
            f"{name} needs {mechanism.needs}: install streamauction[analysis]",
            account.outline.campaign,
        )
    if mechanism.sealed:
        return SealedBids(mechanism.sealed_rule(), market.terms.valuation)
    return mechanism.online_rule(market.terms, account)
