"""Every mechanism on one trace, against the ceiling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from streamauction.analysis.play import Outcome, outcome_of
from streamauction.analysis.trace import Trace
from streamauction.errors import StreamAuctionError
from streamauction.mechanisms.ceiling.one_off import Ceiling, ceiling
from streamauction.mechanisms.ceiling.refill import refill_ceiling
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.valuation import Sums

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
            "campaign": self.trace.settings.campaign,
            "currency": self.trace.settings.currency,
            "users": len(self.trace.first_offers),
            "tasks": self.trace.task_count,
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
        on_delivery = self.trace.settings.deliver_within_ms is not None
        return {
            "utility": self.trace.money(outcome.utility),
            "share_of_ceiling": self.share(outcome.utility),
            "spend": self.trace.money(outcome.spend),
            "coverage": outcome.totals.tasks_covered / self.trace.task_count,
            "winners": outcome.totals.winners,
            **({"undelivered": outcome.undelivered} if on_delivery else {}),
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
        if objection := _objection(trace, mechanism):
            left_out[mechanism] = objection
        else:
            on_step(mechanism)
            outcomes.append(_sound_outcome(trace.under(mechanism=mechanism)))
    if sweep and (objection := trace.objection_to(mechanism=SWEPT_MECHANISM, observe=0)):
        raise StreamAuctionError(f"--sweep: {objection}")
    utilities = {}
    for observe in _observes_to_try(trace) if sweep else ():
        on_step(f"{SWEPT_MECHANISM}, observing {observe:,}")
        swept = trace.under(mechanism=SWEPT_MECHANISM, observe=observe)
        utilities[observe] = _sound_outcome(swept).utility
    on_step("the ceiling")
    return Comparison(trace, _ceiling(trace, outcomes, time_limit_s), outcomes, left_out, utilities)


def _objection(trace: Trace, mechanism: str) -> str | None:
    objection = trace.objection_to(mechanism=mechanism)
    if not objection and MECHANISMS[mechanism].prices_tasks and not trace.is_timed:
        return f"{mechanism} needs a time on each bid"
    return objection


def _sound_outcome(trace: Trace) -> Outcome:
    outcome = outcome_of(trace)
    if outcome.underpaid or outcome.overspent:
        raise StreamAuctionError(f"{outcome.mechanism} broke a bid or a budget; run audit")
    return outcome


def _ceiling(trace: Trace, outcomes: list[Outcome], time_limit_s: float) -> Ceiling:
    valuation, refill_ms = trace.valuation, trace.settings.refill_ms
    if refill_ms is None or not isinstance(valuation, Sums):
        return ceiling(valuation, [bid for bid, _ in trace.deliverable], time_limit_s, trace.budget)
    bids = [(tasks, amount, time_ms) for (tasks, amount), time_ms in trace.deliverable]
    bound = refill_ceiling(
        valuation.values, bids, refill_ms, budget=trace.budget, time_limit_s=time_limit_s
    )
    # That gives no set of bids, but each mechanism's winners are one.
    reached = [o.totals.value - sum(win.offer.bid.amount for win in o.paid) for o in outcomes]
    return Ceiling(min(max([0, *reached]), bound), bound, ())


def _observes_to_try(trace: Trace) -> list[int]:
    """Each hundredth of the counted arrivals, and the campaign's own number."""
    value = trace.valuation.value
    counted = sum(value(offer.bid.tasks) > offer.bid.amount for offer in trace.offers)
    steps = {counted * step // _SWEEP_STEPS for step in range(_SWEEP_STEPS)}
    return sorted(steps | {min(counted, trace.campaign.observe or 0)})
