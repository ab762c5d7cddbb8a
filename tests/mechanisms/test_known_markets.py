"""The paper's example, the two overbids, and markets whose right answers are recorded."""

import json
from decimal import Decimal

import pytest

from benchmarks.markets import read_market
from benchmarks.smart import measure
from streamauction.mechanisms.ceiling.one_off import ceiling
from streamauction.mechanisms.rule import Bid, Terms
from streamauction.mechanisms.valuation import Sums
from tests.mechanisms.cases import payments
from tests.support.shared import shared_path

PUBLISHED = ["m-sensing", "smart", "online-smart", "online-smart-paper"]
MARKETS = [
    *["walkthrough", "ties", "large", "porto", "austin", "scp41"],
    *["online-honest", "online-overbid", "offline-honest", "offline-overbid"],
    *[f"small/{number:02}" for number in range(50)],
]


def test_the_papers_walk_through():
    terms = Terms(Sums([8, 10, 8, 9, 9, 6]))
    offers = [((1, 2, 3, 5), 8), ((0, 1, 5), 6), ((2, 4, 5), 6), ((4,), 7), ((3,), 2)]
    bids = [Bid(*offer) for offer in offers]
    # Both buy all six tasks, worth 50, so the utilities are 27 and 20.
    assert payments("smart", terms, bids) == {1: 8, 2: 7, 4: 8}
    assert payments("m-sensing", terms, bids) == {0: 15, 1: 8, 2: 7}


def test_overbidding_pays_under_the_printed_online_rule_only():
    def paid(rule, bid):
        bids = [Bid((0,), 6), Bid((0,), 8), Bid((0, 1), bid)]
        return payments(rule, Terms(Sums([10, 10]), observe=2), bids)[2]

    assert (paid("online-smart-paper", 3), paid("online-smart-paper", 12)) == (10, 16)
    assert (paid("online-smart", 3), paid("online-smart", 12)) == (16, 16)


def test_overbidding_pays_under_smart_only():
    def paid(rule, bid):
        bids = [Bid((2, 3), 9), Bid((0,), 12), Bid((0, 1), bid), Bid((0, 3), 3)]
        return payments(rule, Terms(Sums([8, 19, 12, 4])), bids).get(2)

    assert (paid("smart", 15), paid("smart", 19)) == (19, 22)
    assert (paid("m-sensing", 15), paid("m-sensing", 19)) == (19, None)


def minor(amount):
    return int(Decimal(amount) * 100)


@pytest.mark.parametrize("name", MARKETS)
def test_recorded_payments_and_ceilings(name):
    folder = shared_path(f"markets/{name}")
    market, expected = read_market(folder), json.loads((folder / "expected.json").read_text())
    lines = (folder / "arrivals.jsonl").read_text().splitlines()
    users = [json.loads(line)["user"] for line in lines]
    terms = Terms(Sums(market.values), market.expected_arrivals, market.observe)
    for rule in PUBLISHED:
        paid = {users[user]: p for user, p in payments(rule, terms, market.bids).items()}
        assert paid == {user: minor(p) for user, p in expected[rule]["payments"].items()}, rule

    reached, bound = minor(expected["ceiling"]), minor(expected["ceiling_upper_bound"])
    if reached == bound:
        assert ceiling(terms.valuation, market.bids)[:2] == (reached, bound)
    else:
        found = ceiling(terms.valuation, market.bids, time_limit_s=1)
        assert found.value <= bound
        assert found.upper_bound >= reached


def test_the_benchmarks_baseline_pays_as_smart_does():
    assert measure(shared_path("markets/ties"), runs=1).keys() == {"fast_s", "literal_s"}
