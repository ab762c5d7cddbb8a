"""What `adaptive` promises whatever the market: the four properties, restarts and bounds."""

import hashlib
import json
import pickle
import tracemalloc
from dataclasses import replace
from random import Random

import pytest

from benchmarks.buyer import BudgetedTerms, Buyer
from benchmarks.markets import taxis
from streamauction.mechanisms.adaptive import history as history_module
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import Sums
from tests.mechanisms.cases import KINDS, case, some_budget, verdicts


def markets(count):
    """Each kind of valuation, with and without a budget, with a right, wrong or no horizon."""
    for kind in KINDS:
        for seed in range(count):
            unit = 10**13 if seed % 5 == 0 else 1 + 36 * (seed % 2)
            market = case(seed, kind, users_max=24, tasks_max=30, unit=unit)
            expected = [len(market.bids), None, 1, 10**9][seed % 4]
            market = replace(market, terms=replace(market.terms, expected_arrivals=expected))
            yield market.with_budget(some_budget(seed, market) if seed % 3 == 0 else None)


def decided(market):
    rule = Buyer("adaptive", market.terms)
    return [verdict for verdict, _ in verdicts(rule, market.bids)]


def restored(market, earlier):
    """A rule that has been through the journal."""
    rule = Buyer("adaptive", market.terms)
    for bid, verdict in zip(market.bids, earlier, strict=False):
        rule.restore(bid, verdict.payment, json.loads(json.dumps(verdict.memo)))
    return rule


def test_the_price_ignores_the_users_own_bid_and_alone_decides():
    for market in markets(10):
        honest = decided(market)
        for user, (tasks, cost) in enumerate(market.bids):
            price = honest[user].price
            for amount in {0, cost + 1, price or 0, (price or 0) + 1, 10**15}:
                rule = restored(market, honest[:user])
                verdict = rule.decide(Bid(tasks, amount))
                wins = price is not None and amount <= price
                assert (verdict.price, verdict.payment) == (price, price if wins else None)


def test_a_winner_gets_its_bid_and_no_more_than_it_adds_or_than_is_left():
    winners = 0
    for market in markets(60):
        covered, spent = frozenset(), 0
        for (tasks, amount), verdict in zip(market.bids, decided(market), strict=True):
            if verdict.payment is not None:
                adds = market.value(covered.union(tasks)) - market.value(covered)
                assert type(verdict.payment) is int
                assert amount <= verdict.payment <= adds
                covered, spent, winners = covered.union(tasks), spent + verdict.payment, winners + 1
        assert market.terms.budget is None or spent <= market.terms.budget
    assert winners > 300


def test_a_restart_at_any_point_changes_no_later_verdict():
    for market in markets(8):
        whole = decided(market)
        for cut in range(len(whole)):
            rule = restored(market, whole[:cut])
            assert [v for v, _ in verdicts(rule, market.bids[cut:])] == whole[cut:]


def stream(count, task_count=400):
    random = Random(1)
    return [
        Bid(tuple(sorted(random.sample(range(task_count), 3))), random.randint(50, 900))
        for _ in range(count)
    ]


def test_restoring_a_long_campaign_surveys_nothing_and_changes_nothing(monkeypatch):
    bids, terms = stream(3000), BudgetedTerms(Sums([300] * 400))
    live, again = Buyer("adaptive", terms), Buyer("adaptive", terms)
    whole = [live.decide(bid, n / len(bids)) for n, bid in enumerate(bids)]
    with monkeypatch.context() as patch:
        patch.setattr(history_module, "fit_costs", None)
        for bid, verdict in zip(bids[:2000], whole, strict=False):
            again.restore(bid, verdict.payment, verdict.memo)
    assert [again.decide(bids[n], n / len(bids)) for n in range(2000, 3000)] == whole[2000:]
    assert any(verdict.payment for verdict in whole[2000:])


def test_a_pickled_copy_decides_alike_as_the_audit_needs():
    rule = Buyer("adaptive", BudgetedTerms(Sums([300] * 400), 40))
    for bid in stream(40):
        twin = pickle.loads(pickle.dumps(rule))
        assert twin.decide(bid) == rule.decide(bid)


def test_memory_does_not_grow_with_the_arrivals():
    bids, held = stream(1500), []
    tracemalloc.start()
    try:
        rule = Buyer("adaptive", BudgetedTerms(Sums([300] * 400), 10**6))
        for _ in range(8):
            for bid in bids:
                rule.decide(bid)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < held[2] + 30_000 < 250_000


@pytest.mark.parametrize("elapsed", [None, -1.0, 0.0, 1.0, 7.0])
@pytest.mark.parametrize("amounts", [[0], [10**15], [0, 10**15], [1, 1, 1, 10**15]])
@pytest.mark.parametrize("value", [1, 10**15])
def test_extreme_amounts_and_times_give_a_price_within_the_worth(value, amounts, elapsed):
    rule = Buyer("adaptive", BudgetedTerms(Sums([value, 0] * 20), budget=10**15))
    for n in range(20):
        assert rule.decide(Bid((), 0), elapsed).price is None
        bid = Bid((2 * n, 2 * n + 1), amounts[n % len(amounts)])
        assert 0 <= rule.decide(bid, elapsed).price <= value


def test_observe_is_ignored():
    market = case(3, "sums", users_max=40, tasks_max=30, unit=7)
    other = replace(market, terms=replace(market.terms, observe=len(market.bids)))
    assert decided(market) == decided(other)
    assert any(verdict.payment for verdict in decided(other))


def test_prices_are_the_same_on_every_machine():
    """`verify` decides a journal again, so a change here makes earlier campaigns fail it."""
    market, digest = taxis(0), hashlib.sha256()
    for budget in (None, 5000):
        terms = BudgetedTerms(Sums(market.values), len(market.bids), budget=budget)
        for verdict, _ in verdicts(Buyer("adaptive", terms), market.bids):
            digest.update(f"{verdict.price} ".encode())
    assert digest.hexdigest()[:16] == "b1576cb6080e61a5"
