"""What `tariff` earns, through the real machine."""

from collections import Counter
from decimal import Decimal
from functools import cache

import pytest

from benchmarks.standing import (
    MUST_REACH,
    MUST_REACH_IN_EDITION_2,
    TROUBLES,
    meets_its_targets,
    shares_by_edition,
    with_and_without_pacing,
)
from benchmarks.standing_markets import generated, read_market
from streamauction.auction.offline import OfflineRun
from tests.support.commands import invoke
from tests.support.shared import shared_path

city = cache(lambda: generated(1, trips=1200))


@pytest.mark.parametrize("name", MUST_REACH | MUST_REACH_IN_EDITION_2)
def test_it_reaches_its_share_of_the_ceiling(name):
    market = read_market(shared_path(f"standing/{name}" if "-" in name else f"markets/{name}"))
    shares = shares_by_edition(market)
    assert meets_its_targets(name, *shares), shares


@pytest.mark.parametrize("trouble", TROUBLES)
def test_in_trouble_it_holds_up_against_a_fixed_half(trouble):
    """Where most bids are over half of their worth, a fixed half happens to be the best share."""
    market = TROUBLES[trouble](city())
    ratio = market.play().utility / market.play(mechanism="half-marginal").utility
    assert ratio > (0.85 if trouble == "bids 3 times larger" else 1)


@pytest.mark.parametrize("refill", ["1d", "7d"])
def test_on_a_few_phones_with_a_long_tail_it_earns_more_than_a_fixed_half(refill, tmp_path):
    tracks = shared_path("tracks/aracaju-phones.csv")
    invoke("import", tracks, "--refill", refill, "--out", tmp_path)
    market = read_market(tmp_path)
    assert market.play().utility > market.play(mechanism="half-marginal").utility
    assert market.play().utility >= market.play(edition=1).utility


@pytest.mark.parametrize("daily", [False, True])
@pytest.mark.parametrize("part", [0.25, 0.5])
def test_pacing_earns_more_than_spending_until_the_money_is_gone(part, daily):
    paced, unpaced = with_and_without_pacing(city(), part, daily=daily)
    assert paced > unpaced * Decimal("1.2")


def test_a_tight_budget_is_used_and_lasts_to_the_close():
    market = city()
    start, budget = market.lines[0].time, round(market.play().spend / 3, 2)
    run = OfflineRun(market.campaign(budget=budget, closes_at=market.lines[-1].time))
    spent = Counter()
    for line in market.lines:
        for event in run.feed(line):
            spent[(line.time - start) * 4 // market.span] += getattr(event, "payment", 0) or 0
    assert all(0.15 < spent[quarter] / 100 / float(budget) < 0.4 for quarter in range(4))
    assert budget * Decimal("0.95") < run.state.status().spend <= budget


def test_a_budget_that_is_never_near_costs_little():
    market = city()
    free, close = market.play(), market.lines[-1].time
    ample = market.play(budget=free.spend * 20, budget_per_day=free.spend * 20, closes_at=close)
    assert ample.utility == pytest.approx(free.utility, rel=Decimal("0.02"))
