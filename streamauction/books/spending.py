"""Adds up what a campaign has published, and holds it to the budgets.

It shares nothing with the auction's own account, so a fault in that cannot hide itself.
"""

from collections import Counter
from decimal import Decimal

from pydantic_core import from_json

from streamauction.auction.events import Amended, Awarded, Closed, DecisionEvent, Event
from streamauction.auction.settings import Outline
from streamauction.messages.durations import DAY_MS

Pot = tuple[str] | tuple[str, int] | tuple[str, int, str]
"""A budget or limit by its name, with the day and the party that it counts for."""


class Spending:
    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self._committed = Counter[Pot]()
        self._awards: dict[str, tuple[int, list[Pot]]] = {}
        self._paid = 0

    def fault_in(self, event: Event) -> str | None:
        """Takes the next event, and says what is wrong with it."""
        if isinstance(event, Amended):
            self._outline = event.outline
        elif isinstance(event, Closed):
            if self._minor(from_json(event.body)["total_owed"]) != self._paid:
                return "owes another total than the decisions add up to"
        elif isinstance(event, Awarded) or (
            isinstance(event, DecisionEvent) and (event.payment is not None or self._awards)
        ):
            return self._book(event)
        return None

    def _book(self, event: Awarded | DecisionEvent) -> str | None:
        published = from_json(event.body)
        amount = self._minor(published["payment"] or "0")
        if not isinstance(event, Awarded):
            self._paid += amount
        if award := self._awards.pop(published["id"], None):
            awarded, pots = award
            self._committed.subtract(dict.fromkeys(pots, awarded - amount))
            return "pays more than was awarded" if amount > awarded else None
        allowed = self._allowed(event.time_ms // DAY_MS, published["user"], event.bid.gateway)
        if isinstance(event, Awarded):
            self._awards[published["id"]] = amount, list(allowed)
        # An amendment may have left a pot overfull, and then only adding to it is wrong.
        for pot, most in allowed.items() if amount else ():
            self._committed[pot] += amount
            if most is not None and self._committed[pot] > most:
                return f"goes over {pot[0]}"
        return None

    def _allowed(self, day: int, user: str, gateway: str) -> dict[Pot, int | None]:
        outline, limits = self._outline, self._outline.limits
        return {
            ("budget",): outline.budget,
            ("budget_per_day", day): outline.budget_per_day,
            ("paid_per_user", day, user): limits.paid_per_user if limits else None,
            ("paid_per_gateway", day, gateway): limits.paid_per_gateway if limits else None,
        }

    def _minor(self, amount: str) -> int:
        return int(Decimal(amount).scaleb(self._outline.decimals))
