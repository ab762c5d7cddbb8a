"""Why one bid won or lost, and what became of its award."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Any

from pydantic_core import from_json

from streamauction.auction.events import (
    Awarded,
    BidEvent,
    Decided,
    DecisionEvent,
    Delivered,
    Held,
    Interrupted,
    Lapsed,
    Voided,
)
from streamauction.auction.phases import Phase
from streamauction.books.circumstances import circumstances_of
from streamauction.books.reading import opening_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.printable import shown_name

Facts = dict[str, Any]

_CAPS = {
    "budget": "the budget",
    "budget_per_day": "the day's budget (budget_per_day)",
    "paid_per_user": "the user's limit for the day (paid_per_user)",
    "paid_per_gateway": "the gateway's limit for the day (paid_per_gateway)",
}


def bids_of(journal: Journal, campaign: str, user: str) -> dict[str | None, list[BidEvent]]:
    """The events of each of the user's bids, by its offer."""
    opening_of(journal, campaign)
    bids = defaultdict(list)
    for event in journal.events_of_user(campaign, user):
        bids[event.bid.offer].append(event)
    if not bids:
        raise StreamAuctionError(
            f"{shown_name(user)} has made no bid in {shown_name(campaign)}. "
            "One that was answered with an error is not kept"
        )
    return dict(bids)


def in_brief(life: Sequence[BidEvent], decimals: int) -> Facts:
    first, last = life[0], life[-1]
    published = {} if isinstance(last, Held) else from_json(last.body)
    return {
        "offer": first.bid.offer,
        "time": format_ms(first.time_ms),
        "state": published.get("reason", "awarded" if published else "held"),
        "bid": format_minor(first.bid.amount, decimals),
        "payment": None if isinstance(last, Awarded) else published.get("payment"),
    }


