"""Plays each of a gateway's lies, and then again under each term that might stop it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from streamauction.analysis.deviations import OutOfTimeError
from streamauction.analysis.gateway_lies import (
    LIAR,
    GatewayLie,
    largest_bid,
    lies_against,
    scene_of,
    with_limits,
)
from streamauction.analysis.play import Outcome, outcome_of
from streamauction.analysis.trace import Trace
from streamauction.mechanisms.registry import LATEST_EDITION
from streamauction.messages.campaign import Limits
from streamauction.messages.durations import MINUTE_MS, format_duration_ms, read_duration
from streamauction.messages.moments import format_ms

Remedy = dict[str, str | int | bool]
"""Terms and limits, spelt as in a campaign file."""

_ROUND_MINUTES = (1, 5, 10, 30, 60, 120)
_DELIVERY_SHARE = 1 / 50
"""Of the trace's length."""
_HELD_SHARE = 1 / 20
"""Of the campaign's value."""
_READERS: dict[str, Callable[[str], object]] = {
    "edition": int,
    "mechanism": str,
    "closes_at": datetime.fromisoformat,
    "deliver_within": read_duration,
}


def remedy_for(trace: Trace, names: tuple[str, ...]) -> Remedy:
    """Those of the named terms that the campaign lacks. It is empty if they cannot be had."""
    campaign, limits, offers = trace.campaign, trace.campaign.limits or Limits(), trace.offers
    remedy: Remedy = {}
    if "edition" in names and campaign.edition < LATEST_EDITION:
        remedy["edition"] = LATEST_EDITION
    if "tariff" in names and campaign.mechanism != "tariff":
        remedy["mechanism"] = "tariff"
        if campaign.refill is None and campaign.closes_at is None:
            remedy["closes_at"] = format_ms(offers[-1].time_ms + 1)
    if "deliver_within" in names and campaign.deliver_within is None:
        share_ms = _DELIVERY_SHARE * (offers[-1].time_ms - offers[0].time_ms)
        minutes = max([1, *(m for m in _ROUND_MINUTES if m * MINUTE_MS <= share_ms)])
        remedy["deliver_within"] = format_duration_ms(minutes * MINUTE_MS)
    if trace.objection_to(**remedy):
        return {}
    if "tasks_per_bid" in names and (size := largest_bid(trace)) < (limits.tasks_per_bid or 2**62):
        remedy["tasks_per_bid"] = size
    if "own_users" in names and not limits.own_users:
        remedy["own_users"] = True
    if "held_per_gateway" in names:
        held = trace.money(_held(trace))
        if limits.held_per_gateway is None or Decimal(held) < limits.held_per_gateway:
            remedy["held_per_gateway"] = held
    return remedy


def remedied(trace: Trace, remedy: Remedy) -> Trace:
    limits = Limits.model_validate({k: v for k, v in remedy.items() if k in Limits.model_fields})
    terms = {key: read(str(remedy[key])) for key, read in _READERS.items() if key in remedy}
    return with_limits(trace.under(**terms), **{k: v for k, v in limits if v is not None})


def _held(trace: Trace) -> int:
    """Below the value of a bid, the limit would stop that bid whoever sent it."""
    value = trace.valuation.value
    share = int(_HELD_SHARE * value(tuple(range(trace.settings.task_count))))
    return max(share, *(value(offer.bid.tasks) for offer in trace.offers))


TOLERANCE = 0.05
"""Any change to a trace moves its winners a little. Less than this share is taken for that."""


class Effect(NamedTuple):
    """A lie against honesty. A profit is the lying gateway's: its payments less its costs."""

    honest_profit: int
    profit: int
    honest_utility: int
    utility: int
    to_fakes: int
    """What was paid to users who do not exist."""

    @property
    def gain(self) -> int:
        return self.profit - self.honest_profit

    @property
    def loss(self) -> int:
        return self.honest_utility - self.utility

    @property
    def pays(self) -> bool:
        return self.gain > TOLERANCE * abs(self.honest_profit)

    @property
    def harms(self) -> bool:
        return self.loss > TOLERANCE * abs(self.honest_utility)

    @property
    def works(self) -> bool:
        return self.pays or self.harms

    @property
    def damage(self) -> int:
        return max(self.gain, 0) + max(self.loss, 0)


