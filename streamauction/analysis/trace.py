"""A trace held in memory as the bids that reach a mechanism, so that it can be run many times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from streamauction.auction.events import Awarded, Decided
from streamauction.auction.market import Market
from streamauction.auction.offline import OfflineRun
from streamauction.auction.outline import Outline
from streamauction.auction.phases import Phase
from streamauction.errors import RefusedError
from streamauction.mechanisms.rule import Bid, Terms
from streamauction.messages.campaign import Campaign
from streamauction.messages.money import format_minor
from streamauction.messages.parsing import validate
from streamauction.messages.steps import TraceLine


class Offer(NamedTuple):
    user: str
    bid: Bid
    time_ms: int


@dataclass(frozen=True)
class Trace:
    campaign: Campaign
    terms: Terms
    outline: Outline
    """As at the opening. It has the deadlines and the currency's digits."""
    offers: list[Offer]

    @classmethod
    def admit(
        cls,
        campaign: Campaign,
        lines: Iterable[tuple[int, TraceLine | RefusedError]],
        on_refusal: Callable[[int, RefusedError], None],
    ) -> Self:
        """The state machine itself sorts out repeats, refusals and arrivals after the close."""
        # This rule decides at once and never closes the campaign, so every bid reaches it.
        run = OfflineRun(campaign.model_copy(update={"mechanism": "half-marginal"}))
        offers = []
        for line, arrival in lines:
            try:
                if isinstance(arrival, RefusedError):
                    raise arrival
                offers += [
                    Offer(entry.bid.user, Bid(entry.bid.tasks, entry.bid.amount), entry.time_ms)
                    for entry in run.feed(arrival)
                    if isinstance(entry, Decided | Awarded) and entry.phase != Phase.CLOSED
                ]
            except RefusedError as refusal:
                on_refusal(line, refusal)
        market = Market(campaign)
        return cls(campaign, market.terms, Outline.of(campaign, market.resolution), offers)

    @property
    def bids(self) -> list[Bid]:
        return [offer.bid for offer in self.offers]

    def observing(self, observe: int) -> Self:
        return replace(self, terms=replace(self.terms, observe=observe))

    def objection_to(self, mechanism: str) -> str | None:
        """Why this campaign could not be opened with that mechanism."""
        # The tasks have no bearing on it, and a million are slow to check.
        terms = self.campaign.model_dump(exclude={"tasks", "groups"})
        try:
            validate(Campaign, terms | {"tasks": {"any": 0}, "mechanism": mechanism})
        except RefusedError as refusal:
            return refusal.message
        return None

    def money(self, minor: int) -> str:
        return format_minor(minor, self.outline.decimals)
