"""Plays each of a gateway's lies, and then again under each term that might stop it."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from streamauction.analysis.deviations import OutOfTimeError
from streamauction.analysis.gateway_lies import GATEWAY_LIES, GatewayLie
from streamauction.analysis.play import Outcome, outcome_of
from streamauction.analysis.remedies import Remedy, remedied, remedy_for
from streamauction.analysis.scene import LIAR, scene_of
from streamauction.analysis.trace import Trace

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
    court, trials = Court(trace, deadline - run_s), {}
    with suppress(OutOfTimeError):
        for name, lie in GATEWAY_LIES.items():
            on_step(f"the lie: {lie.title}")
            trials[name] = court.trial(lie)
    return trials


class Court:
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
        scene = honest.trace
        costs = {o.name: o.bid.amount for o in scene.offers if o.bid.gateway == LIAR}

        def profit(outcome: Outcome) -> int:
            mine = (win for win in outcome.paid if win.offer.bid.gateway == LIAR)
            return sum((win.payment or 0) - costs.get(win.offer.name, 0) for win in mine)

        best = max((self._run(replace(scene, moves=way)) for way in lie.tell(honest)), key=profit)
        return Effect(
            honest_profit=profit(honest),
            profit=profit(best),
            honest_utility=honest.real_utility,
            utility=best.real_utility,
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
