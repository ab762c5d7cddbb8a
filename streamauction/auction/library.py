"""The auction as a library: no broker, no files."""

import warnings
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Decimal

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, DecisionEvent, Event
from streamauction.auction.market import ValueFunction
from streamauction.auction.offline import OfflineRun
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Arrival, Delivery, Quote
from streamauction.messages.campaign import Campaign
from streamauction.messages.money import from_minor
from streamauction.messages.parsing import validate
from streamauction.messages.replies import Award, Decision, Price

TaskNames = Iterable[str | int]
Places = Sequence[tuple[float, float]]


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
        self._awards: dict[BidKey, Award] = {}
        self._decisions: dict[BidKey, Decision] = {}

    def submit(
        self,
        user: str | int,
        bid: Decimal | str | int,
        tasks: TaskNames | None = None,
        *,
        route: Places | None = None,
        time: datetime | None = None,
        offer: str | int | None = None,
        gateway: str | None = None,
    ) -> Decision | Award | None:
        """The bid's decision; its award, if it wins and is paid on delivery; None if it is sealed.

        A repeat gets the same answer. A bad or a second, different bid raises `RefusedError`.
        """
        fields = {"user": user, "bid": bid, "offer": offer, "gateway": gateway, "time": time}
        arrival = validate(Arrival, self._about(tasks, route) | fields)
        key = self._feed(arrival)
        return self._decisions.get(key) or self._awards.get(key)

    def deliver(
        self,
        user: str | int,
        tasks: TaskNames | None = None,
        *,
        route: Places | None = None,
        time: datetime | None = None,
        offer: str | int | None = None,
        gateway: str | None = None,
    ) -> Decision:
        """The bid's decision, whatever that was. With no `gateway`, the sender is not checked."""
        fields = {"user": user, "offer": offer, "gateway": gateway, "time": time}
        return self._decisions[self._feed(validate(Delivery, self._about(tasks, route) | fields))]

    def quote(
        self,
        tasks: TaskNames | None = None,
        *,
        route: Places | None = None,
        time: datetime | None = None,
        gateway: str | None = None,
        user: str | int | None = None,
    ) -> Price:
        """What a bid for these tasks would be paid, where prices are public."""
        fields = {"gateway": gateway, "time": time, "user": user}
        price = self._run.quote(validate(Quote, self._about(tasks, route) | fields))
        self._keep(self._run.pass_time(time))
        return price

    def advance(self, time: datetime) -> list[Decision]:
        """Let time pass, and return the decisions that it brings, such as of awards that lapse."""
        return self._keep(self._run.pass_time(time))

    def close(self) -> list[Decision]:
        """Take no more bids, let open awards lapse, and return every decision in `seq` order."""
        self._keep(self._run.close())
        return list(self._decisions.values())

    @property
    def phase(self) -> str:
        """One of scheduled, observing, collecting, deciding, delivering and closed."""
        return str(self._run.state.phase)

    @property
    def spend(self) -> Decimal:
        """What the accepted decisions pay."""
        return self._run.state.status().spend

    @property
    def reserved(self) -> Decimal:
        """What the open awards would pay."""
        return from_minor(self._run.state.totals.reserved, self._run.state.settings.decimals)

    @property
    def utility(self) -> Decimal:
        """The value of what the accepted decisions bought, less what they pay."""
        return self._run.state.status().utility

    def _about(self, tasks: TaskNames | None, route: Places | None) -> dict[str, object]:
        return {"campaign": self._name, "tasks": tasks, "route": route}

    def _feed(self, message: Arrival | Delivery) -> BidKey:
        self._keep(self._run.feed(message))
        if self._awards:  # A repeat does not move the clock, but its award may be over by now.
            self._keep(self._run.pass_time(message.time))
        return self._run.machine.key_of(message)

    def _keep(self, events: list[Event]) -> list[Decision]:
        fresh = []
        for event in events:
            if isinstance(event, Awarded):
                self._awards[event.bid.key(self._name)] = Award.model_validate_json(event.body)
            elif isinstance(event, DecisionEvent):
                key = event.bid.key(self._name)
                self._awards.pop(key, None)
                self._decisions[key] = Decision.model_validate_json(event.body)
                fresh.append(self._decisions[key])
        return fresh
