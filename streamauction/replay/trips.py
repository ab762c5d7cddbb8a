"""Trips as a campaign and its trace, whether they were recorded or made up."""

import heapq
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from math import exp
from pathlib import Path
from statistics import NormalDist
from typing import Any

from streamauction.errors import StreamAuctionError
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import MINUTE_MS
from streamauction.messages.moments import format_ms, from_ms
from streamauction.messages.money import currency_decimals
from streamauction.messages.parsing import validate

# With fewer trips, observing a third of them could leave nobody worth buying.
_TRIPS_TO_OBSERVE_MIN = 6
CAMPAIGN_FILE = "campaign.json"
TRACE_FILE = "arrivals.jsonl"
_SPREAD = 0.5
_normal = NormalDist(0, _SPREAD).inv_cdf


@dataclass(frozen=True)
class Trip:
    user: str
    offer: str | None
    bid: str
    cells: list[str]
    start_ms: int | None
    end_ms: int | None
    is_bid_made_up: bool = False
    gateway: str | None = None
    delivers: bool = True
    missed: str | None = None
    """A cell that its delivery leaves out."""


@dataclass(frozen=True)
class ChosenTerms:
    """What the operator chose, under the names of the campaign's keys."""

    name: str
    currency: str = "EUR"
    mechanism: str | None = None
    budget: Decimal | str | None = None
    budget_per_day: Decimal | str | None = None
    refill: str | None = None
    deliver_within: str | None = None
    edition: int | None = None

    @property
    def users_return(self) -> bool:
        return self.refill is not None or self.mechanism == "tariff"

    def decimals(self) -> int:
        if (decimals := currency_decimals(self.currency.upper())) is None:
            raise StreamAuctionError(f"--currency: {self.currency} is not an ISO 4217 currency")
        return decimals

    def campaign(
        self, values: Mapping[str, Any], description: str, trips: int, last_ms: int
    ) -> Campaign:
        """A tariff whose values do not refill closes just after `last_ms`."""
        fields: dict[str, Any] = {key: v for key, v in vars(self).items() if key != "name"}
        if self.users_return:
            fields["mechanism"] = self.mechanism or "tariff"
            fields["closes_at"] = None if self.refill else from_ms(last_ms + MINUTE_MS)
        else:
            fields["expected_arrivals"] = trips
            fields["observe"] = 0 if trips < _TRIPS_TO_OBSERVE_MIN else None
        fields |= {"campaign": self.name, "description": description, "tasks": dict(values)}
        return validate(Campaign, {key: v for key, v in fields.items() if v is not None})

    def trace(self, trips: Iterable[Trip]) -> Iterator[dict[str, Any]]:
        """A bid at each trip's start and a delivery at its end. Give the trips in order."""
        due: list[tuple[float, int, dict[str, Any]]] = []
        for number, trip in enumerate(trips):
            while due and (trip.start_ms is None or due[0][0] <= trip.start_ms):
                yield heapq.heappop(due)[-1]
            names = {"campaign": self.name, "user": trip.user, "offer": trip.offer}
            bid = {"bid": trip.bid, "synthetic_bid": trip.is_bid_made_up or None}
            yield _line(names | bid, trip.gateway, trip.start_ms, trip.cells)
            if self.deliver_within and trip.delivers:
                sensed = [cell for cell in trip.cells if cell != trip.missed]
                delivery = _line({"type": "delivery"} | names, trip.gateway, trip.end_ms, sensed)
                heapq.heappush(due, (trip.end_ms or 0, number, delivery))
        yield from (delivery for _, _, delivery in sorted(due))


def _line(
    head: Mapping[str, Any], gateway: str | None, time_ms: int | None, cells: list[str]
) -> dict[str, Any]:
    time = None if time_ms is None else format_ms(time_ms).replace(".000Z", "Z")
    fields = {**head, "gateway": gateway, "time": time, "tasks": cells}
    return {key: value for key, value in fields.items() if value is not None}


def write_market(folder: Path, campaign: Campaign, arrivals: Iterable[bytes]) -> None:
    """Earlier files stay until both new ones are whole."""
    terms = campaign.model_dump_json(indent=2, exclude_defaults=True).encode()
    contents = {folder / TRACE_FILE: arrivals, folder / CAMPAIGN_FILE: [terms]}
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}") for path in contents}
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for path, lines in contents.items():
            with drafts[path].open("wb") as draft:
                draft.writelines(line + b"\n" for line in lines)
        for path in contents:
            drafts[path].replace(path)
    finally:
        for path in contents:
            drafts[path].unlink(missing_ok=True)


def synthetic_cost(length_km: float, cost_per_km: float, draw: float) -> float:
    """Log-normal, with the distance's cost as its median. `draw` is uniform from 0 to 1."""
    return length_km * cost_per_km * exp(_normal(min(max(draw, 1e-9), 1 - 1e-9)))
