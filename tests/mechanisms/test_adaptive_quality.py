"""How well `adaptive` buys."""

from dataclasses import replace

import pytest

from benchmarks.buyer import Buyer
from benchmarks.markets import KINDS, misjudged, set_cover, taxis, uniform
from benchmarks.quality import MUST_REACH, TROUBLES, outcome, read_markets, share
from streamauction.mechanisms.rule import Bid, Terms
from streamauction.mechanisms.valuation import Sums
from tests.support.shared import shared_path


def generated(kind):
    return [KINDS[kind](seed) for seed in range(8 if kind == "uniform" else 3)]


def utility(mechanism, markets):
    return sum(outcome(mechanism, market)[0] for market in markets)


@pytest.mark.parametrize("name", MUST_REACH)
def test_reaches_its_share_of_the_ceiling(name):
    assert share("adaptive", read_markets(shared_path(f"markets/{name}"))) >= MUST_REACH[name]


@pytest.mark.parametrize("kind", KINDS)
def test_earns_more_in_all_than_online_smart_whatever_goes_wrong(kind):
    untroubled = generated(kind)
    for label, trouble in {"nothing": lambda market: market, **TROUBLES}.items():
        markets = [trouble(market) for market in untroubled]
        assert utility("adaptive", markets) > utility("online-smart", markets), label


def test_a_tight_budget_buys_more_when_paced():
    market = set_cover(0)
    budget = outcome("adaptive", market)[1] // 4
    paced, spent = outcome("adaptive", market, budget)
    assert paced > 1.1 * outcome("adaptive", market, budget, paced=False)[0]
    assert paced > 1.1 * outcome("online-smart", market, budget)[0]
    assert 0.9 * budget < spent <= budget


def test_a_budget_is_spent_though_most_tasks_are_never_offered():
    market = taxis(0)
    budget = outcome("adaptive", market)[1] // 3
    wide = replace(market, values=market.values * 100)
    assert outcome("adaptive", wide, budget)[0] > 0.85 * outcome("adaptive", market, budget)[0]


def test_a_deadline_serves_as_well_as_a_count():
    market = set_cover(0)
    rule, coverage, spent = (
        Buyer("adaptive", Terms(Sums(market.values))),
        Sums(market.values).coverage(),
        0,
    )
    for n, bid in enumerate(market.bids):
        payment = rule.decide(bid, n / len(market.bids)).payment
        if payment is not None:
            coverage.add(bid.tasks)
            spent += payment
    assert coverage.total - spent > 0.97 * utility("adaptive", [market])


@pytest.mark.parametrize("fee", [500, 777, 1999])
def test_where_all_ask_one_fee_it_pays_that_fee_and_covers_the_tasks(fee):
    market = uniform(0)
    market = replace(market, bids=[Bid(bid.tasks, fee) for bid in market.bids])
    assert sum(outcome("adaptive", market)) > 0.95 * sum(market.values)
    rule = Buyer("adaptive", Terms(Sums(market.values), market.expected_arrivals))
    payments = [rule.decide(bid).payment for bid in market.bids]
    assert set(payments[20:]) == {None, fee}


def test_it_does_not_haggle_over_what_is_nearly_free_until_the_campaign_ends_early():
    market = uniform(0)
    market = replace(market, values=[100 * value for value in market.values])
    assert outcome("adaptive", misjudged(market, 3))[0] > 0.97 * sum(market.values)
