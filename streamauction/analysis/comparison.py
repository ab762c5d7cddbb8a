"""Every mechanism on one trace, against the ceiling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from streamauction.analysis.play import Outcome, outcome_of
from streamauction.analysis.trace import Trace
from streamauction.mechanisms.ceiling import Ceiling, ceiling
from streamauction.mechanisms.registry import MECHANISMS

SWEPT_MECHANISM = "online-smart"
_SWEEP_STEPS = 100


@dataclass(frozen=True)
class Comparison:
    trace: Trace
    ceiling: Ceiling
    outcomes: list[Outcome]
    left_out: dict[str, str]
    """Why the campaign's terms rule a mechanism out."""
    sweep: dict[int, int]
    """The swept mechanism's utility for each value of `observe` that was tried."""

    def share(self, utility: int) -> float | None:
        """Of the ceiling's upper bound. None where nothing at all can be earned."""
        return utility / self.ceiling.upper_bound if self.ceiling.upper_bound else None

    @property
    def best_observe(self) -> int:
        return max(self.sweep, key=self.sweep.__getitem__)

    def as_json(self) -> dict[str, Any]:
        money = self.trace.money
        document: dict[str, Any] = {
            "campaign": self.trace.outline.campaign,
            "currency": self.trace.outline.currency,
            "users": len(self.trace.offers),
            "tasks": self.trace.outline.task_count,
            "ceiling": money(self.ceiling.value),
            "ceiling_upper_bound": money(self.ceiling.upper_bound),
            "mechanisms": {outcome.mechanism: self._row(outcome) for outcome in self.outcomes},
            "left_out": self.left_out,
        }
        if self.sweep:
            document["best_observe"] = self.best_observe
            document["sweep"] = [
                {"observe": observe, "utility": money(utility)}
                for observe, utility in self.sweep.items()
            ]
        return document

    def _row(self, outcome: Outcome) -> dict[str, Any]:
        return {
            "utility": self.trace.money(outcome.utility),
            "share_of_ceiling": self.share(outcome.utility),
            "spend": self.trace.money(outcome.spend),
            "coverage": outcome.tasks_covered / self.trace.outline.task_count,
            "winners": len(outcome.payments),
            "truthful": MECHANISMS[outcome.mechanism].truthful,
            "sealed": MECHANISMS[outcome.mechanism].sealed,
            "notice": outcome.notice,
        }


def compare(
    trace: Trace,
    mechanisms: Sequence[str],
    time_limit_s: float,
    *,
    sweep: bool,
    on_step: Callable[[str], None],
) -> Comparison:
    """`time_limit_s` is the ceiling's. `on_step` is told what is about to run."""
    outcomes, left_out = [], {}
    for mechanism in dict.fromkeys(mechanisms):
        if objection := trace.objection_to(mechanism):
            left_out[mechanism] = objection
        else:
            on_step(mechanism)
            outcomes.append(outcome_of(trace, mechanism))
    utilities = {}
    for observe in _observes_to_try(trace) if sweep else ():
        on_step(f"{SWEPT_MECHANISM}, observing {observe:,}")
        utilities[observe] = outcome_of(trace.observing(observe), SWEPT_MECHANISM).utility
    on_step("the ceiling")
    best = ceiling(trace.terms.valuation, trace.bids, time_limit_s, trace.outline.budget)
    return Comparison(trace, best, outcomes, left_out, utilities)


def _observes_to_try(trace: Trace) -> list[int]:
    """Each hundredth of the counted arrivals, and the campaign's own number."""
    value = trace.terms.valuation.value
    counted = sum(value(tasks) > amount for tasks, amount in trace.bids)
    steps = {counted * step // _SWEEP_STEPS for step in range(_SWEEP_STEPS)}
    return sorted(steps | {min(counted, trace.terms.observe or 0)})
