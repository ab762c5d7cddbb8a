"""How much a run measures, and how it reports."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Plan:
    runs: int
    scale: float
    """The share of the full number of arrivals."""
    market: Path | None

    def sized(self, arrivals: int) -> int:
        return max(100, int(arrivals * self.scale))


def tell(what: str, ours: float, baseline: float, unit: str, against: str) -> None:
    figures = f"{_figure(ours)} {unit} against {_figure(baseline)} for {against}"
    print(f"{what}: {figures} = {ours / baseline:.3g}x", flush=True)


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
