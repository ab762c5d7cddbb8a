"""Seeded markets of four kinds, and the ways in which a real campaign may go wrong.

A seed fixes a market's size, its cost level and the spread of its costs, so a range of seeds
covers cheap and dear markets, short and long ones.
"""

import heapq
import json
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from random import Random

from streamauction.mechanisms.rule import Bid

Cell = tuple[int, int]


@dataclass(frozen=True)
class Market:
    values: list[int]
    bids: list[Bid]
    expected_arrivals: int | None
    observe: int | None = None
    ceiling: int | None = None
    """A proven upper bound on the utility, where one is recorded."""


def read_market(folder: Path) -> Market:
    """Read campaign.json, arrivals.jsonl and expected.json, whose amounts have two decimals."""

    def minor(amount: str) -> int:
        return math.ceil(Decimal(amount) * 100)

    campaign = json.loads((folder / "campaign.json").read_text())
    number = {name: n for n, name in enumerate(sorted(campaign["tasks"]))}
    bids = []
    for line in (folder / "arrivals.jsonl").read_text().splitlines():
        arrival = json.loads(line)
        tasks = {number[name] for name in map(str, arrival["tasks"]) if name in number}
        bids.append(Bid(tuple(sorted(tasks)), minor(arrival["bid"])))
    return Market(
        [minor(campaign["tasks"][name]) for name in number],
        bids,
        campaign["expected_arrivals"],
        campaign.get("observe"),
        minor(json.loads((folder / "expected.json").read_text())["ceiling_upper_bound"]),
    )


def uniform(seed: int) -> Market:
    """The paper's setting: each user offers a fixed share of the tasks for a uniform bid."""
    random = Random(f"uniform {seed}")
    task_count = round(_log_uniform(random, 20, 300))
    offered = max(2, round(task_count * _log_uniform(random, 0.06, 0.35)))
    lowest_value = random.choice([0, 3000])
    values = [random.randint(lowest_value, 4500) for _ in range(task_count)]
    lowest_bid = round(_log_uniform(random, 150, 2500))
    highest_bid = round(lowest_bid * _log_uniform(random, 3, 20))
    bids = [
        Bid(_sample(random, task_count, offered), random.randint(lowest_bid, highest_bid))
        for _ in range(round(_log_uniform(random, 50, 500)))
    ]
    return Market(values, bids, len(bids))


def set_cover(seed: int) -> Market:
    """Sparse random sets whose costs have nothing to do with their size."""
    random = Random(f"set cover {seed}")
    task_count = round(_log_uniform(random, 100, 400))
    mean_size = _log_uniform(random, 3, 12)
    value = round(_log_uniform(random, 500, 2000))
    bids = []
    for _ in range(round(_log_uniform(random, 500, 2000))):
        size = max(1, round(random.gauss(mean_size, math.sqrt(mean_size))))
        bids.append(Bid(_sample(random, task_count, size), 100 * random.randint(1, 100)))
    return Market([value] * task_count, bids, len(bids))


def taxis(seed: int) -> Market:
    """Trips from a few stands along the fastest roads, so that some cells are busy and most not."""
    random = Random(f"taxis {seed}")
    city = _City(random, stand_count=random.randint(8, 30))
    routes = [city.trip() for _ in range(round(_log_uniform(random, 150, 2000)))]
    return _priced(random, _through_the_day(random, routes))


def buses(seed: int) -> Market:
    """Stretches of a few dozen lines, driven again and again, and now and then a trip off them."""
    random = Random(f"buses {seed}")
    city = _City(random, stand_count=random.randint(4, 12))
    lines = [city.line() for _ in range(random.randint(15, 80))]
    frequencies = [random.lognormvariate(0, 0.7) for _ in lines]
    off_line_share = random.uniform(0.005, 0.06)
    routes = []
    for line in random.choices(lines, frequencies, k=round(_log_uniform(random, 400, 3000))):
        start, end = (int(len(line) * random.random() ** 4 / 2) for _ in range(2))
        off_line = random.random() < off_line_share
        routes.append(city.trip(reach=2) if off_line else line[start : len(line) - end])
    return _priced(random, _through_the_day(random, routes))


KINDS: dict[str, Callable[[int], Market]] = {
    "uniform": uniform,
    "set cover": set_cover,
    "taxis": taxis,
    "buses": buses,
}


def shuffled(market: Market, seed: int) -> Market:
    return replace(market, bids=Random(seed).sample(market.bids, len(market.bids)))


