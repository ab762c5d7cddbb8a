"""Turns a trace's lines into moves. An offline run sorts out those that no mechanism would see."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import timedelta

from streamauction.analysis.trace import BidName, Change, Handover, Move, Offer, Trace
from streamauction.auction.bids import TakenBid
from streamauction.auction.events import Awarded, Decided, Event
from streamauction.auction.market import Market, amount_of, fingerprint_of, task_names_of
from streamauction.auction.offline import OfflineRun
from streamauction.auction.phases import Phase
from streamauction.auction.settings import Outline
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.campaign import Campaign
from streamauction.messages.moments import to_ms
from streamauction.messages.steps import Step, TraceLine


def trace_of(
    campaign: Campaign,
    lines: Iterable[tuple[int, TraceLine | RefusedError]],
    on_refusal: Callable[[int, RefusedError], None],
) -> Trace:
    """`on_refusal` hears of the lines that are refused whoever wins."""
    reader = _Reader(campaign)
    for number, line in lines:
        try:
            if isinstance(line, RefusedError):
                raise line
            reader.read(line)
        except RefusedError as refusal:
            on_refusal(number, refusal)
    market = reader.market
    outline = Outline.of(campaign, market.resolution)
    return Trace(campaign, market, outline, reader.timeline.opened_ms, reader.moves).under()


class _Reader:
    def __init__(self, campaign: Campaign) -> None:
        # This rule decides at once and never closes the campaign, so every bid reaches it.
        terms: dict[str, object] = {"mechanism": "half-marginal"}
        if MECHANISMS[campaign.mechanism].prices_tasks and campaign.refill is None:
            terms["refill"] = timedelta(days=1)  # So that it too lets users return.
        self._run = OfflineRun(campaign.model_copy(update=terms))
        bidding = self._run.state.bidding
        assert bidding is not None
        self.market: Market = bidding.market
        self.timeline = bidding.account.timeline
        self.moves: list[Move] = []
        self._bids: dict[BidName, TakenBid] = {}
        self._awards_limited = False
        """If so, one mechanism may refuse a bid and take its retry where another does not."""

    def read(self, line: TraceLine) -> None:
        events: list[Event] = []
        if limits := self._run.state.outline.limits:
            self._awards_limited |= (limits.awards_per_user, limits.held_per_gateway) != (
                None,
                None,
            )
        try:
            events = self._run.feed(line)
        except RefusedError as refusal:
            if not self._depends_on_who_wins(line, refusal):
                raise
        now_ms = self._run.state.now_ms
        if line.time is not None and not events:
            now_ms = max(now_ms, to_ms(line.time))
        if isinstance(line, Arrival):
            self._read_bid(line, events, now_ms)
        elif isinstance(line, Delivery):
            with suppress(RefusedError):
                self._read_delivery(line, now_ms)
        elif isinstance(line, Step) and line.type != "open":
            self.moves.append(Change(line, now_ms))

    def _depends_on_who_wins(self, line: TraceLine, refusal: RefusedError) -> bool:
        if refusal.code == "unknown_bid":
            return not isinstance(line, Delivery) or self._name_of(line) in self._bids
        return self._awards_limited and refusal.code in ("over_limit", "already_bid")

    def _read_bid(self, arrival: Arrival, events: list[Event], now_ms: int) -> None:
        outline = self._run.state.outline
        judged = next((event for event in events if isinstance(event, Decided | Awarded)), None)
        user, offer = name = self._name_of(arrival)
        if judged and judged.phase != Phase.CLOSED:
            bid = self._bids[name] = judged.bid
        elif not judged and self._awards_limited and self._run.state.phase is Phase.DECIDING:
            amount = amount_of(arrival, outline.decimals)
            names = task_names_of(arrival, outline.resolution)
            tasks, fingerprint = self.market.numbered(names), fingerprint_of(amount, names)
            bid = TakenBid(user, offer, arrival.gateway or "", amount, tasks, fingerprint)
            self._bids.setdefault(name, bid)
        else:
            return
        self.moves.append(Offer(bid, now_ms))

    def _read_delivery(self, delivery: Delivery, now_ms: int) -> None:
        outline, name = self._run.state.outline, self._name_of(delivery)
        bid = self._bids.get(name)
        if bid and delivery.gateway in (None, outline.confirmed_by or bid.gateway):
            names = task_names_of(delivery, outline.resolution)
            tasks = self.market.numbered_in_order(names)
            if tasks or not names:
                self.moves.append(Handover(name, tasks, now_ms))

    def _name_of(self, message: Arrival | Delivery) -> BidName:
        key = self._run.machine.key_of(message)
        return key.user, key.offer
