"""The paper's six experiments, from seeds, with `adaptive` and the ceiling added."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamauction.analysis.play import outcome_of
from streamauction.analysis.trace import Trace, trace_of
from streamauction.errors import RefusedError
from streamauction.mechanisms.ceiling.one_off import ceiling
from streamauction.replay.generate import uniform

Samples = NDArray[np.float64]
"""One row for each seed."""

_RESAMPLES = 1000
_CEILING_TIME_LIMIT_S = 60
# The online markets are small and their results vary more, so they get more seeds.
_ONLINE_SEEDS_FACTOR = 5
_ONLINE_USERS = 100
_ONLINE_SETTING = {"users": _ONLINE_USERS, "tasks": 30, "values": (0, 40)}
_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
_OBSERVES = (0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 36, 40, 50, 60, 70, 80, 90)
_SHARE_OF_TASKS = "Share of the tasks that a user offers"
_RATIO = "Utility as a share of smart's"


class Estimate(NamedTuple):
    """A figure and its 95% confidence interval, by the bootstrap over seeds."""

    value: float
    low: float
    high: float


@dataclass
class Experiment:
    name: str
    setting: str
    x_label: str
    y_label: str
    xs: Sequence[float]
    seeds: int
    series: dict[str, list[Estimate]] = field(default_factory=dict)
    unplotted: dict[str, list[Estimate]] = field(default_factory=dict)

    def add(self, name: str, estimate: Estimate) -> None:
        self.series.setdefault(name, []).append(estimate)


class Laboratory:
    def __init__(self, seeds: int, *, coarse: bool, on_step: Callable[[str], None]) -> None:
        self._seeds = seeds
        self._coarse = coarse
        self._on_step = on_step

    def run(self) -> list[Experiment]:
        return [
            self._offline(
                "utility-by-users",
                "Users",
                "users",
                (100, 200, 300, 400, 600, 800),
                {"tasks": 1000, "values": (30, 50)},
            ),
            self._offline(
                "utility-by-tasks",
                "Tasks",
                "tasks",
                (25, 50, 100, 150, 200, 300, 400),
                {"users": 100, "values": (0, 20)},
            ),
            self._offline(
                "utility-by-share",
                _SHARE_OF_TASKS,
                "share",
                _SHARES,
                {"users": 50, "tasks": 100, "values": (0, 20)},
            ),
            self._by_observed(),
            *self._by_share(),
        ]

    def _offline(
        self, name: str, label: str, varied: str, xs: Sequence[float], setting: dict[str, Any]
    ) -> Experiment:
        xs = xs[:2] if self._coarse else xs
        experiment = Experiment(name, _describe(setting), label, "Utility", xs, self._seeds)
        mechanisms = ("smart", "m-sensing", "adaptive")
        for x in xs:
            rows = []
            for seed in range(self._seeds):
                self._on_step(f"{name}: {x}, seed {seed}")
                trace = _market(seed, setting | {varied: x})
                utilities = [_utility(trace, mechanism) for mechanism in mechanisms]
                rows.append([_ceiling_bound(trace), *utilities])
            samples = np.array(rows) / 10**trace.settings.decimals
            for series, column in zip(("ceiling", *mechanisms), samples.T, strict=True):
                experiment.add(series, _estimate(column, float))
            share = _estimate(samples, lambda mean: mean[1] / mean[0])
            experiment.unplotted.setdefault("smart's share of the ceiling", []).append(share)
            lead = _estimate(samples, lambda mean: mean[1] / mean[2] - 1)
            experiment.unplotted.setdefault("smart's lead over m-sensing", []).append(lead)
        return experiment

    def _by_observed(self) -> Experiment:
        xs = [observe / _ONLINE_USERS for observe in self._observes]
        name, setting = "ratio-by-observed", _describe(_ONLINE_SETTING)
        samples = self._online(name, share=0.25)
        experiment = Experiment(name, setting, "Share of users observed", _RATIO, xs, len(samples))
        for place in range(len(xs)):
            self._add_ratios(experiment, samples, slice(3 + place, 4 + place))
        return experiment

    def _by_share(self) -> list[Experiment]:
        shares = _SHARES[::8] if self._coarse else _SHARES
        setting, seeds = _describe(_ONLINE_SETTING), self._seeds * _ONLINE_SEEDS_FACTOR
        ratio, best = (
            Experiment(name, setting, _SHARE_OF_TASKS, label, shares, seeds)
            for name, label in (
                ("ratio-by-share", _RATIO),
                ("best-observed-by-share", "Best share of users to observe"),
            )
        )
        observed = np.array(self._observes) / _ONLINE_USERS
        for share in shares:
            samples = self._online(ratio.name, share)
            self._add_ratios(ratio, samples, slice(3, None))
            best.add("online-smart", _estimate(samples, lambda mean: observed[mean[3:].argmax()]))
        return [ratio, best]

    @property
    def _observes(self) -> Sequence[int]:
        return _OBSERVES[::4] if self._coarse else _OBSERVES

    def _online(self, name: str, share: float) -> Samples:
        """The utility of smart, the ceiling, adaptive, then online-smart at each `observe`."""
        rows = []
        for seed in range(self._seeds * _ONLINE_SEEDS_FACTOR):
            self._on_step(f"{name}: {share}, seed {seed}")
            trace = _market(seed, _ONLINE_SETTING | {"share": share})
            smart, adaptive = (_utility(trace, rule) for rule in ("smart", "adaptive"))
            swept = [_utility(trace, "online-smart", observe=k) for k in self._observes]
            rows.append([smart, _ceiling_bound(trace), adaptive, *swept])
        return np.array(rows, dtype=float)

    @staticmethod
    def _add_ratios(experiment: Experiment, samples: Samples, observes: slice) -> None:
        """Ratios of means. `online-smart` gets the best of the columns in `observes`."""
        experiment.add("ceiling", _estimate(samples, lambda mean: mean[1] / mean[0]))
        experiment.add("adaptive", _estimate(samples, lambda mean: mean[2] / mean[0]))
        best = _estimate(samples, lambda mean: mean[observes].max() / mean[0])
        experiment.add("online-smart", best)


def _market(seed: int, setting: dict[str, Any]) -> Trace:
    def fail(_line: int, refusal: RefusedError) -> None:
        raise refusal

    campaign, arrivals = uniform(seed=seed, **setting)
    return trace_of(campaign, enumerate(arrivals), fail)


def _utility(trace: Trace, mechanism: str, **terms: int) -> int:
    return outcome_of(trace.under(mechanism=mechanism, **terms)).utility


def _ceiling_bound(trace: Trace) -> int:
    """The linear relaxation's bound, which unlike a search cut short is the same on every run."""
    bids = [bid for bid, _ in trace.deliverable]
    return ceiling(trace.valuation, bids, _CEILING_TIME_LIMIT_S, branch=False).upper_bound


def _estimate(samples: Samples, of_means: Callable[[Any], float]) -> Estimate:
    picks = np.random.default_rng(0).integers(len(samples), size=(_RESAMPLES, len(samples)))
    resampled = [of_means(means) for means in samples[picks].mean(axis=1)]
    low, high = np.percentile(resampled, [2.5, 97.5])
    value = of_means(samples.mean(axis=0))
    return Estimate(*(round(float(figure), 4) for figure in (value, low, high)))


def _describe(setting: dict[str, Any]) -> str:
    counts = [f"{setting[key]:,} {key}" for key in ("users", "tasks") if key in setting]
    low, high = setting["values"]
    return ", ".join([*counts, f"values {low} to {high}"])
