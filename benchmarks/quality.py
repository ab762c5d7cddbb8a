"""`python -m benchmarks.quality [MARKET_FOLDER...]` measures how well `adaptive` buys."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import lt
from pathlib import Path

import click

from benchmarks.buyer import BudgetedTerms, Buyer
from benchmarks.markets import KINDS, Market, drifting, misjudged, polluted, read_market, shuffled
from streamauction.mechanisms.ceiling.one_off import ceiling
from streamauction.mechanisms.valuation import Sums

MUST_REACH = {"small": 0.88, "porto": 0.79, "austin": 0.88, "scp41": 0.79, "large": 0.99}

TROUBLES: dict[str, Callable[[Market], Market]] = {
    "30% too many expected": partial(misjudged, factor=1.3),
    "3 times too many expected": partial(misjudged, factor=3),
    "3 times too few expected": partial(misjudged, factor=1 / 3),
    "no number expected": lambda market: replace(
        market, expected_arrivals=None, observe=len(market.bids) // 3
    ),
    "costs rise 3 times": partial(drifting, factor=3),
    "costs fall 3 times": partial(drifting, factor=1 / 3),
    "early bids 1,000 times high": partial(polluted, factor=1000),
    "early bids 30 times low": partial(polluted, factor=1 / 30),
    "early bids 1,000 times low": partial(polluted, factor=1 / 1000),
}


def outcome(
    mechanism: str, market: Market, budget: int | None = None, *, paced: bool = True
) -> tuple[int, int]:
    """The utility and the spend. A rule that is not `paced` learns of the budget as it runs out."""
    valuation = Sums(market.values)
    known = budget if paced else None
    terms = BudgetedTerms(valuation, market.expected_arrivals, market.observe, budget=known)
    buyer = Buyer(mechanism, terms)
    totals = buyer.account.totals
    for bid in market.bids:
        buyer.build_if_due()
        buyer.decide(bid, cap=None if budget is None else budget - totals.spend)
    return totals.value - totals.spend, totals.spend


def share(mechanism: str, markets: Sequence[Market]) -> float:
    """The summed utility over the summed bound on the ceiling."""
    return sum(outcome(mechanism, market)[0] for market in markets) / _bound(markets)


def read_markets(folder: Path) -> list[Market]:
    """One market, or one from each folder inside."""
    found = sorted(folder.glob("**/campaign.json"))
    if not found:
        raise click.BadParameter(f"there is no campaign.json in {folder}")
    return [read_market(campaign.parent) for campaign in found]


def _bounded(market: Market) -> Market:
    """The linear relaxation gives a proven bound in a small part of the time."""
    if market.ceiling is not None:
        return market
    bound = ceiling(Sums(market.values), market.bids, branch=False).upper_bound
    return replace(market, ceiling=bound)


def _bound(markets: Sequence[Market]) -> int:
    return max(sum(market.ceiling or 0 for market in markets), 1)


def _row(label: str, cells: Sequence[str]) -> None:
    click.echo(f"{label:28}" + "".join(f"{cell:>20}" for cell in cells))


def _show_shares(groups: dict[str, list[Market]], count: int) -> bool:
    _row("Share of the ceiling", list(groups))
    for mechanism in ("online-smart", "half-marginal", "adaptive"):
        shares = {name: share(mechanism, markets) for name, markets in groups.items()}
        _row(mechanism, [f"{value:.3f}" for value in shares.values()])
    reordered = [
        [shuffled(market, seed) for market in markets for seed in range(count // len(markets) or 1)]
        for markets in groups.values()
    ]
    _row("adaptive, shuffled", [f"{share('adaptive', markets):.3f}" for markets in reordered])
    met = {name: shares[name] >= MUST_REACH[name] for name in groups if name in MUST_REACH}
    if met:
        marks = {
            name: f"{MUST_REACH[name]} {'met' if ok else 'MISSED'}" for name, ok in met.items()
        }
        _row("must reach", [marks.get(name, "") for name in groups])
    return all(met.values())


def _show_troubles(groups: dict[str, list[Market]]) -> None:
    """Shares are of the untroubled ceiling, so absurdly low bids can lift one above 1."""
    _row("\nadaptive / online-smart (markets where online-smart earned more)", [])
    for label, trouble in TROUBLES.items():
        cells = []
        for markets in groups.values():
            ours = [outcome("adaptive", trouble(market))[0] for market in markets]
            theirs = [outcome("online-smart", trouble(market))[0] for market in markets]
            lost, bound = sum(map(lt, ours, theirs)), _bound(markets)
            cells.append(f"{sum(ours) / bound:.3f} / {sum(theirs) / bound:.3f} ({lost})")
        _row(label, cells)


def _show_budgets(groups: dict[str, list[Market]]) -> None:
    _row("\npaced / unpaced / online-smart, with a share of what adaptive would spend", [])
    for part in (0.1, 0.5, 1):
        cells = []
        for markets in groups.values():
            paced = unpaced = rival = 0
            for market in markets:
                budget = round(outcome("adaptive", market)[1] * part)
                paced += outcome("adaptive", market, budget)[0]
                unpaced += outcome("adaptive", market, budget, paced=False)[0]
                rival += outcome("online-smart", market, budget)[0]
            cells.append(" / ".join(f"{n / _bound(markets):.2f}" for n in (paced, unpaced, rival)))
        _row(f"budget {part:.0%}", cells)


@click.command()
@click.argument("folders", nargs=-1, type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--quick", is_flag=True, help="One generated market or shuffle each, not 20.")
def main(folders: tuple[Path, ...], quick: bool) -> None:
    """Measure on the markets in FOLDERS, or else on generated ones. Fails on a missed target."""
    count = 1 if quick else 20
    groups = {folder.resolve().name: read_markets(folder) for folder in folders} or {
        name: [_bounded(kind(seed)) for seed in range(count)] for name, kind in KINDS.items()
    }
    met = _show_shares(groups, count)
    _show_troubles(groups)
    _show_budgets(groups)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
