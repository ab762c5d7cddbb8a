"""A trace, read into a machine's own terms and held in memory to be played many times."""

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple, Self

from msgspec import structs

from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.events import Awarded, Decided, Event, TasksChanged
from streamauction.auction.live_campaign import LiveCampaign
from streamauction.auction.market import Market, amount_of, fingerprint_of, task_names_of
from streamauction.auction.offline import OfflineRun
from streamauction.auction.phases import Phase
from streamauction.auction.settings import CampaignSettings
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import CappedSums, Sums, Tasks, Valuation, sums_of
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.campaign import Amendment, Campaign
from streamauction.messages.control import Step, TraceLine
from streamauction.messages.durations import duration_ms
from streamauction.messages.moments import to_ms
from streamauction.messages.money import format_minor, to_minor
from streamauction.messages.parsing import validate


class Offer(NamedTuple):
    bid: TakenBid
    time_ms: int
    senses: Tasks | None = None
    """What it really senses if it wins, and delivers at once. None leaves that to the trace."""
    only_after: BidKey | None = None
    """It is made only if that bid has won."""


class Handover(NamedTuple):
    """A delivery from the right sender. It counts if its bid has an open award."""

    key: BidKey
    tasks: Tasks
    time_ms: int


class Change(NamedTuple):
    step: Step
    time_ms: int


Move = Offer | Handover | Change


