"""Paid at least the bid, never a loss, within budget, and no gain from a lie."""

import pytest

from streamauction.mechanisms.rule import Bid, Terms
from streamauction.mechanisms.valuation import SetFunction
from tests.mechanisms.cases import DIMINISHING, KINDS, Case, case, payments, some_budget

ONLINE = ["online-smart", "online-smart-paper", "half-marginal"]


def markets(name, kinds, count, **size):
    for kind in kinds:
        for seed in range(count):
            market = case(seed, kind, **size)
            yield (kind, seed), market
            if name in ONLINE:
                yield (kind, seed, "budget"), market.with_budget(some_budget(seed, market))


def paid(name, market):
    return payments(name, market.terms, market.bids)


def utility(name, market):
    awarded = paid(name, market)
    return market.literal.value(awarded) - sum(awarded.values())


def profitable_lie(name, market):
    """Try each bid at which a user's outcome could change, and some others."""
    honest = paid(name, market)
    for user, (tasks, cost) in enumerate(market.bids):
        payment, worth = honest.get(user, cost), market.value(frozenset(tasks))
        for lie in {0, cost - 1, cost + 1, payment, payment + 1, (cost + worth) // 2, worth - 1}:
            if lie >= 0 and paid(name, market.with_bid(user, lie)).get(user, cost) > payment:
                return user, lie
    return None


@pytest.mark.parametrize("name", [*ONLINE, "m-sensing", "smart"])
def test_winners_get_their_bid_and_the_budget_holds_under_any_valuation(name):
    for label, market in markets(name, KINDS, 100):
        awarded = paid(name, market)
        assert all(awarded[user] >= market.bids[user].amount for user in awarded), label
        assert market.terms.budget is None or sum(awarded.values()) <= market.terms.budget, label


@pytest.mark.parametrize("name", [*ONLINE, "m-sensing", "smart"])
def test_utility_is_never_negative_with_diminishing_returns(name):
    for label, market in markets(name, DIMINISHING, 100):
        assert utility(name, market) >= 0, label


@pytest.mark.parametrize(
    ("name", "kinds"),
    [("online-smart", DIMINISHING), ("m-sensing", KINDS), ("half-marginal", KINDS)],
)
def test_no_lie_pays(name, kinds):
    for label, market in markets(name, kinds, 40, users_max=10):
        assert profitable_lie(name, market) is None, label


def test_vcg_has_the_properties():
    for label, market in markets("vcg", ["sums", "caps"], 12, users_max=6):
        assert profitable_lie("vcg", market) is None, label
        assert utility("vcg", market) >= 0, label


def test_the_search_finds_lies_where_there_are_some():
    name = "online-smart-paper"
    assert any(profitable_lie(name, market) for _, market in markets(name, ["sums"], 200))


def complements(bids, observe=0):
    """Two tasks worth 2 each, or 20 together."""

    def value(tasks):
        return [0, 2, 20][len(tasks)]

    return Case(Terms(SetFunction(2, value), observe=observe), bids, value)


def test_online_smart_can_lose_money_without_diminishing_returns():
    market = complements([Bid((0,), 0), Bid((0,), 1), Bid((1,), 1)], observe=2)
    assert utility("online-smart", market) == 2 - 18


def test_online_smart_can_reward_a_low_bid_without_diminishing_returns():
    market = complements([Bid((0,), 1), Bid((1,), 5)])
    assert profitable_lie("online-smart", market) == (1, 0)


def test_m_sensing_can_lose_money_without_diminishing_returns():
    assert utility("m-sensing", complements([Bid((0,), 1), Bid((1,), 1)])) == 20 - 36


def test_smart_earns_at_least_what_m_sensing_does():
    for label, market in markets("smart", DIMINISHING, 200):
        assert utility("smart", market) >= utility("m-sensing", market), label


def test_smart_can_lose_money_without_diminishing_returns():
    bids = [Bid((0,), 1), Bid((1,), 1), Bid((0,), 15), Bid((1,), 15)]
    assert utility("smart", complements(bids)) == 20 - 30
