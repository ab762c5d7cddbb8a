"""`python -m benchmarks.standing [MARKET_FOLDER...]` measures how well `tariff` buys."""

import sys
from collections.abc import Callable, Iterable
from datetime import timedelta
from decimal import Decimal
from functools import partial
from pathlib import Path

import click

from benchmarks import standing_markets as markets
from benchmarks.standing_markets import Market

MUST_REACH = {
    "austin-1h": 0.83,
    "austin-6h": 0.81,
    "austin-24h": 0.85,
    "austin-cheap": 0.87,
    "austin-unreliable": 0.77,
    "porto-2h": 0.79,
    "porto": 0.79,
    "austin": 0.83,
}
"""Under edition 1."""
MUST_REACH_IN_EDITION_2 = {
    "austin-commuters": 0.57,
    "austin-dearer": 0.72,
    "austin-unreliable": 0.75,
}
LOSS_MAX = Decimal("0.015")
"""On any other market, how far edition 2 may fall below edition 1."""

TROUBLES: dict[str, Callable[[Market], Market]] = {
    "bids 100 times smaller": partial(markets.scaled, factor="0.01"),
    "bids 3 times larger": partial(markets.scaled, factor="3"),
    "bids triple half way": partial(markets.scaled, factor="3", after=0.5),
    "bids fall to a tenth half way": partial(markets.scaled, factor="0.1", after=0.5),
    "bids on round amounts": markets.on_round_amounts,
    "bursts": markets.in_bursts,
    "a silent week half way": partial(markets.with_silence, days=7),
    "a twentieth of the traffic": partial(markets.thinned, share=0.05),
    "4 in 5 tasks out of reach": partial(markets.with_unreachable_tasks, times=4),
}


def with_and_without_pacing(market: Market, part: float, *, daily: bool) -> tuple[Decimal, Decimal]:
    """The utilities, where the budget is this part of what would be spent without one."""
    budget = market.play().spend * Decimal(part)
    paced = partial(market.play, closes_at=market.lines[-1].time)
    if daily:
        budget = round(budget / Decimal(max(1, market.span / timedelta(days=1))), 2)
        # The trace has one gateway. This limit caps prices as the budget does, but paces nothing.
        unpaced = market.play(limits={"paid_per_gateway": budget})
        return paced(budget_per_day=budget).utility, unpaced.utility
    return paced(budget=round(budget, 2)).utility, market.play_until_spent(budget).utility


def _row(label: str, cells: Iterable[str]) -> None:
    click.echo(f"{label:32}" + "".join(f"{cell:>19}" for cell in cells))


def _pair(utilities: Iterable[Decimal], ceiling: Decimal) -> str:
    return " / ".join(f"{utility / ceiling:.3f}" for utility in utilities)


def _beside_half_marginal(market: Market) -> str:
    utilities = market.play().utility, market.play(mechanism="half-marginal").utility
    return _pair(utilities, market.ceiling())


def shares_by_edition(market: Market) -> tuple[Decimal, Decimal]:
    ceiling = market.ceiling()
    return market.play(edition=1).utility / ceiling, market.play(edition=2).utility / ceiling


def meets_its_targets(name: str, first: Decimal, second: Decimal) -> bool:
    least = MUST_REACH_IN_EDITION_2.get(name, first - LOSS_MAX)
    return first >= MUST_REACH.get(name, 0) and second >= least


def _show_targets(named: dict[str, Market]) -> bool:
    shares = {name: shares_by_edition(market) for name, market in named.items()}
    met = [meets_its_targets(name, *pair) for name, pair in shares.items()]
    _row("tariff, edition 1 / 2", [_pair(pair, Decimal(1)) for pair in shares.values()])
    _row("targets", ["met" if ok else "MISSED" for ok in met])
    return all(met)


def _show_budgets(named: dict[str, Market]) -> None:
    click.echo("\npaced / unpaced, with a part of what tariff would spend")
    ceilings = {name: market.ceiling() for name, market in named.items()}
    for term in ("budget", "budget_per_day"):
        for part in (0.25, 0.5, 1):
            earn = partial(with_and_without_pacing, part=part, daily=term == "budget_per_day")
            _row(f"{term} {part:.0%}", [_pair(earn(named[n]), ceilings[n]) for n in named])


@click.command()
@click.argument("folders", nargs=-1, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--troubles", is_flag=True, help="Also change the bids, the times and the traffic.")
@click.option("--budgets", is_flag=True, help="Also set budgets.")
def main(folders: tuple[Path, ...], troubles: bool, budgets: bool) -> None:
    """Measure on the markets in FOLDERS, or else on generated ones. Fails on a missed target.

    Every row but the first is of edition 2.
    """
    named = {folder.resolve().name: markets.read_market(folder) for folder in folders} or {
        f"generated {seed}": markets.generated(seed) for seed in range(4)
    }
    _row("Share of the ceiling", named)
    met = _show_targets(named)
    _row("tariff / half-marginal", map(_beside_half_marginal, named.values()))
    for label, trouble in TROUBLES.items() if troubles else ():
        _row(label, [_beside_half_marginal(trouble(market)) for market in named.values()])
    if budgets:
        _show_budgets(named)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
