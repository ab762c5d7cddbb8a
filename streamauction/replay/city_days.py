"""Days in a made-up city, whose people ride again and again, and deliver what they win."""

from bisect import bisect
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import accumulate
from math import ceil

from streamauction.errors import StreamAuctionError
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import HOUR_MS
from streamauction.messages.moments import from_ms, to_ms
from streamauction.messages.money import format_minor
from streamauction.replay.city_map import CELL_STEP_KM
from streamauction.replay.generate import DECIMALS, draw_city, draw_routes
from streamauction.replay.trips import ChosenTerms, Trip, synthetic_cost

_FIRST_MONDAY = datetime(2027, 1, 4, tzinfo=UTC)
_DAYS_MAX = 3650
_SPEED_KM_H = 18
# How busy each hour is, from midnight on.
_WEEKDAY = (2, 1, 1, 1, 2, 6, 16, 40, 48, 26, 18, 19, 23, 22, 21, 27, 38, 48, 36, 22, 14, 10, 7, 4)
_WEEKEND = (5, 4, 2, 1, 1, 2, 3, 6, 10, 16, 21, 24, 25, 24, 23, 23, 22, 21, 19, 16, 12, 10, 9, 7)
_STANDING = ChosenTerms("city", refill="6h", deliver_within="2h")


def city_days(
    terms: ChosenTerms = _STANDING,
    *,
    seed: int = 0,
    days: int = 3,
    arrivals: int = 3000,
    cells: int = 1200,
    cost_per_km: float = 0.5,
    users: int = 200,
    gateways: int = 0,
    undelivered: float = 0,
    incomplete: float = 0,
    start: datetime = _FIRST_MONDAY,
) -> tuple[Campaign, Iterator[Arrival | Delivery]]:
    """A campaign and its trace, made as it is read and in order of time.

    `arrivals` counts the bids of all days. Where users return, they share the trips; otherwise
    each trip has its own. With `deliver_within`, every trip ends in a delivery, won or lost, but
    for the share `undelivered`. The share `incomplete` of the deliveries misses a cell. Neither
    share changes any bid. With `gateways`, each line names its sender.
    """
    if not 0 < days <= _DAYS_MAX or min(arrivals, users) < 1 or gateways < 0:
        raise StreamAuctionError(f"give from 1 to {_DAYS_MAX:,} days, a user and an arrival")
    if not (0 <= undelivered <= 1 and 0 <= incomplete <= 1):
        raise StreamAuctionError("a share of the trips must be from 0 to 1")
    if (undelivered or incomplete) and not terms.deliver_within:
        raise StreamAuctionError("no trip can fail to deliver without --deliver-within")
    city_map, values, draw = draw_city(seed, cells, cost_per_km)
    start_ms = to_ms(start)
    hours = (from_ms(start_ms + hour * HOUR_MS) for hour in range(24 * days))
    busy = [(_WEEKDAY if hour.weekday() < 5 else _WEEKEND)[hour.hour] for hour in hours]
    before = [0, *accumulate(busy)]

    def time_ms(share: float) -> int:
        """When this share of all trips has started, to the second."""
        hour = bisect(before, share * before[-1], hi=len(busy)) - 1
        within = (share * before[-1] - before[hour]) / busy[hour]
        return start_ms + 1000 * int((hour + within) * 3600)

    def trips() -> Iterator[Trip]:
        draw_route = draw_routes(city_map, draw)
        for number in range(arrivals):
            route, begins_ms = draw_route(), time_ms((number + draw()) / arrivals)
            length_km = len(route) * CELL_STEP_KM
            cost = synthetic_cost(length_km, cost_per_km, draw())
            regular, missed = int(draw() * users), route[int(draw() * len(route))]
            user = regular if terms.users_return else number
            gateway = f"g{user % gateways + 1}" if gateways else None
            yield Trip(
                user=f"{gateway}:u{user + 1}" if gateway else f"u{user + 1}",
                offer=str(number + 1) if terms.users_return else None,
                bid=format_minor(ceil(cost * 10**DECIMALS), DECIMALS),
                cells=route,
                start_ms=begins_ms,
                end_ms=begins_ms + 1000 * round(3600 * length_km / _SPEED_KM_H),
                gateway=gateway,
                delivers=draw() >= undelivered,
                missed=missed if draw() < incomplete else None,
            )

    description = f"Synthetic tasks, values and bids: {days} days of the city, seed {seed}."
    end_ms = start_ms + 24 * days * HOUR_MS
    lines = terms.trace(trips())
    return terms.campaign(values, description, arrivals, end_ms), (
        (Delivery if "type" in line else Arrival).model_validate(line) for line in lines
    )
