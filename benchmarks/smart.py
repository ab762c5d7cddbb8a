"""`smart` beside a literal version that recomputes all marginals with a sparse matrix product.

python -m benchmarks.smart [MARKET_FOLDER]
"""

import statistics
import sys
import time
from itertools import count
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from benchmarks.markets import Market, buses, read_market
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.smart import smart
from streamauction.mechanisms.valuation import Sums


class LiteralSmart:
    def __init__(self, market: Market) -> None:
        tasks = [task for bid in market.bids for task in bid.tasks]
        starts = np.cumsum([0, *(len(bid.tasks) for bid in market.bids)])
        shape = (len(market.bids), len(market.values))
        self._offers = csr_array((np.ones(len(tasks), dtype=np.int64), tasks, starts), shape)
        self._tasks = [np.array(bid.tasks, dtype=np.intp) for bid in market.bids]
        self._values = np.array(market.values)
        self._bids = np.array([bid.amount for bid in market.bids])

    def payments(self) -> dict[int, int]:
        screened, _ = self._screen()
        members, payments = set(screened), {}
        for user in screened:
            members.remove(user)
            worth, rival, gain = self._standing(user, members)
            if worth > self._bids[user] and worth - gain >= self._bids[user]:
                members.add(user)
                payments[user] = min(worth - gain, self._screen(without=user)[1])
            elif gain:
                worth, _, gain = self._standing(rival, members)
                members.add(rival)
                payments[rival] = worth - gain
        for user in sorted(members):
            if self._standing(user, members - {user})[0] <= payments[user]:
                members.remove(user)
        return {user: payments[user] for user in members}

    def _screen(self, without: int | None = None) -> tuple[list[int], int]:
        """The users picked, and the entry price of the one left out."""
        open_values, picked, price = self._values.copy(), [], 0
        while True:
            gains = self._offers @ open_values - self._bids
            worth = 0
            if without is not None:
                worth, gains[without] = int(gains[without] + self._bids[without]), 0
            leader = int(gains.argmax())
            if gains[leader] <= 0:
                return picked, max(price, worth)
            price = max(price, worth - int(gains[leader]))
            picked.append(leader)
            open_values[self._tasks[leader]] = 0

    def _standing(self, user: int, others: set[int]) -> tuple[int, int, int]:
        """What a user adds to the others, its rival, and the rival's gain or 0."""
        open_values = self._values.copy()
        for other in others:
            open_values[self._tasks[other]] = 0
        gains = self._offers @ open_values - self._bids
        worth, gains[user] = int(gains[user] + self._bids[user]), 0
        return worth, int(gains.argmax()), int(gains.max())


def _bus_region() -> Market:
    """Generated bus towns side by side, until there are as many tasks as in a large city."""
    values: list[int] = []
    bids: list[Bid] = []
    for seed in count():
        town = buses(seed)
        bids += [Bid(tuple(len(values) + t for t in tasks), amount) for tasks, amount in town.bids]
        values += town.values
        if len(values) >= 2000:
            break
    return Market(values, bids, len(bids))


def measure(market_folder: Path | None, runs: int) -> dict[str, float]:
    """Median seconds of each version, taken in turns. With no folder, on generated bus routes."""
    market = read_market(market_folder) if market_folder else _bus_region()
    versions = {
        "fast_s": lambda: smart(Sums(market.values), market.bids).payments,
        "literal_s": lambda: LiteralSmart(market).payments(),
    }
    seconds: dict[str, list[float]] = {name: [] for name in versions}
    for _ in range(runs):
        results = []
        for name, version in versions.items():
            started = time.process_time()
            results.append(version())
            seconds[name].append(time.process_time() - started)
        if results[0] != results[1]:
            raise AssertionError("the two versions of smart pay differently")
    return {name: statistics.median(taken) for name, taken in seconds.items()}


if __name__ == "__main__":
    medians = measure(Path(sys.argv[1]) if sys.argv[1:] else None, runs=5)
    fast_s, literal_s = medians["fast_s"], medians["literal_s"]
    print(f"smart {fast_s:.3f} s, literal {literal_s:.3f} s: {literal_s / fast_s:.0f} times faster")
