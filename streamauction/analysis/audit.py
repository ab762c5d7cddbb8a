"""Checks a mechanism's four properties on a trace."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import zip_longest
from random import Random

from streamauction.analysis.deviations import Deviant, Lie, OutOfTimeError, Profits
from streamauction.analysis.play import Outcome, Play, outcome_of
from streamauction.analysis.trace import Trace
from streamauction.errors import StreamAuctionError

_FIRST_BATCH = 32
_BATCH_GROWTH = 4


@dataclass
class Audit:
    trace: Trace
    outcome: Outcome
    run_s: float
    searched: int = 0
    """How many users' other bids were tried."""
    out_of_time: bool = False
    lies: list[Lie] = field(default_factory=list)
    tactics: dict[str, list[Profits]] = field(default_factory=dict)

    @property
    def underpaid(self) -> list[str]:
        offers, payments = self.trace.offers, self.outcome.payments
        return [offers[w].user for w in payments if payments[w] < offers[w].bid.amount]

    @property
    def properties(self) -> dict[str, bool]:
        """Whether each one held. Running time is a matter of design, which no trace can settle."""
        held = {
            "paid_at_least_the_bid": not self.underpaid,
            "never_a_loss": self.outcome.utility >= 0,
            "truthful": not self.lies,
        }
        if self.trace.outline.budget is not None:
            held["within_budget"] = self.outcome.spend <= self.trace.outline.budget
        return held


def audit(
    trace: Trace,
    mechanism: str,
    *,
    sample: int | None,
    time_limit_s: float,
    tactics: bool,
    on_step: Callable[[str], None],
) -> Audit:
    """Search all users, or a seeded `sample`, until the time is up."""
    Play(trace, mechanism)  # This imports the rule, which would otherwise be timed.
    started = time.monotonic()
    outcome = outcome_of(trace, mechanism)
    report = Audit(trace, outcome, time.monotonic() - started)
    users = _in_search_order(outcome, len(trace.offers), winners_first=not tactics)[:sample]
    deadline = time.monotonic() + time_limit_s
    with suppress(OutOfTimeError):
        for before in _plays_before(trace, mechanism, users):
            on_step(f"user {report.searched + 1:,} of {len(users):,}")
            deviant = Deviant(trace, before, outcome.payments.get(before.submitted), deadline)
            if lie := deviant.best_lie():
                report.lies.append(lie)
            if tactics:
                tried = {"splitting": deviant.splitting(), "coming_later": deviant.coming_later()}
                for name, profits in tried.items():
                    report.tactics.setdefault(name, []).append(profits)
            report.searched += 1
    report.out_of_time = report.searched < len(users)
    if report.out_of_time and not report.searched and not report.lies:
        raise StreamAuctionError(
            f"{time_limit_s:g} s was too short to search even one user, as a run of {mechanism} "
            f"takes {report.run_s:.2g} s here; raise --time-limit"
        )
    return report


def _in_search_order(outcome: Outcome, count: int, *, winners_first: bool) -> list[int]:
    """Winners are few and have the most to gain from a lie, so they may fill every other place.

    Totals of profit need a fair sample, though, which this would bias.
    """
    users = Random(0).sample(range(count), count)
    if not winners_first:
        return users
    winners = [user for user in users if user in outcome.payments]
    losers = [user for user in users if user not in outcome.payments]
    return [user for pair in zip_longest(winners, losers) for user in pair if user is not None]


def _plays_before(trace: Trace, mechanism: str, users: list[int]) -> Iterator[Play]:
    """The play just before each user. One pass over the trace serves a whole batch of users.

    Batches start small, so that a search that is cut short still covers the whole trace.
    """
    start, size = 0, _FIRST_BATCH
    while batch := users[start : start + size]:
        play = Play(trace, mechanism)
        for user in sorted(batch):
            yield play.submit(trace.offers[play.submitted : user])
        # A pass costs a sealed-bid rule nothing, as it only collects.
        start, size = start + size, size if play.sealed else size * _BATCH_GROWTH
