"""Why one bid won or lost, and what became of its award."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pydantic_core import from_json

from streamauction.auction.events import (
    Amended,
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
from streamauction.auction.live_campaign import LiveCampaign
from streamauction.auction.phases import Phase
from streamauction.auction.recorder import capped_by
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.state import CampaignState
from streamauction.books.reading import opening_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.mechanisms.purchases import Settlement
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import UNDER_MIN_PAYMENT
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.printable import shown_name

Life = Sequence[BidEvent]
"""The events of one bid."""
_Judged = Held | Decided | Awarded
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
        raise no_bid_by(user, campaign)
    return dict(bids)


def no_bid_by(user: str, campaign: str) -> StreamAuctionError:
    return StreamAuctionError(
        f"{shown_name(user)} has made no bid in {shown_name(campaign)}. "
        "One that was answered with an error is not kept."
    )


def in_brief(life: Life, decimals: int) -> Facts:
    first, last = life[0], life[-1]
    published = {} if isinstance(last, Held) else from_json(last.body)
    return {
        "offer": first.bid.offer,
        "time": format_ms(first.time_ms),
        "state": published.get("reason", "awarded" if published else "held"),
        "bid": format_minor(first.bid.amount, decimals),
        "payment": None if isinstance(last, Awarded) else published.get("payment"),
    }


def stories_of(journal: Journal, lives: Sequence[Life]) -> list[Facts]:
    """Of bids in one campaign. It is replayed only for a sealed bid, or a bid before format 3."""
    if not lives:
        return []
    background = _Background(journal, lives[0][0].campaign)
    judged = [_judged(life) for life in lives]
    replayed = _circumstances_of(journal, [event for event in judged if _needs_replay(event)])
    return [
        _Story(background, life, replayed.get(event.number) or _as_stored(event)).in_short()
        for life, event in zip(lives, judged, strict=True)
    ]


def explain(journal: Journal, life: Life) -> Facts:
    judged = _judged(life)
    then = _circumstances_of(journal, [judged])[judged.number]
    return _Story(_Background(journal, judged.campaign), life, then).in_full()


class _Circumstances(NamedTuple):
    """How a campaign stood when one bid came."""

    value: int
    """Of the bid's tasks, by themselves."""
    added_value: int
    """Beside the wins that then stood or, with sealed bids, beside all the other winners."""
    capped_by: str | None
    """The tightest budget or limit, where the price stopped at it."""
    budget_left: int | None = None
    task_names: Sequence[str] = ()


class _Background:
    """What the stories of a campaign's bids share."""

    def __init__(self, journal: Journal, campaign: str) -> None:
        self.journal = journal
        self.outages = list(journal.milestones(campaign, Interrupted))
        self._opened = opening_of(journal, campaign)
        self._amended = list(journal.milestones(campaign, Amended))

    def settings_at(self, number: int) -> CampaignSettings:
        earlier = [event.settings for event in self._amended if event.number < number]
        return earlier[-1] if earlier else self._opened.settings


