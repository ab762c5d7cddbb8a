"""The ceiling: the largest v(S) less the bids of S. No mechanism can earn more."""

from collections.abc import Sequence

from streamauction.mechanisms.ceiling.program import Ceiling, CeilingProgram
from streamauction.mechanisms.indexed_gains import gains_for
from streamauction.mechanisms.m_sensing import screen
from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import CappedSums, Sums, Valuation

__all__ = ["Ceiling", "ceiling", "fits_the_solver"]

# Beyond this many pairs of a user and a task, HiGHS overruns its time limit while it prepares.
_OFFERS_MAX = 1_000_000


def fits_the_solver(bids: Sequence[Bid]) -> bool:
    return sum(len(bid.tasks) for bid in bids) <= _OFFERS_MAX


def ceiling(
    valuation: Valuation,
    bids: Sequence[Bid],
    time_limit_s: float = 60,
    budget: int | None = None,
    *,
    branch: bool = True,
) -> Ceiling:
    """The best set found in the time, whose bids fit the budget, and a bound on every such set.

    Without `branch`, only the linear relaxation is solved.
    """
    if not isinstance(valuation, Sums | CappedSums):
        raise ValueError("the ceiling needs sums or capped sums, not an arbitrary set function")
    best = _greedy(valuation, bids, budget)
    if best.proven or time_limit_s <= 0 or not fits_the_solver(bids):
        return best
    program = CeilingProgram(valuation, bids, budget)
    found = (program.solve if branch else program.relax)(time_limit_s, best.winners)
    return found._replace(upper_bound=min(found.upper_bound, best.upper_bound))


def _greedy(valuation: Sums | CappedSums, bids: Sequence[Bid], budget: int | None) -> Ceiling:
    coverage, winners, spent = valuation.coverage(), [], 0
    for user in screen(gains_for(valuation, PackedBids(bids))):
        if budget is None or spent + bids[user].amount <= budget:
            coverage.add(bids[user].tasks)
            winners.append(user)
            spent += bids[user].amount
    bound = _bound_by_cheapest_shares(valuation, bids)
    return Ceiling(coverage.total - spent, bound, tuple(sorted(winners)))


def _bound_by_cheapest_shares(valuation: Sums | CappedSums, bids: Sequence[Bid]) -> int:
    """Spread each bid over its tasks by value. No task costs less than its cheapest share."""
    values = valuation.values
    cheapest = values.copy()
    for tasks, amount in bids:
        total = sum(map(values.__getitem__, tasks))
        if total > amount:
            for task in tasks:
                cheapest[task] = min(cheapest[task], values[task] * amount // total)
    return min(sum(values) - sum(cheapest), valuation.value(tuple(range(len(values)))))
