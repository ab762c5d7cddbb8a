"""How much a run measures, and how it reports."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median


@dataclass(frozen=True)
class Plan:
    runs: int
    scale: float
    """The share of the full number of arrivals."""
    market: Path | None
    quix_python: str = sys.executable

    def sized(self, arrivals: int) -> int:
        return max(100, int(arrivals * self.scale))


def tell(what: str, ours: float, baseline: float, unit: str, against: str) -> None:
    figures = f"{_figure(ours)} {unit} against {_figure(baseline)} for {against}"
    print(f"{what}: {figures} = {ours / baseline:.3g}x", flush=True)


def tell_runs(
    what: str, ours: Sequence[float], baseline: Sequence[float], unit: str, against: str
) -> None:
    """The ratio is taken within each run, as a machine's speed drifts from one to the next."""
    ratios = [one / other for one, other in zip(ours, baseline, strict=True)]
    figures = f"{_figure(median(ours))} {unit} against {_figure(median(baseline))} for {against}"
    spread = f"{min(ratios):.2f} to {max(ratios):.2f} in {len(ratios)} runs"
    print(f"{what}: {figures} = {median(ratios):.2f}x ({spread})", flush=True)


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
