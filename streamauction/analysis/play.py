"""A mechanism on a trace, through the real machine. A play can be forked to ask "what if"."""

import pickle
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from typing import Self

from msgspec.structs import replace

from streamauction.analysis.trace import Offer, Trace
from streamauction.auction.bidding import Bidding
from streamauction.auction.bids import TakenBid
from streamauction.auction.events import Decided, Event, StepFinished
from streamauction.auction.machine import Machine
from streamauction.auction.market import Market
from streamauction.auction.state import CampaignState
from streamauction.auction.totals import Totals
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.limits import SEALED_BIDS_MAX


class Play:
    """Offers are known by their position in the order of submission."""

    def __init__(self, trace: Trace, mechanism: str) -> None:
        self.sealed = MECHANISMS[mechanism].sealed
        market = Market.__new__(Market)
        market.terms = trace.terms
        outline, totals = replace(trace.outline, mechanism=mechanism), Totals()
        state = CampaignState(outline, totals, Bidding("", market, outline, totals))
        self._machine = Machine(state, self._note)
        self.submitted = 0
        self.payments: dict[int, int] = {}
        self.notice: str | None = None

    def submit(self, offers: Iterable[Offer]) -> Self:
        for offer in offers:
            bid = TakenBid(str(self.submitted), None, "", offer.bid.amount, offer.bid.tasks, 0)
            self._machine.take(bid, offer.time_ms)
            self._finish_slow_steps()
            self.submitted += 1
        return self

    def close(self) -> Self:
        self._machine.close(self._machine.state.now_ms)
        self._finish_slow_steps()
        return self

    def fork(self) -> Self:
        twin = copy(self)
        # Pickling copies a rule's long lists many times faster than `deepcopy` does.
        twin._machine = Machine(pickle.loads(pickle.dumps(self._machine.state)), twin._note)
        twin.payments = self.payments.copy()
        return twin

    def _finish_slow_steps(self) -> None:
        machine = self._machine
        while step := machine.slow_step():
            machine.adopt(step())
            machine.release_held(SEALED_BIDS_MAX, machine.state.now_ms)

    def _note(self, event: Event) -> None:
        if isinstance(event, Decided) and event.payment is not None:
            self.payments[int(event.bid.user)] = event.payment
        elif isinstance(event, StepFinished):
            self.notice = event.built.get("notice")


@dataclass(frozen=True)
class Outcome:
    mechanism: str
    payments: dict[int, int]
    """By position in the trace, in rising order."""
    added_values: list[int]
    """What each winner adds to the winners before it."""
    tasks_covered: int
    notice: str | None

    @property
    def spend(self) -> int:
        return sum(self.payments.values())

    @property
    def utility(self) -> int:
        return sum(self.added_values) - self.spend


def outcome_of(trace: Trace, mechanism: str) -> Outcome:
    play = Play(trace, mechanism).submit(trace.offers).close()
    payments = dict(sorted(play.payments.items()))
    coverage, added_values = trace.terms.valuation.coverage(), []
    for winner in payments:
        before = coverage.total
        coverage.add(trace.offers[winner].bid.tasks)
        added_values.append(coverage.total - before)
    covered = sum(map(bool, coverage.holders))
    return Outcome(mechanism, payments, added_values, covered, play.notice)
