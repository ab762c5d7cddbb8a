"""The ceiling: the largest v(S) less the bids of S, found and bounded by HiGHS."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from streamauction.mechanisms.indexed_gains import gains_for
from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.screening import screen
from streamauction.mechanisms.valuation import CappedSums, Sums, Valuation

# The solver works in floats. Larger amounts are scaled down, and then a unit is below its notice.
_EXACT_AMOUNT_MAX = 10**9
_RELATIVE_NOISE = 1e-12
_ABSOLUTE_NOISE = 1e-3


class Ceiling(NamedTuple):
    value: int
    """The utility of paying `winners` their bids, computed in integers."""
    upper_bound: int
    winners: tuple[int, ...]
    """Positions among the bids, in rising order."""

    @property
    def proven(self) -> bool:
        return self.value == self.upper_bound


def ceiling(
    valuation: Valuation, bids: Sequence[Bid], time_limit_s: float = 60, budget: int | None = None
) -> Ceiling:
    """The best set found in the time, whose bids fit the budget, and a bound on every such set."""
    if not isinstance(valuation, Sums | CappedSums):
        raise ValueError("the ceiling needs sums or capped sums, not an arbitrary set function")
    start, spent = [], 0
    for user in screen(gains_for(valuation, PackedBids(bids))):
        if budget is None or spent + bids[user].amount <= budget:
            start.append(user)
            spent += bids[user].amount
    return CeilingProgram(valuation, bids, budget).solve(time_limit_s, start)


class CeilingProgram:
    """An integer program that can be solved again with some users left out.

    Its columns are the users, then the bundles (tasks of one group that the same users offer),
    then the value of each group.
    """

    def __init__(
        self, valuation: Sums | CappedSums, bids: Sequence[Bid], budget: int | None = None
    ) -> None:
        self._valuation = valuation
        self._bids = bids
        self._budget = budget
        self._users = _useful_users(valuation, bids, budget)
        self._column_of = {user: column for column, user in enumerate(self._users)}
        self._solver = highspy.Highs()
        # The optimum is a whole number, so a gap below one is closed.
        for option, value in {"output_flag": False, "mip_rel_gap": 0, "mip_abs_gap": 0.5}.items():
            self._solver.setOptionValue(option, value)
        self._write_program()

    def solve(
        self, time_limit_s: float, start: Collection[int], without: Collection[int] = ()
    ) -> Ceiling:
        """`start` is a known solution, which the result is at least as good as."""
        winners = tuple(sorted(start))
        bound = self._value_of(self._users)
        if self._users and time_limit_s > 0:
            found, solver_bound = self._run(time_limit_s, start, without)
            winners = max(found, winners, key=self._utility_of)
            if math.isfinite(solver_bound):
                noise = _ABSOLUTE_NOISE + abs(solver_bound) * _RELATIVE_NOISE
                bound = min(bound, math.floor((solver_bound + noise) * self._scale) * self._unit)
        value = self._utility_of(winners)
        return Ceiling(value, max(value, bound), winners)

    def _run(
        self, time_limit_s: float, start: Collection[int], without: Collection[int]
    ) -> tuple[tuple[int, ...], float]:
        solver, count = self._solver, len(self._users)
        columns = np.arange(count, dtype=np.int32)
        solver.changeColsBounds(count, columns, np.zeros(count), 1 - self._indicator(without))
        solver.setSolution(count, columns, self._indicator(start))
        solver.setOptionValue("time_limit", float(time_limit_s))
        solver.run()
        solution = solver.getSolution()
        chosen = np.flatnonzero(np.array(solution.col_value[:count]) > 0.5)
        found = tuple(self._users[column] for column in chosen) if solution.value_valid else ()
        if self._budget is not None and self._cost_of(found) > self._budget:
            found = ()
        status = highspy.HighsModelStatus
        bounded = solver.getModelStatus() in (status.kOptimal, status.kTimeLimit)
        return found, -solver.getInfo().mip_dual_bound if bounded else math.inf

    def _indicator(self, users: Collection[int]) -> np.ndarray:
        indicator = np.zeros(len(self._users))
        indicator[[self._column_of[user] for user in users if user in self._column_of]] = 1
        return indicator

    def _value_of(self, users: Collection[int]) -> int:
        tasks = {task for user in users for task in self._bids[user].tasks}
        return self._valuation.value(tuple(sorted(tasks)))

    def _cost_of(self, users: Collection[int]) -> int:
        return sum(self._bids[user].amount for user in users)

    def _utility_of(self, users: Collection[int]) -> int:
        return self._value_of(users) - self._cost_of(users)

    def _bundles(self) -> dict[tuple[int | None, tuple[int, ...]], int]:
        """The value of the tasks that share a group and the columns of the users who offer them."""
        group_of = self._valuation.group_of if isinstance(self._valuation, CappedSums) else {}
        columns_of = defaultdict(list)
        for column, user in enumerate(self._users):
            for task in self._bids[user].tasks:
                columns_of[task].append(column)
        bundles: dict[tuple[int | None, tuple[int, ...]], int] = defaultdict(int)
        for task, columns in columns_of.items():
            bundles[group_of.get(task), tuple(columns)] += self._valuation.values[task]
        return bundles

    def _write_program(self) -> None:
        """Minimise the bids less the value. Each row is at most 0, except the budget's."""
        bundles = self._bundles()
        amounts = [self._bids[user].amount for user in self._users]
        totals: dict[int, int] = defaultdict(int)
        for (group, _), value in bundles.items():
            if group is not None:
                totals[group] += value
        groups = self._valuation.groups if isinstance(self._valuation, CappedSums) else []
        caps = {group: min(groups[group].cap, total) for group, total in totals.items()}

        numbers = [*amounts, *bundles.values(), *caps.values()]
        self._unit = math.gcd(*numbers) or 1
        self._scale = max(1, max(numbers, default=0) // self._unit / _EXACT_AMOUNT_MAX)
        divisor = self._unit * self._scale

        costs = [amount / divisor for amount in amounts]
        rows: list[tuple[list[int], list[float], float]] = []
        if self._budget is not None and self._budget < sum(amounts):
            rows.append((list(range(len(costs))), costs.copy(), self._budget / divisor))
        shares: dict[int, dict[int, float]] = {group: {} for group in caps}
        for (group, columns), value in bundles.items():
            rows.append(([len(costs), *columns], [1] + [-1] * len(columns), 0))
            if group is not None and caps[group]:
                # The share of the cap that the bundle fills. More than all of it is of no use.
                shares[group][len(costs)] = -min(1, value / caps[group])
            costs.append(-value / divisor if group is None else 0)
        for group, share in shares.items():
            rows.append(([len(costs), *share], [1, *share.values()], 0))
            costs.append(-caps[group] / divisor)

        solver, width, count = self._solver, len(costs), len(self._users)
        solver.addVars(width, np.zeros(width), np.ones(width))
        solver.changeColsCost(width, np.arange(width, dtype=np.int32), np.array(costs, dtype=float))
        integer = np.full(count, int(highspy.HighsVarType.kInteger), dtype=np.uint8)
        solver.changeColsIntegrality(count, np.arange(count, dtype=np.int32), integer)
        for indices, weights, most in rows:
            solver.addRow(-math.inf, most, len(indices), indices, weights)


def _useful_users(valuation: Valuation, bids: Sequence[Bid], budget: int | None) -> list[int]:
    """Those who could add more than they ask."""
    return [
        user
        for user, (tasks, amount) in enumerate(bids)
        if valuation.value(tasks) > amount and (budget is None or amount <= budget)
    ]
