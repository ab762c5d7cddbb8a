"""Timed markets for `tariff`, the ways in which they may differ, and a run through the machine."""

import gzip
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import ROUND_CEILING, Decimal
from pathlib import Path
from random import Random
from typing import Any

from streamauction import Arrival, Campaign
from streamauction.auction.market import Market as NumberedMarket
from streamauction.auction.market import amount_of
from streamauction.auction.offline import OfflineRun
from streamauction.mechanisms.ceiling.refill import refill_ceiling
from streamauction.messages.arrival import Delivery
from streamauction.messages.control import CampaignStatus
from streamauction.messages.moments import to_ms
from streamauction.messages.money import from_minor
from streamauction.messages.parsing import parse_trace_line
from streamauction.replay.city_days import city_days
from streamauction.replay.trips import ChosenTerms

_CENT = Decimal("0.01")


@dataclass(frozen=True)
class Market:
    terms: dict[str, Any]
    lines: list[Arrival | Delivery]
    recorded_bound: Decimal | None = None

    @property
    def span(self) -> timedelta:
        return self.lines[-1].time - self.lines[0].time

    def campaign(self, **terms: Any) -> Campaign:
        """One that is bought once closes at its last line."""
        closing = {} if "refill" in self.terms else {"closes_at": self.lines[-1].time}
        return Campaign(**self.terms | {"mechanism": "tariff", "edition": 2} | closing | terms)

    def play(self, **terms: Any) -> CampaignStatus:
        run = OfflineRun(self.campaign(**terms))
        for line in self.lines:
            run.feed(line)
        run.close()
        return run.state.status()

    def play_until_spent(self, budget: Decimal) -> CampaignStatus:
        """The rule knows of no budget, and is stopped by the win that uses it up."""
        run = OfflineRun(self.campaign())
        allowed, totals = budget.scaleb(run.state.settings.decimals), run.state.totals
        for line in self.lines:
            if totals.spend < allowed:
                run.feed(line)
        return run.state.status()

    def ceiling(self) -> Decimal:
        return self.recorded_bound or self.computed_bound()

    def computed_bound(self, edition: int = 2) -> Decimal:
        """Under `deliver_within`, a bid counts with the tasks that it goes on to deliver."""
        market = NumberedMarket(self.campaign())
        refill_ms = market.terms.refill_ms
        sensed = {(d.user, d.offer): d for d in self.lines if isinstance(d, Delivery)}
        bids = []
        for bid in self.lines:
            if isinstance(bid, Arrival):
                reading = sensed.get((bid.user, bid.offer)) if market.terms.on_delivery else bid
                if reading is None:
                    continue
                names = set(bid.tasks).intersection(reading.tasks)
                counted = bid if edition == 1 else reading
                # Readings at one moment cover the same stretch, as if nothing refilled.
                time_ms = to_ms(counted.time) if refill_ms else 0
                bids.append((market.numbered(names), amount_of(bid, market.decimals), time_ms))
        bound = refill_ceiling(market.terms.valuation.values, bids, refill_ms or 1)
        return from_minor(bound, market.decimals)


def read_market(folder: Path) -> Market:
    """Read campaign.json, arrivals.jsonl or arrivals.jsonl.gz, and any recorded bound."""
    trace = next(folder.glob("arrivals.jsonl*"))
    text = gzip.decompress(trace.read_bytes()) if trace.suffix == ".gz" else trace.read_bytes()
    records = [
        path for name in ("bounds", "expected") if (path := folder / f"{name}.json").exists()
    ]
    return Market(
        json.loads((folder / "campaign.json").read_text()),
        [parse_trace_line(line) for line in text.splitlines()],
        Decimal(json.loads(records[0].read_text())["ceiling_upper_bound"]) if records else None,
    )


def generated(seed: int, trips: int = 3000) -> Market:
    """Four days of a made-up city, with values that refill in six hours."""
    campaign, lines = city_days(ChosenTerms("city", refill="6h"), seed=seed, days=4, arrivals=trips)
    return Market(json.loads(campaign.encode()), list(lines))


def scaled(market: Market, factor: str, after: float = 0) -> Market:
    """Bids are multiplied by `factor`, once the share `after` of the time has passed."""
    since = market.lines[0].time + market.span * after
    return _repriced(market, lambda bid: bid.bid * (Decimal(factor) if bid.time >= since else 1))


def on_round_amounts(market: Market) -> Market:
    return _repriced(market, lambda bid: _rounded_up(bid.bid, Decimal(1)))


def in_bursts(market: Market) -> Market:
    """The time is cut in 24 parts, and each part's lines all come in its first twentieth."""
    part = market.span / 24
    return _retimed(market, lambda passed: passed // part * part + passed % part / 20)


def with_silence(market: Market, days: float) -> Market:
    half_way, silence = market.span / 2, timedelta(days=days)
    return _retimed(market, lambda passed: passed + silence * (passed > half_way))


def thinned(market: Market, share: float) -> Market:
    kept = [line for line in market.lines if Random(f"{line.user} {line.offer}").random() < share]
    return Market(market.terms, kept)


def with_unreachable_tasks(market: Market, times: int) -> Market:
    tasks = market.terms["tasks"]
    extra = {f"{name}-{copy}": value for name, value in tasks.items() for copy in range(times)}
    return replace(market, terms=market.terms | {"tasks": tasks | extra})


def _repriced(market: Market, amount: Callable[[Arrival], Decimal]) -> Market:
    return _with_lines(
        market,
        (
            line.model_copy(update={"bid": _rounded_up(amount(line))})
            if isinstance(line, Arrival)
            else line
            for line in market.lines
        ),
    )


def _retimed(market: Market, moved: Callable[[timedelta], timedelta]) -> Market:
    start = market.lines[0].time
    return _with_lines(
        market,
        (
            line.model_copy(update={"time": start + moved(line.time - start)})
            for line in market.lines
        ),
    )


def _with_lines(market: Market, lines: Iterable[Arrival | Delivery]) -> Market:
    return Market(market.terms, list(lines))


def _rounded_up(amount: Decimal, step: Decimal = _CENT) -> Decimal:
    return amount.quantize(step, ROUND_CEILING)
