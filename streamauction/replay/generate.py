"""Seeded campaigns and arrivals: the paper's uniform setting, and routes through a city.

Only `Random.random` is drawn on, as Python promises that no other method stays the same.
"""

from bisect import bisect
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache
from itertools import accumulate
from math import ceil
from random import Random
from typing import Any

from streamauction.errors import StreamAuctionError
from streamauction.messages.arrival import Arrival
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import HOUR_MS
from streamauction.messages.limits import ARRIVAL_TASKS_MAX, CAMPAIGN_TASKS_MAX
from streamauction.messages.money import format_minor, read_amount, to_minor
from streamauction.messages.parsing import validate
from streamauction.replay.city_map import CELL_STEP_KM, CityMap
from streamauction.replay.trips import synthetic_cost

AmountRange = tuple[Decimal | int | str, Decimal | int | str]
Draw = Callable[[], float]

_CURRENCY = "EUR"
DECIMALS = 2
_CITY_OPENS = datetime(2027, 1, 4, 6, tzinfo=UTC)
_CITY_DAY_MS = 16 * HOUR_MS
_DESTINATIONS_MAX = 96
# A destination costs a search of the whole city, so a huge city has fewer.
_SEARCHED_CELLS_MAX = 1_000_000
_LEGS_MAX = 6


def uniform(
    *,
    name: str = "uniform",
    seed: int = 0,
    users: int = 100,
    tasks: int = 30,
    share: float = 0.25,
    values: AmountRange = (0, 40),
    bids: AmountRange = (5, 50),
) -> tuple[Campaign, Iterator[Arrival]]:
    """Each user offers the same share of the tasks, picked at random. Amounts are uniform."""
    _check_task_count(tasks)
    if not 0 < share <= 1:
        raise StreamAuctionError("the share of tasks offered must be above 0 and at most 1")
    offered = max(1, round(share * tasks))
    if offered > ARRIVAL_TASKS_MAX:
        raise StreamAuctionError(
            f"a user would offer {offered:,} tasks, and the limit is {ARRIVAL_TASKS_MAX:,}; "
            "lower the share"
        )
    draw = _draws(seed)
    draw_value, draw_bid = _amounts("values", values, draw), _amounts("bids", bids, draw)
    names = [f"t{number}" for number in range(1, tasks + 1)]
    campaign = _campaign(name, users, {task: draw_value() for task in names}, "uniform", seed)

    def arrivals() -> Iterator[Arrival]:
        deck = list(range(tasks))
        for user in range(1, users + 1):
            for place in range(offered):
                other = place + int(draw() * (tasks - place))
                deck[place], deck[other] = deck[other], deck[place]
            hand = [names[task] for task in sorted(deck[:offered])]
            yield _arrival(campaign=name, user=f"u{user}", bid=draw_bid(), tasks=hand)

    return campaign, arrivals()


def city(
    *,
    name: str = "city",
    seed: int = 0,
    arrivals: int = 1000,
    cells: int = 1200,
    cost_per_km: float = 0.5,
) -> tuple[Campaign, Iterator[Arrival]]:
    """A day's trips through a made-up city. Cells are worth more towards its centre."""
    city_map, values, draw = draw_city(seed, cells, cost_per_km)
    campaign = _campaign(name, arrivals, values, "city", seed)

    def trips() -> Iterator[Arrival]:
        draw_route = draw_routes(city_map, draw)
        for user in range(arrivals):
            route = draw_route()
            cost = synthetic_cost(len(route) * CELL_STEP_KM, cost_per_km, draw())
            yield _arrival(
                campaign=name,
                user=f"u{user + 1}",
                bid=format_minor(ceil(cost * 10**DECIMALS), DECIMALS),
                tasks=route,
                time=_CITY_OPENS + timedelta(0, 0, 0, (user + draw()) * _CITY_DAY_MS // arrivals),
            )

    return campaign, trips()


def draw_city(seed: int, cells: int, cost_per_km: float) -> tuple[CityMap, dict[str, str], Draw]:
    """The map, its cells' values, and the draws that follow."""
    _check_task_count(cells)
    if not 0 <= cost_per_km <= 10**6:
        raise StreamAuctionError("the cost of a kilometre must be from 0 to 1,000,000")
    draw = _draws(seed)
    city_map = CityMap(cells, draw)
    values = {
        cell: format_minor(round(45 + 70 * density + 60 * draw()), DECIMALS)
        for cell, density in zip(city_map.cells, city_map.density, strict=True)
    }
    return city_map, dict(sorted(values.items())), draw


def draw_routes(city_map: CityMap, draw: Draw) -> Callable[[], list[str]]:
    """A trip starts where people live and takes the quickest way to one errand after another."""
    names = city_map.cells
    homes = list(accumulate(city_map.density))

    def draw_home() -> int:
        return bisect(homes, draw() * homes[-1], hi=len(homes) - 1)

    count = min(_DESTINATIONS_MAX, max(2, _SEARCHED_CELLS_MAX // len(names)))
    destinations = [draw_home() for _ in range(count)]
    ways_to = cache(city_map.ways_to)

    def draw_route() -> list[str]:
        length = 5 + int(13 * (draw() + draw()))
        cell = draw_home()
        route = {names[cell]: None}
        for _ in range(_LEGS_MAX):
            destination = destinations[int(draw() * count)]
            onward = ways_to(destination)
            while cell != destination:
                cell = onward[cell]
                route[names[cell]] = None
                if len(route) >= length:
                    return list(route)
        return list(route)

    return draw_route


def _draws(seed: int) -> Draw:
    if seed < 0:
        raise StreamAuctionError("the seed must not be negative")
    return Random(seed).random


def _amounts(what: str, bounds: AmountRange, draw: Draw) -> Callable[[], str]:
    try:
        low, high = (to_minor(read_amount(bound), DECIMALS) for bound in bounds)
    except ValueError as error:
        raise StreamAuctionError(f"{what}: {error}") from None
    if low > high:
        raise StreamAuctionError(f"{what}: give the lower amount first")
    return lambda: format_minor(low + int(draw() * (high - low + 1)), DECIMALS)


def _check_task_count(tasks: int) -> None:
    if not 0 < tasks <= CAMPAIGN_TASKS_MAX:
        raise StreamAuctionError(f"a campaign holds from 1 to {CAMPAIGN_TASKS_MAX:,} tasks")


def _campaign(name: str, users: int, values: dict[str, str], kind: str, seed: int) -> Campaign:
    terms = {
        "campaign": name,
        "currency": _CURRENCY,
        "expected_arrivals": users,
        "description": f"Synthetic tasks, values and bids: the {kind} generator, seed {seed}.",
        "tasks": values,
    }
    return validate(Campaign, terms)


def _arrival(**fields: Any) -> Arrival:
    return Arrival.model_validate(fields)
