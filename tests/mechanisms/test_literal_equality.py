import pytest

from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.smart import smart_winners
from tests.mechanisms.cases import KINDS, case, payments, some_budget


def markets(kind):
    """Many small ones, some wide and sparse enough for local shortcuts, some beyond 64 bits."""
    indexed = kind in ("sums", "caps")
    for seed in range(400 if indexed else 150):
        yield seed, case(seed, kind)
    for seed in range(30 if indexed else 0):
        yield seed, case(seed, kind, users_max=50, tasks_max=60)
        yield seed, case(seed, kind, unit=10**17 + 1)


@pytest.mark.parametrize("kind", KINDS)
def test_sealed_rules_equal_the_literal_ones(kind):
    for seed, market in markets(kind):
        terms, bids, smart = market.terms, market.bids, market.literal.smart()
        assert payments("m-sensing", terms, bids) == market.literal.m_sensing(), seed
        assert payments("smart", terms, bids) == smart, seed
        assert smart_winners(terms.valuation, PackedBids(bids)) == sorted(smart), seed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("budgeted", [False, True])
def test_online_rules_equal_the_literal_ones(kind, budgeted):
    for seed, market in markets(kind):
        budget = some_budget(seed, market) if budgeted else None
        terms, literal = market.with_budget(budget).terms, market.literal
        expected = {
            "online-smart": literal.online_smart(terms.observe, budget),
            "online-smart-paper": literal.online_smart(terms.observe, budget, as_printed=True),
            "half-marginal": literal.half_marginal(budget),
        }
        assert {name: payments(name, terms, market.bids) for name in expected} == expected, seed


@pytest.mark.parametrize("kind", ["sums", "caps"])
def test_vcg_equals_trying_every_set(kind):
    for seed in range(100):
        market = case(seed, kind, users_max=8)
        assert payments("vcg", market.terms, market.bids) == market.literal.vcg(), seed