class _Story:
    def __init__(self, background: _Background, life: Life, then: _Circumstances) -> None:
        self._background, self._life, self._then = background, life, then
        self._judged = judged = _judged(life)
        self._settings = background.settings_at(judged.number)
        self._decision = life[-1] if isinstance(life[-1], DecisionEvent) else None
        key, has_lapsed = judged.bid.key(judged.campaign), isinstance(life[-1], Lapsed)
        self._late = background.journal.late_delivery(key) if has_lapsed else None

    def in_short(self) -> Facts:
        judged, facts = self._judged, in_brief(self._life, self._settings.decimals)
        story = self._story(judged) if isinstance(judged, Awarded) else []
        return facts | {"gateway": judged.bid.gateway, "why": self._why(), "story": story}

    def in_full(self) -> Facts:
        judged, decision, bid = self._judged, self._decision, self._judged.bid
        verdict = None if isinstance(judged, Held) else judged
        facts: Facts = {
            "campaign": judged.campaign,
            "user": bid.user,
            **({} if bid.offer is None else {"offer": bid.offer}),
            "mechanism": self._settings.mechanism,
            "time": format_ms(judged.time_ms),
            "gateway": bid.gateway,
            "seq": decision and decision.seq,
            "id": verdict and from_json(verdict.body)["id"],
            "phase": judged.phase,
            "rule": verdict and verdict.rule,
            "currency": self._settings.currency,
            "bid": self._amount(bid.amount),
            "tasks": len(bid.tasks),
            "value": self._amount(self._then.value),
            "added_value": self._amount(self._then.added_value),
            "budget_left": self._amount(self._then.budget_left),
            "price": self._amount(verdict.price if verdict else None),
            "payment": self._amount(decision.payment if decision else None),
            "accepted": decision and decision.payment is not None,
        }
        if self._then.capped_by:
            facts["capped_by"] = self._then.capped_by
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
        if self._late:
            facts["delivered_late_at"] = format_ms(self._late.time_ms)
        return facts | {"story": self._story(award)}

    def _story(self, award: Awarded) -> list[Facts]:
        return [{"time": format_ms(at), "event": told} for at, told in self._moments(award)]

    def _moments(self, award: Awarded) -> Iterator[tuple[int, str]]:
        bid, end = award.bid, self._decision
        through = f" through {shown_name(bid.gateway)}" if bid.gateway else ""
        waits = ", and waits its turn" if award.was_held else ""
        yield award.time_ms, f"A bid of {self._money(bid.amount)} comes{through}{waits}."
        made_ms = award.made_ms(self._settings)
        yield made_ms, f"It wins, and {self._money(award.reserved)} is reserved for its tasks."
        for event in self._background.outages:
            if award.number < event.number and (end is None or event.number < end.number):
                yield event.time_ms, "The auctioneer is back from an outage, and allows more time."
        if end:
            yield max(end.time_ms, made_ms), self._ending(award)
        if late := self._late:
            yield late.time_ms, self._lateness()

    def _lateness(self) -> str:
        late, end = self._late, self._decision
        if late is None or end is None:
            return ""
        seconds = max(1, round((late.time_ms - end.time_ms) / 1000))
        length = f"{seconds} s" if seconds < 120 else f"{round(seconds / 60):,} min"
        return f"{_a_delivery(late.sender)} came {length} too late."

    def _ending(self, award: Awarded) -> str:
        end, count = self._decision, len(award.bid.tasks)
        if isinstance(end, Voided):
            return "The operator voided the award, so nothing is paid."
        if isinstance(end, Lapsed):
            return "No delivery came in time, so the award lapsed and nothing is paid."
        if not isinstance(end, Delivered):
            return f"Nothing is owed unless it is delivered by {format_ms(award.deliver_by_ms)}."
        came = _a_delivery(end.sender)
        if end.payment is None:
            return f"{came} had none of the tasks, so nothing is paid."
        paid = f"{self._money(end.payment)} is paid"
        if not end.missed:
            return f"{came} had every task, so {paid}."
        forfeited = f"{self._money(award.reserved - end.payment)} is forfeited"
        return f"{came} missed {len(end.missed):,} of {count:,} tasks, so {forfeited} and {paid}."

    def _why(self) -> str:
        judged, cap = self._judged, self._then.capped_by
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
            ending = f"{self._ending(judged)} {self._lateness()}".rstrip()
            return f"{user} won with a bid of {bid}, and was awarded {won}. {ending}"
        return f"{user} won with a bid of {bid}, and is paid {won}."

    def _why_lost(self, lost: Decided | Awarded) -> str:
        then, money, cap = self._then, self._money, self._then.capped_by
        if lost.phase == Phase.CLOSED:
            return "the campaign had closed"
        if lost.rule == "over limit":
            return "when its turn came, the limits on undelivered awards left no room for it"
        if not lost.bid.tasks:
            return "it names none of the campaign's tasks"
        if lost.rule == UNDER_MIN_PAYMENT and not cap:
            least = f"min_payment ({money(self._settings.least_payment)})"
            return f"the price for its tasks was {money(lost.price or 0)}, under {least}"
        if lost.bid.amount >= then.value:
            return f"its tasks are worth only {money(then.value)} to the campaign"
        if lost.phase == Phase.OBSERVING:
            return "it came while the campaign was observing, when no bid wins"
        if lost.phase == Phase.COLLECTING:
            return f"others were chosen, and beside them it adds {money(then.added_value)}"
        if then.added_value <= 0:
            return "earlier wins cover its tasks, so it would add nothing"
        if cap:
            return f"only {money(lost.price or 0)} was left of {_CAPS[cap]}"
        if lost.price and lost.price > 0:
            return f"the price for its tasks was {money(lost.price)}, and it did not beat that"
        adds = f"its tasks would add {money(then.added_value)}"
        if lost.rule == "enough winners":
            return f"{adds}, but there were already as many winners as tasks"
        if MECHANISMS[self._settings.mechanism].observes and lost.price is None:
            return f"{adds}, but observed bids had offered them, which left no price to pay"
        return f"{adds}, but {self._settings.mechanism} then offered nothing for them"

    def _amount(self, minor: int | None) -> str | None:
        return None if minor is None else format_minor(minor, self._settings.decimals)

    def _money(self, minor: int) -> str:
        return f"{self._amount(minor)} {self._settings.currency}"


