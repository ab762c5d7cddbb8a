"""A mechanism on a trace, with no messages or journal. A play can be forked to ask "what if"."""

import pickle
from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from typing import Self

from streamauction.analysis.trace import Offer, Trace
from streamauction.mechanisms.registry import MECHANISMS


class Play:
    """Offers are known by their position in the order of submission."""

    def __init__(self, trace: Trace, mechanism: str) -> None:
        self._trace = trace
        self._mechanism = MECHANISMS[mechanism]
        self.sealed = self._mechanism.sealed
        self._rule = None if self.sealed else self._mechanism.online_rule(trace.terms)
        self._award = self._mechanism.sealed_rule() if self.sealed else None
        self._held: list[Offer] = []
        self._budget_left = trace.terms.budget
        self._started_ms = trace.standing.opens_ms
        self.submitted = 0
        self.payments: dict[int, int] = {}
        self.notice: str | None = None

    def submit(self, offers: Iterable[Offer]) -> Self:
        for offer in offers:
            if self.sealed:
                self._held.append(offer)
            elif (payment := self._decide(offer)) is not None:
                self.payments[self.submitted] = payment
                if self._budget_left is not None:
                    self._budget_left -= payment
            self.submitted += 1
        return self

    def close(self) -> Self:
        if self._award:
            award = self._award(self._trace.terms.valuation, [offer.bid for offer in self._held])
            self.payments, self.notice = award.payments, award.notice
        return self

    def fork(self) -> Self:
        twin = copy(self)
        # Pickling copies a rule's long lists many times faster than `deepcopy` does.
        twin._rule = pickle.loads(pickle.dumps(self._rule))
        twin._held, twin.payments = self._held.copy(), self.payments.copy()
        return twin

    def _decide(self, offer: Offer) -> int | None:
        rule, standing = self._rule, self._trace.standing
        assert rule is not None
        deadline_ms = standing.observe_until_ms
        if deadline_ms is not None and offer.time_ms >= deadline_ms and self._mechanism.observes:
            rule.end_observation()
            self._build_if_due()
        if rule.phase == "closed":
            return None
        if self._started_ms is None:
            self._started_ms = offer.time_ms
        elapsed = standing.elapsed(self._started_ms, offer.time_ms)
        payment = rule.decide(offer.bid, self._budget_left, elapsed).payment
        self._build_if_due()
        return payment

    def _build_if_due(self) -> None:
        if self._rule is not None and self._rule.phase == "building":
            self._rule.adopt(self._rule.build())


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
