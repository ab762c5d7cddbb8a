"""The ceiling as an integer program, in HiGHS."""

import math
import time
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import highspy
import numpy as np

from streamauction.mechanisms.rule import Bid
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


class CeilingProgram:
    """It can be solved again and again, with some users left out.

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
        self._columns = np.arange(len(self._users), dtype=np.int32)
        self._everything = self._value_of(self._users)
        self._relaxed, self._whole = highspy.Highs(), highspy.Highs()
        for solver in (self._relaxed, self._whole):
            solver.setOptionValue("output_flag", False)
        self._write_relaxation()
        self._whole.passModel(self._relaxed.getLp())
        integer = np.full(len(self._users), int(highspy.HighsVarType.kInteger), dtype=np.uint8)
        self._whole.changeColsIntegrality(len(self._users), self._columns, integer)
        # The optimum is a whole number, so a gap below one is closed.
        self._whole.setOptionValue("mip_abs_gap", 0.5 / self._scale)
        self._whole.setOptionValue("mip_rel_gap", 0)

    def relax(
        self, time_limit_s: float, start: Collection[int], without: Collection[int] = ()
    ) -> Ceiling:
        """Allow parts of users. That is quick, bounds the ceiling and often reaches it.

        `start` is a known solution, which the result is at least as good as.
        """
        known = Ceiling(self._utility_of(start), self._everything, tuple(sorted(start)))
        status = self._run(self._relaxed, time_limit_s, 1 - self._indicator(without))
        if status != highspy.HighsModelStatus.kOptimal:
            return known
        return self._improved(known, self._relaxed, self._relaxed.getObjectiveValue())

    def solve(
        self, time_limit_s: float, start: Collection[int], without: Collection[int] = ()
    ) -> Ceiling:
        deadline = time.monotonic() + time_limit_s
        known = self.relax(time_limit_s, start, without)
        if known.proven or time.monotonic() >= deadline:
            return known
        allowed = 1 - self._indicator(without)
        if self._relaxed.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            # A user whose reduced cost is above the gap is in no set better than the known one.
            gap = (known.upper_bound - known.value + self._unit) / self._unit / self._scale
            reduced_costs = np.array(self._relaxed.getSolution().col_dual[: len(allowed)])
            allowed[reduced_costs > gap] = 0
        known_columns = self._indicator(known.winners)
        allowed = np.maximum(allowed, known_columns)
        status = self._run(self._whole, deadline - time.monotonic(), allowed, known_columns)
        if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
            return known
        return self._improved(known, self._whole, self._whole.getInfo().mip_dual_bound)

    def _run(
        self,
        solver: highspy.Highs,
        time_limit_s: float,
        allowed: np.ndarray,
        start: np.ndarray | None = None,
    ) -> highspy.HighsModelStatus | None:
        count = len(self._users)
        if not count or time_limit_s <= 0:
            return None
        solver.changeColsBounds(count, self._columns, np.zeros(count), allowed)
        if start is not None:
            solver.setSolution(count, self._columns, start)
        # The simplex method counts the time of all its runs, and branch and bound only this one.
        spent_s = solver.getRunTime() if solver is self._relaxed else 0
        solver.setOptionValue("time_limit", float(spent_s + time_limit_s))
        solver.run()
        status: highspy.HighsModelStatus = solver.getModelStatus()
        return status

    def _improved(self, known: Ceiling, solver: highspy.Highs, lowest_cost: float) -> Ceiling:
        """Round the solver's answer, and value it again in integers."""
        value, bound, winners = known
        solution = solver.getSolution()
        if solution.value_valid:
            chosen = np.flatnonzero(np.array(solution.col_value[: len(self._users)]) > 0.5)
            found = tuple(self._users[column] for column in chosen)
            affordable = self._budget is None or self._cost_of(found) <= self._budget
            if affordable and (utility := self._utility_of(found)) > value:
                value, winners = utility, found
        if math.isfinite(lowest_cost):
            noise = _ABSOLUTE_NOISE + abs(lowest_cost) * _RELATIVE_NOISE
            bound = min(bound, math.floor((noise - lowest_cost) * self._scale) * self._unit)
        return Ceiling(value, max(value, bound), winners)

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

    def _write_relaxation(self) -> None:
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
            rows.append(([len(costs), *columns], [1.0] + [-1.0] * len(columns), 0))
            if group is not None and caps[group]:
                # The share of the cap that the bundle fills. More than all of it is of no use.
                shares[group][len(costs)] = -min(1, value / caps[group])
            costs.append(-value / divisor if group is None else 0)
        for group, share in shares.items():
            rows.append(([len(costs), *share], [1, *share.values()], 0))
            costs.append(-caps[group] / divisor)

        solver, width = self._relaxed, len(costs)
        solver.addVars(width, np.zeros(width), np.ones(width))
        solver.changeColsCost(width, np.arange(width, dtype=np.int32), np.array(costs, dtype=float))
        for indices, weights, most in rows:
            solver.addRow(-math.inf, most, len(indices), indices, weights)


def _useful_users(valuation: Valuation, bids: Sequence[Bid], budget: int | None) -> list[int]:
    """Those who could add more than they ask."""
    return [
        user
        for user, (tasks, amount) in enumerate(bids)
        if valuation.value(tasks) > amount and (budget is None or amount <= budget)
    ]
