import pytest

from streamauction.mechanisms.ceiling.one_off import ceiling
from streamauction.mechanisms.m_sensing import m_sensing
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import Sums
from streamauction.mechanisms.vcg import vcg
from tests.mechanisms.cases import case, some_budget


@pytest.mark.parametrize("kind", ["sums", "caps"])
def test_the_ceiling_equals_trying_every_set(kind):
    for seed in range(100):
        market = case(seed, kind, users_max=9)
        budget = some_budget(seed, market) // 3
        free = ceiling(market.terms.valuation, market.bids)
        bound = ceiling(market.terms.valuation, market.bids, budget=budget)
        assert free[:2] == (market.literal.optimum()[0],) * 2, seed
        assert bound[:2] == (market.literal.optimum(budget=budget)[0],) * 2, seed
        relaxed = ceiling(market.terms.valuation, market.bids, branch=False)
        assert relaxed.value <= free.value <= relaxed.upper_bound, seed
        assert market.literal.cost(bound.winners) <= budget, seed


@pytest.mark.parametrize("kind", ["sums", "caps"])
@pytest.mark.parametrize("unit", [10**5, 10**7, 10**13])
def test_huge_amounts_never_break_the_bound(kind, unit):
    for seed in range(60):
        market = case(seed, kind, users_max=8, unit=unit)
        for user, bid in enumerate(market.bids):
            market = market.with_bid(user, bid.amount + (seed + user) % 3)
        found = ceiling(market.terms.valuation, market.bids)
        assert found.value <= market.literal.optimum()[0] <= found.upper_bound, seed
        assert found.upper_bound - found.value <= unit // 1000, seed


def test_no_time_gives_the_greedy_set_and_an_honest_bound():
    bids = [Bid((0, 1), 3), Bid((1, 2), 4), Bid((0,), 1)]
    found = ceiling(Sums([10, 10, 10]), bids, time_limit_s=0)
    assert (found.value, found.upper_bound, found.proven) == (23, 26, False)


def test_a_set_function_has_no_ceiling():
    market = case(1, "concave")
    with pytest.raises(ValueError, match="set function"):
        ceiling(market.terms.valuation, market.bids)


@pytest.mark.parametrize(
    ("kind", "time_limit_s", "cause"), [("sums", 0, "ran out of"), ("concave", 60, "set function")]
)
def test_vcg_says_when_it_falls_back(kind, time_limit_s, cause):
    market = case(5, kind)
    award = vcg(market.terms.valuation, market.bids, time_limit_s)
    assert award.payments
    assert award[:2] == m_sensing(market.terms.valuation, market.bids)[:2]
    assert cause in award.notice


def test_vcg_gives_a_tie_to_the_earliest():
    assert vcg(Sums([10]), [Bid((0,), 5), Bid((0,), 4), Bid((0,), 4)]).payments == {1: 4}
