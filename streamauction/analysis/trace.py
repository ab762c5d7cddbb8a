"""A trace held in memory in a machine's own terms, so that it can be played many times."""

from copy import copy
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple, Self

from msgspec import structs

from streamauction.auction.bids import TakenBid
from streamauction.auction.market import Market
from streamauction.auction.settings import Outline
from streamauction.errors import RefusedError
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import Tasks, Valuation
from streamauction.messages.campaign import Campaign
from streamauction.messages.money import format_minor, to_minor
from streamauction.messages.parsing import validate
from streamauction.messages.steps import Step

BidName = tuple[str, str | None]
"""A user and an offer."""


class Offer(NamedTuple):
    bid: TakenBid
    time_ms: int
    senses: Tasks | None = None
    """What it really senses if it wins, and delivers at once. None leaves that to the trace."""

    @property
    def name(self) -> BidName:
        return self.bid.user, self.bid.offer


class Handover(NamedTuple):
    """A delivery from the right sender. It counts if its bid has an open award."""

    name: BidName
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
    outline: Outline
    """As at the opening."""
    opened_ms: int
    moves: list[Move]

    @property
    def valuation(self) -> Valuation:
        return self.market.terms.valuation

    @cached_property
    def offers(self) -> list[Offer]:
        """With the retries of those that a limit may have stopped."""
        return [move for move in self.moves if isinstance(move, Offer)]

    @cached_property
    def first_offers(self) -> list[int]:
        """Where in `moves` each bid is first made."""
        places: dict[BidName, int] = {}
        for place, move in enumerate(self.moves):
            if isinstance(move, Offer):
                places.setdefault(move.name, place)
        return list(places.values())

    @property
    def is_timed(self) -> bool:
        """A line with no time comes when the one before it did."""
        return self.moves[0].time_ms < self.moves[-1].time_ms

    @property
    def bidders(self) -> str:
        """What to call the first offers."""
        return "bids" if self.outline.users_return else "users"

    @cached_property
    def steps(self) -> list[Step]:
        return [move.step for move in self.moves if isinstance(move, Change)]

    @cached_property
    def budget(self) -> int | None:
        """The most that the campaign was ever allowed to spend, amendments included."""
        given = [step.changes.given() for step in self.steps if step.changes]
        budgets = [self.campaign.budget, *(g["budget"] for g in given if "budget" in g)]
        known = [budget for budget in budgets if budget is not None]
        return to_minor(max(known), self.outline.decimals) if known == budgets else None

    @cached_property
    def deliverable(self) -> list[tuple[Bid, int]]:
        """What each bid would bring if it won, and when it is made.

        A bid that is delivered in part is that part, at its share of the amount.
        """
        within_ms, value = self.outline.deliver_within_ms, self.valuation.value
        if within_ms is None:
            return [(Bid(bid.tasks, bid.amount), time_ms) for bid, time_ms, _ in self.offers]
        has_outages = any(step.type == "outage" for step in self.steps)
        awaited: dict[BidName, list[Offer]] = {}
        brought = [(offer, offer.senses) for offer in self.offers if offer.senses]
        for move in self.moves:
            if isinstance(move, Offer) and move.senses is None:
                awaited.setdefault(move.name, []).append(move)
            elif isinstance(move, Handover):
                brought += [
                    (offer, tuple(sorted(set(offer.bid.tasks).intersection(move.tasks))))
                    for offer in awaited.pop(move.name, ())
                    if has_outages or move.time_ms < offer.time_ms + within_ms
                ]
        return [
            (Bid(tasks, offer.bid.amount * value(tasks) // whole), offer.time_ms)
            for offer, tasks in brought
            if tasks and (whole := value(offer.bid.tasks))
        ]

    def objection_to(self, **terms: Any) -> str | None:
        """Why this campaign could not be opened with those terms."""
        # The tasks have little bearing on it, and a million are slow to check.
        fields = self.campaign.model_dump(exclude={"tasks", "groups"}) | {"tasks": {"any": 0}}
        if self.campaign.groups:
            fields["groups"] = {"any": {"tasks": ["any"], "cap": 0}}
        try:
            validate(Campaign, fields | terms)
        except RefusedError as refusal:
            return refusal.message
        return None

    def under(self, **terms: Any) -> Self:
        """The same moves under other terms, which must leave the tasks and their values alone."""
        campaign, market = self.campaign.model_copy(update=terms), copy(self.market)
        untasked = campaign.model_copy(update={"tasks": {"any": Decimal(0)}, "groups": {}})
        market.terms = replace(Market(untasked).terms, valuation=self.valuation)
        outline = structs.replace(
            Outline.of(untasked, self.outline.resolution), task_count=self.outline.task_count
        )
        return replace(self, campaign=campaign, market=market, outline=outline)

    def all_delivering(self) -> Self:
        """Every winner delivers in full at once, whatever the trace says."""
        moves: list[Move] = [
            Offer(move.bid, move.time_ms, move.bid.tasks) if isinstance(move, Offer) else move
            for move in self.moves
            if not isinstance(move, Handover)
        ]
        return replace(self, moves=moves)

    def money(self, minor: int) -> str:
        return format_minor(minor, self.outline.decimals)
