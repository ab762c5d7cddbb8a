"""Checks a mechanism's four properties on a trace, and tries a gateway's lies on it."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import zip_longest
from random import Random
from typing import cast

from streamauction.analysis.deviations import BidUnderTest, Lie, OutOfTimeError, Profits
from streamauction.analysis.gateway_lies import lies_against
from streamauction.analysis.play import Outcome, Play, outcome_of
from streamauction.analysis.trace import Offer, Trace
from streamauction.analysis.trials import Trial, try_lies
from streamauction.errors import StreamAuctionError
from streamauction.mechanisms.registry import MECHANISMS

_FIRST_BATCH = 32
_BATCH_GROWTH = 4
_SHARE_FOR_GATEWAY_LIES = 0.75
"""Of the time limit, at most. The search for better bids gets whatever they leave."""


@dataclass
class Audit:
    trace: Trace
    outcome: Outcome
    run_s: float
    searched: int = 0
    """For how many bids other amounts were tried."""
    out_of_time: bool = False
    lies: list[Lie] = field(default_factory=list)
    tactics: dict[str, list[Profits]] = field(default_factory=dict)
    trials: dict[str, Trial] = field(default_factory=dict)
    untried: list[str] = field(default_factory=list)
    """The gateway's lies for which there was no time."""

    @property
    def properties(self) -> dict[str, bool]:
        """Whether each one held. Running time is a matter of design, which no trace can settle."""
        outcome, budget = self.outcome, self.trace.budget
        held = {
            "paid_at_least_the_bid": not outcome.underpaid,
            "never_a_loss": outcome.utility >= 0,
            "truthful": not self.lies,
        }
        if budget is not None or outcome.overspent:
            held["within_budget"] = not outcome.overspent and outcome.spend <= (budget or 0)
        return held


def audit(
    trace: Trace,
    *,
    sample: int | None,
    time_limit_s: float,
    tactics: bool,
    gateway_lies: bool,
    on_step: Callable[[str], None],
) -> Audit:
    """Search all bids, or a seeded `sample`, until the time is up."""
    Play(trace)  # This imports the rule, which would otherwise be timed.
    started = time.monotonic()
    outcome = outcome_of(trace)
    report = Audit(trace, outcome, time.monotonic() - started)
    started = time.monotonic()
    if gateway_lies:
        deadline = started + _SHARE_FOR_GATEWAY_LIES * time_limit_s
        report.trials = try_lies(trace, report.run_s, deadline, on_step)
        report.untried = [name for name in lies_against(trace) if name not in report.trials]
    # A search of nobody is an error, so the first bid has the whole of the limit to itself.
    deadlines = time.monotonic() + time_limit_s, started + time_limit_s
    _search(report, sample, deadlines, tactics, on_step)
    if report.out_of_time and not report.searched and not report.lies:
        raise StreamAuctionError(
            f"{time_limit_s:g} s was too short to search even one user, as a run of "
            f"{outcome.mechanism} takes {report.run_s:.2g} s here; raise --time-limit"
        )
    return report


def _search(
    report: Audit,
    sample: int | None,
    deadlines: tuple[float, float],
    tactics: bool,
    on_step: Callable[[str], None],
) -> None:
    trace = report.trace
    prices = {win.offer: win.price for win in report.outcome.wins}
    offers = {place: cast(Offer, trace.moves[place]) for place in trace.first_offers}
    winners = {place for place, offer in offers.items() if offer in prices}
    places = _in_search_order(trace.first_offers, set() if tactics else winners)[:sample]
    with suppress(OutOfTimeError):
        for place, before in _plays_before(trace, places):
            on_step(f"bid {report.searched + 1:,} of {len(places):,}")
            deadline = deadlines[bool(report.searched)]
            deviant = BidUnderTest(before, place, prices.get(offers[place]), deadline)
            if lie := deviant.best_lie():
                report.lies.append(lie)
            if tactics:
                tried = {"splitting": deviant.splitting(), "coming_later": deviant.coming_later()}
                for name, profits in tried.items():
                    report.tactics.setdefault(name, []).append(profits)
            report.searched += 1
    report.out_of_time = report.searched < len(places)


def _in_search_order(places: list[int], winners: set[int]) -> list[int]:
    """Winners are few and have the most to gain from a lie, so they fill every other place.

    Totals of profit need a fair sample, though, and so must name no winners.
    """
    shuffled = Random(0).sample(places, len(places))
    first = [place for place in shuffled if place in winners]
    second = [place for place in shuffled if place not in winners]
    return [place for pair in zip_longest(first, second) for place in pair if place is not None]


def _plays_before(trace: Trace, places: list[int]) -> Iterator[tuple[int, Play]]:
    """The play just before each place. One pass over the trace serves a whole batch of them.

    Batches start small, so that a search that is cut short still covers the whole trace.
    """
    start, size = 0, _FIRST_BATCH
    # A pass costs a sealed-bid rule little, as it only collects.
    growth = 1 if MECHANISMS[trace.settings.mechanism].sealed else _BATCH_GROWTH
    while batch := places[start : start + size]:
        play, played = Play(trace), 0
        for place in sorted(batch):
            yield place, play.play(trace.moves[played:place])
            played = place
        start, size = start + size, size * growth