class Explanation:
    def __init__(self, journal: Journal, life: Sequence[BidEvent]) -> None:
        """`life` is the events of one bid."""
        self._journal = journal
        self._outline = opening_of(journal, life[0].campaign).outline
        self._judged = [e for e in life if isinstance(e, Held | Decided | Awarded)][-1]
        self._decision = life[-1] if isinstance(life[-1], DecisionEvent) else None
        self._then = circumstances_of(journal, self._judged)

    def facts(self) -> Facts:
        judged, decision, bid = self._judged, self._decision, self._judged.bid
        verdict = None if isinstance(judged, Held) else judged
        facts: Facts = {
            "campaign": judged.campaign,
            "user": bid.user,
            **({} if bid.offer is None else {"offer": bid.offer}),
            "mechanism": self._outline.mechanism,
            "time": format_ms(judged.time_ms),
            "gateway": bid.gateway,
            "seq": decision and decision.seq,
            "id": verdict and from_json(verdict.body)["id"],
            "phase": judged.phase,
            "rule": verdict and verdict.rule,
            "currency": self._outline.currency,
            "bid": self._amount(bid.amount),
            "tasks": len(bid.tasks),
            "value": self._amount(self._then.value),
            "added_value": self._amount(self._then.added_value),
            "budget_left": self._amount(self._then.caps.get("budget")),
            "price": self._amount(verdict.price if verdict else None),
            "payment": self._amount(decision.payment if decision else None),
            "accepted": decision and decision.payment is not None,
        }
        if cap := self._cap():
            facts["capped_by"] = cap
        if isinstance(judged, Awarded):
            facts |= self._about_award(judged)
        return facts | {"why": self._why()}

    def _about_award(self, award: Awarded) -> Facts:
        end, forfeits = self._decision, from_json(award.body)["tasks"]
        facts: Facts = {
            "awarded": self._amount(award.reserved),
            "reserved": self._amount(0 if end else award.reserved),
            "lapsed": self._amount(award.reserved - (end.payment or 0) if end else 0),
            "deliver_by": format_ms(award.deliver_by_ms),
            "reason": end and from_json(end.body)["reason"],
        }
        if isinstance(end, Delivered):
            missed = [self._then.task_names[task] for task in end.missed]
            facts["missed"] = {name: forfeits[name] for name in missed}
        story = [{"time": format_ms(at), "event": told} for at, told in self._story(award)]
        return facts | {"story": story}

    def _story(self, award: Awarded) -> Iterator[tuple[int, str]]:
        bid, end = award.bid, self._decision
        through = f" through {shown_name(bid.gateway)}" if bid.gateway else ""
        waits = ", and waits its turn" if award.was_held else ""
        yield award.time_ms, f"A bid of {self._money(bid.amount)} comes{through}{waits}."
        made_ms = award.made_ms(self._outline)
        yield made_ms, f"It wins, and {self._money(award.reserved)} is reserved for its tasks."
        later = self._journal.events(award.campaign, after=award.number)
        for event in takewhile(lambda event: end is None or event.number < end.number, later):
            if isinstance(event, Interrupted):
                yield event.time_ms, "The auctioneer is back from an outage, and allows more time."
        if end:
            yield max(end.time_ms, made_ms), self._ending(award)

    def _ending(self, award: Awarded) -> str:
        end, count = self._decision, len(award.bid.tasks)
        if isinstance(end, Voided):
            return "The operator voided the award, so nothing is paid."
        if isinstance(end, Lapsed):
            return "No delivery came in time, so the award lapsed and nothing is paid."
        if not isinstance(end, Delivered):
            return f"Nothing is owed unless it is delivered by {format_ms(award.deliver_by_ms)}."
        came = f"A delivery from {shown_name(end.sender)}" if end.sender else "A delivery"
        if end.payment is None:
            return f"{came} had none of the tasks, so nothing is paid."
        paid = f"{self._money(end.payment)} is paid"
        if not end.missed:
            return f"{came} had every task, so {paid}."
        forfeited = f"{self._money(award.reserved - end.payment)} is forfeited"
        return f"{came} missed {len(end.missed):,} of {count:,} tasks, so {forfeited} and {paid}."

    def _cap(self) -> str | None:
        """The tightest budget or limit, where the price stopped at it."""
        caps, judged = self._then.caps, self._judged
        tightest = min(caps, key=caps.__getitem__, default=None)
        if tightest is None or isinstance(judged, Held):
            return None
        return tightest if judged.price == caps[tightest] else None

    def _why(self) -> str:
        judged, cap = self._judged, self._cap()
        user, bid = shown_name(judged.bid.user), self._money(judged.bid.amount)
        if isinstance(judged, Held):
            return f"The bid of {user} is stored, and is not decided yet."
        amount = judged.reserved if isinstance(judged, Awarded) else judged.payment
        if amount is None:
            return f"{user} lost with a bid of {bid}: {self._why_lost(judged)}."
        won = self._money(amount)
        if cap and amount == judged.price:
            won += f", all that was left of {_CAPS[cap]}"
        if isinstance(judged, Awarded):
            return f"{user} won with a bid of {bid}, and was awarded {won}. {self._ending(judged)}"
        return f"{user} won with a bid of {bid}, and is paid {won}."

    def _why_lost(self, lost: Decided | Awarded) -> str:
        then, money, cap = self._then, self._money, self._cap()
        if lost.phase == Phase.CLOSED:
            return "the campaign had closed"
        if lost.rule == "over limit":
            return "when its turn came, the limits on undelivered awards left no room for it"
        if not lost.bid.tasks:
            return "it names none of the campaign's tasks"
        if lost.bid.amount >= then.value:
            return f"its tasks are worth only {money(then.value)} to the campaign"
        if lost.phase == Phase.OBSERVING:
            return "it came while the campaign was observing, when no bid wins"
        if lost.phase == Phase.COLLECTING:
            return f"others were chosen, and beside them it adds {money(then.added_value)}"
        if then.added_value <= 0:
            return "earlier wins cover its tasks, so it would add nothing"
        if cap:
            return f"only {money(then.caps[cap])} was left of {_CAPS[cap]}"
        if lost.price and lost.price > 0:
            return f"the price for its tasks was {money(lost.price)}, and it did not beat that"
        adds = f"its tasks would add {money(then.added_value)}"
        if lost.rule == "enough winners":
            return f"{adds}, but there were already as many winners as tasks"
        if MECHANISMS[self._outline.mechanism].observes and lost.price is None:
            return f"{adds}, but observed bids had offered them, which left no price to pay"
        return f"{adds}, but {self._outline.mechanism} then offered nothing for them"

    def _amount(self, minor: int | None) -> str | None:
        return None if minor is None else format_minor(minor, self._outline.decimals)

    def _money(self, minor: int) -> str:
        return f"{self._amount(minor)} {self._outline.currency}"
