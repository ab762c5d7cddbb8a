"""Why one user won or lost, from what the journal recorded."""

from streamauction.auction.entries import Entry
from streamauction.auction.market import Market
from streamauction.auction.phases import Phase
from streamauction.books.reading import terms_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.messages.replies import Decision


class Explanation:
    def __init__(self, journal: Journal, campaign: str, user: str) -> None:
        self._terms = terms_of(journal, campaign)
        entry = journal.bid_of(campaign, user)
        if entry is None:
            raise StreamAuctionError(f"{user!r} has made no bid in {campaign!r}")
        self._entry = entry
        self._market = market = Market(self._terms)
        self._worth = market.terms.valuation.value(entry.tasks)
        others = market.terms.valuation.coverage()
        spent = 0
        for winner in self._winners_that_count(journal):
            others.add(winner.tasks)
            spent += winner.payment or 0
        self._added = others.gain(entry.tasks)
        self._left = None if market.terms.budget is None else market.terms.budget - spent

    def facts(self) -> dict[str, object]:
        entry = self._entry
        decision = Decision.model_validate_json(entry.body) if entry.body else None
        return {
            "campaign": entry.campaign,
            "user": entry.user,
            "mechanism": self._terms.mechanism,
            "time": format_ms(entry.time_ms),
            "gateway": entry.gateway,
            "seq": entry.seq,
            "id": decision and decision.id,
            "phase": entry.phase,
            "rule": entry.rule or None,
            "currency": self._terms.currency,
            "bid": self._amount(entry.bid),
            "tasks": len(entry.tasks),
            "value": self._amount(self._worth),
            "added_value": self._amount(self._added),
            "budget_left": self._amount(self._left),
            "price": self._amount(entry.price),
            "payment": self._amount(entry.payment),
            "accepted": decision and decision.accepted,
            "why": self._why(),
        }

    def _winners_that_count(self, journal: Journal) -> list[Entry]:
        """Online, those before this user. With sealed bids, all the others."""
        entry = self._entry
        sealed = entry.phase == Phase.COLLECTING
        return [
            other
            for other in journal.state_entries(entry.campaign)
            if other.payment is not None
            and other.user != entry.user
            and (sealed or other.number < entry.number)
        ]

    def _why(self) -> str:
        entry, money = self._entry, self._money
        bid, user = money(entry.bid), entry.user
        if entry.seq is None:
            return f"The bid of {user} is stored, and is not decided yet."
        if entry.payment is not None:
            capped = ", all that was left of the budget" * (entry.payment == self._left)
            return f"{user} won with a bid of {bid}, and is paid {money(entry.payment)}{capped}."
        lost = f"{user} lost with a bid of {bid}"
        if entry.phase == Phase.CLOSED:
            return f"{lost}: the campaign had closed."
        if entry.bid >= self._worth:
            return f"{lost}: its tasks are worth only {money(self._worth)} to the campaign."
        if entry.phase == Phase.OBSERVING:
            return f"{lost}: it came while the campaign was observing, when no bid wins."
        if entry.phase == Phase.COLLECTING:
            return f"{lost}: others were chosen, and beside them it adds {money(self._added)}."
        if self._left is not None and entry.bid > self._left:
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