def misjudged(market: Market, factor: float) -> Market:
    """The operator expects `factor` times as many arrivals as come."""
    return replace(market, expected_arrivals=round(len(market.bids) * factor), observe=None)


def drifting(market: Market, factor: float) -> Market:
    """Costs change steadily, and end at `factor` times their level at the start."""
    count = len(market.bids)
    bids = [
        Bid(bid.tasks, round(bid.amount * factor ** (n / count - 0.5)))
        for n, bid in enumerate(market.bids)
    ]
    return replace(market, bids=bids, ceiling=None)


def polluted(market: Market, factor: float) -> Market:
    """Every tenth bid in the first third of the campaign is multiplied by `factor`."""
    bids = list(market.bids)
    for n in range(0, len(bids) // 3, 10):
        bids[n] = Bid(bids[n].tasks, round(bids[n].amount * factor))
    return replace(market, bids=bids, ceiling=None)


class _City:
    """A grid of slow streets crossed by fast roads, with most trips ending near its centre."""

    def __init__(self, random: Random, stand_count: int) -> None:
        self._random = random
        self._radius = random.randint(24, 48)
        span = range(-self._radius, self._radius + 1)
        fast_rows, fast_columns = ({n for n in span if random.random() < 0.12} for _ in range(2))
        self._delays = {
            (x, y): random.uniform(0.5, 1.5) * (0.3 if x in fast_columns or y in fast_rows else 1)
            for x in span
            for y in span
        }
        self._ways = [self._ways_to(self._place(0.7)) for _ in range(stand_count)]

    def trip(self, reach: float = 1) -> list[Cell]:
        return self._route(self._random.choice(self._ways), reach)

    def line(self) -> list[Cell]:
        """A route from the outskirts through a stand and out again."""
        way = self._random.choice(self._ways)
        return self._route(way, reach=3) + self._route(way, reach=3)[::-1]

    def _route(self, towards_stand: dict[Cell, Cell], reach: float) -> list[Cell]:
        route = [self._place(reach)]
        while route[-1] != towards_stand[route[-1]]:
            route.append(towards_stand[route[-1]])
        return route

    def _place(self, reach: float) -> Cell:
        while True:
            spread = reach * self._radius / 6 * self._random.lognormvariate(0, 0.7)
            cell = round(self._random.gauss(0, spread)), round(self._random.gauss(0, spread))
            if cell in self._delays:
                return cell

    def _ways_to(self, stand: Cell) -> dict[Cell, Cell]:
        """Each cell's next step on its fastest way to the stand."""
        step: dict[Cell, Cell] = {}
        frontier = [(0.0, stand, stand)]
        while frontier:
            delay, cell, previous = heapq.heappop(frontier)
            if cell in step:
                continue
            step[cell] = previous
            x, y = cell
            for near in ((x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)):
                if near in self._delays and near not in step:
                    heapq.heappush(frontier, (delay + self._delays[near], near, cell))
        return step


def _through_the_day(random: Random, routes: Sequence[list[Cell]]) -> list[list[Cell]]:
    """Order the routes so that each district has its busy hours."""
    busiest: dict[Cell, float] = defaultdict(random.random)
    spread = _log_uniform(random, 0.12, 0.5)

    def start_time(route: list[Cell]) -> float:
        x, y = route[0]
        return random.gauss(busiest[x // 12, y // 12], spread) % 1

    return sorted(routes, key=start_time)


def _priced(random: Random, routes: Sequence[Sequence[Cell]]) -> Market:
    """Every visited cell is a task, and a bid is log-normal around a cost for each cell."""
    stray_share = _log_uniform(random, 0.001, 0.03)
    tracks = [{(x + (random.random() < stray_share), y) for x, y in route} for route in routes]
    number = {cell: n for n, cell in enumerate(sorted({c for track in tracks for c in track}))}
    values = [random.randint(50, 150) for _ in number]
    cell_cost = _log_uniform(random, 4, 45)
    spread = random.uniform(0.25, 1.1)
    flag_fall = random.uniform(0, 4)
    bids = [
        Bid(
            tuple(sorted(number[cell] for cell in track)),
            math.ceil(cell_cost * (flag_fall + len(track)) * random.lognormvariate(0, spread)),
        )
        for track in tracks
    ]
    return Market(values, bids, len(bids))


def _sample(random: Random, task_count: int, size: int) -> tuple[int, ...]:
    return tuple(sorted(random.sample(range(task_count), size)))


def _log_uniform(random: Random, low: float, high: float) -> float:
    return low * (high / low) ** random.random()
