"""Why one user won or lost, from what the journal recorded."""

from streamauction.auction.events import Decided, Held
from streamauction.auction.market import Market
from streamauction.auction.phases import Phase
from streamauction.books.reading import opening_of, terms_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.messages.replies import Decision


class Explanation:
    def __init__(self, journal: Journal, campaign: str, user: str) -> None:
        self._terms = terms_of(journal, campaign)
        events = [
            e for e in journal.events_of_user(campaign, user) if isinstance(e, Decided | Held)
        ]
        if not events:
            raise StreamAuctionError(f"{user!r} has made no bid in {campaign!r}")
        self._entry = entry = events[-1]
        self._decided = entry if isinstance(entry, Decided) else None
        self._market = market = Market(self._terms)
        self._worth = market.terms.valuation.value(entry.bid.tasks)
        others = market.terms.valuation.coverage()
        spent = 0
        for winner in self._winners_that_count(journal):
            others.add(winner.bid.tasks)
            spent += winner.payment or 0
        self._added = others.gain(entry.bid.tasks)
        budget = opening_of(journal, campaign).outline.budget
        self._left = None if budget is None else budget - spent

    def facts(self) -> dict[str, object]:
        entry, decided = self._entry, self._decided
        decision = decided and Decision.model_validate_json(decided.body)
        return {
            "campaign": entry.campaign,
            "user": entry.bid.user,
            "mechanism": self._terms.mechanism,
            "time": format_ms(entry.time_ms),
            "gateway": entry.bid.gateway,
            "seq": decided and decided.seq,
            "id": decision and decision.id,
            "phase": entry.phase,
            "rule": decided and decided.rule,
            "currency": self._terms.currency,
            "bid": self._amount(entry.bid.amount),
            "tasks": len(entry.bid.tasks),
            "value": self._amount(self._worth),
            "added_value": self._amount(self._added),
            "budget_left": self._amount(self._left),
            "price": self._amount(decided.price if decided else None),
            "payment": self._amount(decided.payment if decided else None),
            "accepted": decision and decision.accepted,
            "why": self._why(),
        }

    def _winners_that_count(self, journal: Journal) -> list[Decided]:
        """Online, those before this user. With sealed bids, all the others."""
        entry = self._entry
        sealed = entry.phase == Phase.COLLECTING
        return [
            other
            for other in journal.decisions(entry.campaign)
            if isinstance(other, Decided)
            and other.payment is not None
            and other.bid.user != entry.bid.user
            and (sealed or other.number < entry.number)
        ]

    def _why(self) -> str:
        entry, money = self._entry, self._money
        bid, user = money(entry.bid.amount), entry.bid.user
        if isinstance(entry, Held):
            return f"The bid of {user} is stored, and is not decided yet."
        if entry.payment is not None:
            capped = ", all that was left of the budget" * (entry.payment == self._left)
            return f"{user} won with a bid of {bid}, and is paid {money(entry.payment)}{capped}."
        lost = f"{user} lost with a bid of {bid}"
        if entry.phase == Phase.CLOSED:
            return f"{lost}: the campaign had closed."
        if entry.bid.amount >= self._worth:
            return f"{lost}: its tasks are worth only {money(self._worth)} to the campaign."
        if entry.phase == Phase.OBSERVING:
            return f"{lost}: it came while the campaign was observing, when no bid wins."
        if entry.phase == Phase.COLLECTING:
            return f"{lost}: others were chosen, and beside them it adds {money(self._added)}."
        if self._left is not None and entry.bid.amount > self._left:
            return f"{lost}: only {money(self._left)} was left of the budget."
        if not entry.price or entry.price < 0:
            return f"{lost}: others cover its tasks, so no bid would have won."
        return (
            f"{lost}: the price for its tasks was {money(entry.price)}, and it did not beat that."
        )

    def _amount(self, minor: int | None) -> str | None:
        return None if minor is None else format_minor(minor, self._market.decimals)

    def _money(self, minor: int) -> str:
        return f"{self._amount(minor)} {self._terms.currency}"
