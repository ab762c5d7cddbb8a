"""The auction as a library: no broker, no files."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal

from streamauction.auction.entries import Entry
from streamauction.auction.market import ValueFunction
from streamauction.auction.offline import OfflineRun
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Arrival
from streamauction.messages.campaign import Campaign
from streamauction.messages.parsing import validate
from streamauction.messages.replies import Decision


class Auction:
    """Runs one campaign in memory, deciding exactly as the service would.

    `value` replaces the campaign's task values and caps. It is given the names of a non-empty set
    of tasks, and returns what they are worth together in the campaign's currency.
    """

    def __init__(self, campaign: Campaign, *, value: ValueFunction | None = None) -> None:
        if warning := MECHANISMS[campaign.mechanism].warning(campaign.mechanism):
            warnings.warn(warning, stacklevel=2)
        self._name = campaign.campaign
        self._run = OfflineRun(campaign, value)
        self._decisions: dict[str, Decision] = {}

    def submit(
        self,
        user: str | int,
        bid: Decimal | str | int,
        tasks: Iterable[str | int] | None = None,
        *,
        route: Sequence[tuple[float, float]] | None = None,
        time: datetime | None = None,
    ) -> Decision | None:
        """The user's decision, or None for a sealed bid, which `close` decides.

        A repeat gets the same decision. A bad or a second, different bid raises `RefusedError`.
        """
        fields = {"user": user, "bid": bid, "tasks": tasks, "route": route, "time": time}
        arrival = validate(Arrival, {"campaign": self._name, **fields})
        self._keep(self._run.submit(arrival))
        return self._decisions.get(arrival.user)

    def close(self) -> list[Decision]:
        """Take no more bids, and return every decision in `seq` order."""
        self._keep(self._run.close())
        return list(self._decisions.values())

    @property
    def phase(self) -> str:
        """One of scheduled, observing, collecting, deciding and closed."""
        return str(self._run.machine.phase)

    @property
    def spend(self) -> Decimal:
        return self._run.machine.status().spend

    @property
    def utility(self) -> Decimal:
        """The value of what the winners cover, less what they are paid."""
        return self._run.machine.status().utility

    def _keep(self, entries: list[Entry]) -> None:
        for entry in entries:
            if entry.seq is not None:
                decision = Decision.model_validate_json(entry.body or b"")
                self._decisions[decision.user] = decision