@dataclass(frozen=True)
class Trace:
    campaign: Campaign
    market: Market
    settings: CampaignSettings
    """As at the opening."""
    opened_ms: int
    moves: list[Move]
    highest_values: Valuation | None = None
    """Where the map changes: every task that it ever had, at the highest value that it had."""

    @property
    def valuation(self) -> Valuation:
        return self.highest_values or self.market.terms.valuation

    @cached_property
    def task_count(self) -> int:
        return self.valuation.task_count

    @cached_property
    def offers(self) -> list[Offer]:
        """With the retries of those that a limit may have stopped."""
        return [move for move in self.moves if isinstance(move, Offer)]

    @cached_property
    def first_offers(self) -> list[int]:
        """Where in `moves` each bid is first made."""
        places: dict[BidKey, int] = {}
        for place, move in enumerate(self.moves):
            if isinstance(move, Offer):
                places.setdefault(move.bid.key(self.settings.campaign), place)
        return list(places.values())

    @property
    def is_timed(self) -> bool:
        """A line with no time comes when the one before it did."""
        return self.moves[0].time_ms < self.moves[-1].time_ms

    @property
    def bidders(self) -> str:
        """What to call the first offers."""
        return "bids" if self.settings.users_return else "users"

    @cached_property
    def steps(self) -> list[Step]:
        return [move.step for move in self.moves if isinstance(move, Change)]

    @cached_property
    def budget(self) -> int | None:
        """The most that the campaign was ever allowed to spend, amendments included."""
        given = [step.changes.given() for step in self.steps if step.changes]
        budgets = [self.campaign.budget, *(g["budget"] for g in given if "budget" in g)]
        known = [budget for budget in budgets if budget is not None]
        return to_minor(max(known), self.settings.decimals) if known == budgets else None

    @cached_property
    def deliverable(self) -> list[tuple[Bid, int]]:
        """What each bid would bring if it won, and when that reading would count.

        A bid that is delivered in part is that part, at its share of the amount.
        """
        within_ms, value = self.settings.deliver_within_ms, self.valuation.value
        if within_ms is None:
            return [(Bid(bid.tasks, bid.amount), time_ms) for bid, time_ms, *_ in self.offers]
        has_outages = any(step.type == "outage" for step in self.steps)
        later = [s.changes.deliver_within for s in self.steps if s.changes]
        within_ms = max([within_ms, *(duration_ms(length) for length in later if length)])
        awaited: dict[BidKey, list[Offer]] = {}
        brought = [(offer, offer.senses, offer.time_ms) for offer in self.offers if offer.senses]
        for move in self.moves:
            if isinstance(move, Offer) and move.senses is None:
                awaited.setdefault(move.bid.key(self.settings.campaign), []).append(move)
            elif isinstance(move, Handover):
                brought += [
                    (
                        offer,
                        tuple(sorted(set(offer.bid.tasks).intersection(move.tasks))),
                        move.time_ms,
                    )
                    for offer in awaited.pop(move.key, ())
                    if has_outages or move.time_ms < offer.time_ms + within_ms
                ]
        return [
            (
                Bid(tasks, offer.bid.amount * value(tasks) // whole),
                self.counted_ms(offer, delivered_ms),
            )
            for offer, tasks, delivered_ms in brought
            if tasks and (whole := value(offer.bid.tasks))
        ]

    def counted_ms(self, offer: Offer, delivered_ms: int) -> int:
        """When the books take a reading to have been made."""
        return offer.time_ms if self.settings.edition == 1 else delivered_ms

    def objection_to(self, **terms: Any) -> str | None:
        """Why this campaign could not be opened with those terms."""
        # The tasks have little bearing on it, and a million are slow to check.
        fields = self.campaign.model_dump(exclude={"tasks", "groups"}) | {"tasks": {"any": 0}}
        if self.campaign.groups:
            fields["groups"] = {"any": {"tasks": ["any"], "cap": 0}}
        mechanism = terms.get("mechanism", self.campaign.mechanism)
        if self.highest_values and not MECHANISMS[mechanism].refills:
            return f"tasks: {mechanism} cannot follow a map that changes"
        try:
            validate(Campaign, fields | _fitting(mechanism) | terms)
        except RefusedError as refusal:
            return refusal.message
        return None

    def under(self, **terms: Any) -> Self:
        """The same moves under other terms, which must leave the tasks and their values alone."""
        dropped = _fitting(terms.get("mechanism", self.campaign.mechanism))
        campaign, market = self.campaign.model_copy(update=dropped | terms), copy(self.market)
        untasked = campaign.model_copy(update={"tasks": {"any": Decimal(0)}, "groups": {}})
        market.terms = replace(Market(untasked).terms, valuation=self.market.terms.valuation)
        settings = structs.replace(
            CampaignSettings.of(untasked, self.settings.resolution),
            task_count=self.settings.task_count,
        )
        moves = self.moves
        if dropped and self.steps:
            moves = [_without(dropped, move) for move in moves]
        return replace(self, campaign=campaign, market=market, settings=settings, moves=moves)

    def all_delivering(self) -> Self:
        """Every winner delivers in full at once, whatever the trace says."""
        moves: list[Move] = [
            Offer(move.bid, move.time_ms, move.bid.tasks) if isinstance(move, Offer) else move
            for move in self.moves
            if not isinstance(move, Handover)
        ]
        return replace(self, moves=moves)

    def money(self, minor: int) -> str:
        return format_minor(minor, self.settings.decimals)


def _fitting(mechanism: str) -> dict[str, None]:
    """Unsets the terms that only another mechanism has, so that this one can still be tried."""
    return {} if MECHANISMS[mechanism].prices_tasks else {"min_share": None}


def _without(terms: Collection[str], move: Move) -> Move:
    if not isinstance(move, Change) or move.step.changes is None:
        return move
    kept = {name: value for name, value in move.step.changes.given().items() if name not in terms}
    return move._replace(step=move.step.model_copy(update={"changes": Amendment(**kept)}))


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
    market, opened_ms = reader.first_market, reader.live.account.timeline.opened_ms
    settings = CampaignSettings.of(campaign, market.resolution)
    return Trace(campaign, market, settings, opened_ms, reader.moves, reader.highest_values).under()


class _Reader:
    """Turns lines into moves. An offline run sorts out those that no mechanism would see."""

    def __init__(self, campaign: Campaign) -> None:
        self._mechanism = campaign.mechanism
        if not MECHANISMS[campaign.mechanism].refills:
            # Those that refill decide at once and never close a campaign, so they see every bid.
            campaign = campaign.model_copy(update={"mechanism": "half-marginal"})
        self._run = OfflineRun(campaign)
        live = self._run.state.live
        assert live is not None
        self.live: LiveCampaign = live
        self.first_market = live.market
        self.highest_values: Sums | CappedSums | None = None
        self.moves: list[Move] = []
        self._bids: dict[BidKey, TakenBid] = {}
        self._awards_limited = False
        """If so, one mechanism may refuse a bid and take its retry where another does not."""

    def read(self, line: TraceLine) -> None:
        events: list[Event] = []
        if limits := self._run.state.settings.limits:
            self._awards_limited |= (limits.awards_per_user, limits.held_per_gateway) != (
                None,
                None,
            )
        changes_tasks = isinstance(line, Step) and line.changes and line.changes.tasks
        if changes_tasks and not MECHANISMS[self._mechanism].refills:
            raise RefusedError("not_allowed", f"tasks: cannot change under {self._mechanism}")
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
            if any(isinstance(event, TasksChanged) for event in events):
                self._note_values()

    def _note_values(self) -> None:
        earlier = self.highest_values or self.first_market.terms.valuation
        assert isinstance(earlier, Sums | CappedSums)
        pairs = zip_longest(earlier.values, self.live.account.bought.values, fillvalue=0)
        values = list(map(max, pairs))
        groups = earlier.groups if isinstance(earlier, CappedSums) else None
        self.highest_values = sums_of(values, groups)

    def _depends_on_who_wins(self, line: TraceLine, refusal: RefusedError) -> bool:
        if refusal.code == "unknown_bid":
            return not isinstance(line, Delivery) or self._run.machine.key_of(line) in self._bids
        return self._awards_limited and refusal.code in ("over_limit", "already_bid")

    def _read_bid(self, arrival: Arrival, events: list[Event], now_ms: int) -> None:
        settings = self._run.state.settings
        judged = next((event for event in events if isinstance(event, Decided | Awarded)), None)
        key = self._run.machine.key_of(arrival)
        if judged and judged.phase != Phase.CLOSED:
            bid = self._bids[key] = judged.bid
        elif not judged and self._awards_limited and self._run.state.phase is Phase.DECIDING:
            amount = amount_of(arrival, settings.decimals)
            names = task_names_of(arrival, settings.resolution)
            tasks, fingerprint = self.live.market.numbered(names), fingerprint_of(amount, names)
            bid = TakenBid(key.user, key.offer, arrival.gateway or "", amount, tasks, fingerprint)
            self._bids.setdefault(key, bid)
        else:
            return
        self.moves.append(Offer(bid, now_ms))

    def _read_delivery(self, delivery: Delivery, now_ms: int) -> None:
        settings, key = self._run.state.settings, self._run.machine.key_of(delivery)
        bid = self._bids.get(key)
        if bid and delivery.gateway in (None, settings.confirmed_by or bid.gateway):
            names = task_names_of(delivery, settings.resolution)
            tasks = self.live.market.delivered(names)
            if tasks or not names:
                self.moves.append(Handover(key, tasks, now_ms))