def _a_delivery(sender: str) -> str:
    return f"A delivery from {shown_name(sender)}" if sender else "A delivery"


def _judged(life: Life) -> _Judged:
    return [event for event in life if isinstance(event, _Judged)][-1]


def _needs_replay(event: _Judged) -> bool:
    """Awards are never replayed, so one from before format 3 does not say what capped it."""
    if not isinstance(event, Decided) or event.phase == Phase.CLOSED:
        return False
    return event.value is None or (event.phase == Phase.COLLECTING and event.payment is None)


def _as_stored(event: _Judged) -> _Circumstances:
    if isinstance(event, Decided):
        return _Circumstances(event.value or 0, event.added_value or 0, event.capped_by)
    return _Circumstances(0, 0, event.capped_by if isinstance(event, Awarded) else None)


def _circumstances_of(journal: Journal, judged: Sequence[_Judged]) -> dict[int, _Circumstances]:
    """By each event's number, from one replay."""
    if not judged:
        return {}
    campaign, found = judged[0].campaign, {}
    state = CampaignState.restore(opening_of(journal, campaign))
    live = state.live  # The state lets go of it at the close.
    if live is None:
        raise StreamAuctionError(f"{campaign!r} has no opening")
    on_arrival = {event.number: event for event in judged if event.phase != Phase.COLLECTING}
    for event in journal.events(campaign, after=state.number):
        if event.number in on_arrival:
            found[event.number] = _as_it_stands(live, on_arrival[event.number])
        if state.live is None or len(found) == len(judged):
            break
        state.replay(event)
    return found | {e.number: _as_it_stands(live, e) for e in judged if e.number not in found}


def _as_it_stands(live: LiveCampaign, event: _Judged) -> _Circumstances:
    bid, account, market = event.bid, live.account, live.market
    if isinstance(event, Decided) and event.phase == Phase.COLLECTING and event.payment is not None:
        account.bought.settle(Settlement((), bid.tasks, event.time_ms, event.time_ms))
    price = None if isinstance(event, Held) else event.price
    return _Circumstances(
        value=market.terms.valuation.value(bid.tasks),
        added_value=account.bought.worth(bid.tasks, event.time_ms),
        capped_by=capped_by(account, bid, event.time_ms, price),
        budget_left=account.budget_left,
        task_names=market.task_names,
    )
