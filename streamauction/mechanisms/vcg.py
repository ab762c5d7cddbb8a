"""The exact Vickrey-Clarke-Groves auction: a winner gets its bid plus what it is missed by."""

import time
from collections.abc import Sequence

from streamauction.mechanisms.ceiling.one_off import fits_the_solver
from streamauction.mechanisms.ceiling.program import Ceiling, CeilingProgram
from streamauction.mechanisms.m_sensing import m_sensing
from streamauction.mechanisms.rule import Allocation, Bid
from streamauction.mechanisms.valuation import CappedSums, Sums, Valuation

TIME_LIMIT_S = 60.0
"""For all the solves of one auction together."""


class _UnprovenError(Exception):
    """A solve ended without proof that it is optimal. Payments from it would reward lies."""


def vcg(
    valuation: Valuation, bids: Sequence[Bid], time_limit_s: float = TIME_LIMIT_S
) -> Allocation:
    """Falls back to `m-sensing`, with a notice, unless every solve is proven optimal."""
    if isinstance(valuation, Sums | CappedSums):
        try:
            return Allocation(_payments(valuation, bids, time_limit_s), "vcg")
        except _UnprovenError as error:
            cause = str(error)
    else:
        cause = "cannot solve an arbitrary set function"
    return m_sensing(valuation, bids)._replace(notice=f"vcg {cause}, so m-sensing decided")


def _payments(
    valuation: Sums | CappedSums, bids: Sequence[Bid], time_limit_s: float
) -> dict[int, int]:
    """Of equally good sets, take the one that does without the latest arrivals."""
    if not fits_the_solver(bids):
        raise _UnprovenError("cannot solve a market this large")
    deadline = time.monotonic() + time_limit_s
    program = CeilingProgram(valuation, bids)

    def solve(start: Sequence[int], without: set[int]) -> Ceiling:
        kept = [user for user in start if user not in without]
        result = program.solve(deadline - time.monotonic(), kept, without)
        if result.proven:
            return result
        if time.monotonic() >= deadline:
            raise _UnprovenError(f"ran out of its {time_limit_s:g} s")
        raise _UnprovenError("could not prove an optimum to the last minor unit")

    best = solve((), set())
    payments = {}
    passed_over: set[int] = set()
    for user in reversed(range(len(bids))):
        if user in best.winners:
            missed_by = best.value - solve(best.winners, {user}).value
            other = None if missed_by else solve(best.winners, passed_over | {user})
            if other is None or other.value < best.value:
                payments[user] = bids[user].amount + missed_by
                continue
            best = other
        passed_over.add(user)
    return dict(sorted(payments.items()))