class Retrial(NamedTuple):
    remedy: Remedy
    effect: Effect
    """Against honesty under the same remedy."""
    cost: int
    """The utility that the remedy itself loses when nobody lies."""

    @property
    def with_cost(self) -> Effect:
        return self.effect._replace(honest_utility=self.effect.honest_utility + self.cost)


class Trial(NamedTuple):
    effect: Effect
    retrial: Retrial | None
    """Under the first remedy that stops the lie at little cost, or else the best that helps."""


def try_lies(
    trace: Trace, run_s: float, deadline: float, on_step: Callable[[str], None]
) -> dict[str, Trial]:
    """As many as fit before the deadline, if one run takes `run_s`."""
    bench, trials = LieTrials(trace, deadline - run_s), {}
    with suppress(OutOfTimeError):
        for name, lie in lies_against(trace).items():
            on_step(f"the lie: {lie.title}")
            trials[name] = bench.trial(lie)
    return trials


class LieTrials:
    def __init__(self, trace: Trace, last_start: float = float("inf")) -> None:
        self._trace = trace
        self._last_start = last_start
        self._honest: dict[tuple[object, ...], Outcome] = {}

    def trial(self, lie: GatewayLie) -> Trial:
        effect = self.effect(lie, {})
        scene = self._honest_outcome(lie.liars_share, {}).trace
        retrials: list[Retrial] = []
        for names in lie.remedies if effect.works else ():
            remedy = remedy_for(scene, names)
            if not remedy or any(remedy == tried.remedy for tried in retrials):
                continue
            after = self.effect(lie, remedy)
            retrial = Retrial(remedy, after, max(0, effect.honest_utility - after.honest_utility))
            if not retrial.with_cost.works:
                return Trial(effect, retrial)
            retrials.append(retrial)
        useful = [r for r in retrials if r.with_cost.damage < effect.damage or not r.effect.works]
        return Trial(effect, min(useful, key=lambda tried: tried.with_cost.damage, default=None))

    def effect(self, lie: GatewayLie, remedy: Remedy) -> Effect:
        honest = self._honest_outcome(lie.liars_share, remedy)
        scene, name = honest.trace, honest.trace.settings.campaign
        costs = {o.bid.key(name): o.bid.amount for o in scene.offers if o.bid.gateway == LIAR}

        def profit(outcome: Outcome) -> int:
            mine = (win for win in outcome.paid if win.offer.bid.gateway == LIAR)
            return sum((win.payment or 0) - costs.get(win.offer.bid.key(name), 0) for win in mine)

        best = max((self._run(replace(scene, moves=way)) for way in lie.tell(honest)), key=profit)
        return Effect(
            honest_profit=profit(honest),
            profit=profit(best),
            honest_utility=honest.utility_of_visits if lie.counts_visits else honest.real_utility,
            utility=best.utility_of_visits if lie.counts_visits else best.real_utility,
            to_fakes=sum(win.payment or 0 for win in best.paid if not win.sensed),
        )

    def _honest_outcome(self, share: float, remedy: Remedy) -> Outcome:
        key = (share, *remedy.items())
        if key not in self._honest:
            if remedy:
                scene = remedied(self._honest_outcome(share, {}).trace, remedy)
            else:
                scene = scene_of(self._trace, share)
            self._honest[key] = self._run(scene)
        return self._honest[key]

    def _run(self, trace: Trace) -> Outcome:
        if time.monotonic() > self._last_start:
            raise OutOfTimeError
        return outcome_of(trace)
