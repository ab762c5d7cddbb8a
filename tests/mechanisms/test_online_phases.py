from dataclasses import replace

import msgspec
import pytest

from benchmarks.buyer import Buyer
from streamauction.mechanisms.rule import Bid, Terms, Verdict
from streamauction.mechanisms.valuation import Sums
from tests.mechanisms.cases import KINDS, case, some_budget, verdicts

CHEAP, DEAR = Bid((0,), 4), Bid((0,), 10)


def rule_for(**terms):
    return Buyer("online-smart", Terms(Sums([10, 10, 10]), **terms))


def phase_of(rule):
    if rule.observing:
        return "building" if rule.seen_enough else "observing"
    return "closed" if rule.full else "deciding"


def phases_after(buyer, bids):
    return [(buyer.decide(bid), phase_of(buyer.rule))[1] for bid in bids]


def test_observe_counts_only_users_worth_more_than_they_ask():
    rule = rule_for(observe=2, expected_arrivals=3)
    assert phases_after(rule, [DEAR, CHEAP, DEAR, CHEAP]) == ["observing"] * 3 + ["building"]


def test_a_third_of_the_expected_arrivals_counts_everyone():
    assert phases_after(rule_for(expected_arrivals=8), [DEAR, DEAR]) == ["observing", "building"]


def test_a_deadline_replaces_the_third():
    rule = rule_for(expected_arrivals=3, timed_observation=True)
    assert phases_after(rule, [CHEAP] * 5) == ["observing"] * 5
    assert rule.rule.build() == {"reference": [0]}


def test_observe_may_come_before_the_deadline():
    rule = rule_for(observe=1, timed_observation=True)
    assert phases_after(rule, [CHEAP]) == ["building"]
    rule.build_if_due()
    assert phase_of(rule.rule) == "deciding"


@pytest.mark.parametrize("terms", [{"observe": 0}, {"expected_arrivals": 2}])
def test_observing_nobody_decides_at_once(terms):
    assert rule_for(**terms).decide(CHEAP) == Verdict(10, 10, "add", {"left": []})


def test_terms_must_say_how_long_to_observe():
    with pytest.raises(ValueError, match="expected_arrivals"):
        rule_for()


def test_it_closes_with_as_many_winners_as_tasks():
    bids = [Bid((task,), 1) for task in range(3)]
    assert phases_after(rule_for(observe=0), bids) == ["deciding", "deciding", "closed"]


def test_a_rejection_names_its_price_and_leaves_no_memo():
    rule = rule_for(observe=1)
    rule.decide(CHEAP)
    rule.build_if_due()
    # Paid its whole worth, the lone observed user would not be a winner of `smart`.
    assert rule.decide(DEAR) == Verdict(None, 10, "not counted")
    assert rule.decide(CHEAP, cap=3) == Verdict(None, 3, "over budget")
    assert rule.decide(Bid((0, 1), 4), cap=7) == Verdict(7, 7, "add", {"left": []})
    assert rule.decide(Bid((0, 2), 12)) == Verdict(None, 10, "over price")
    assert rule.decide(CHEAP) == Verdict(None, None, "over price")


def test_restore_follows_the_record_even_where_it_would_decide_otherwise():
    rule = rule_for(observe=1)
    rule.restore(CHEAP, None, "observed")
    rule.rule.adopt({"reference": [0]})
    rule.restore(Bid((1,), 99), 100, {"left": [0]})
    assert rule.decide(Bid((0, 1), 1)) == Verdict(10, 10, "add", {"left": []})


@pytest.mark.parametrize("name", ["online-smart", "online-smart-paper", "half-marginal"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_restart_at_any_point_changes_nothing(name, kind):
    for seed in range(40):
        market = case(seed, kind)
        terms = replace(market.terms, observe=None) if seed % 2 else market.terms
        budget = some_budget(seed, market) if seed % 3 == 0 else None
        terms = replace(terms, budget=budget)
        whole = list(verdicts(Buyer(name, terms), market.bids))
        stored = msgspec.json.decode(msgspec.json.encode(whole))
        for stop in range(len(whole)):
            buyer = Buyer(name, terms)
            for bid, (verdict, built) in zip(market.bids, stored[:stop], strict=False):
                buyer.restore(bid, verdict["payment"], verdict["memo"])
                if built is not None:
                    buyer.rule.adopt(built)
            assert list(verdicts(buyer, market.bids[stop:])) == whole[stop:], (seed, stop)
