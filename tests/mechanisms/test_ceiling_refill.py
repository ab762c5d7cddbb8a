"""The bound for values that refill, against every subset of small markets and recorded bounds."""

from decimal import Decimal
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.standing_markets import read_market
from streamauction.mechanisms.ceiling.refill import refill_ceiling
from tests.support.shared import shared_path

REFILL = 10
values = st.lists(st.integers(0, 100), min_size=4, max_size=4)
tasks = st.sets(st.integers(0, 3)).map(sorted)
bids = st.lists(st.tuples(tasks, st.integers(0, 120), st.integers(0, 30)), max_size=7)


def utility(values, chosen):
    last, total = {}, 0
    for tasks, amount, time in sorted(chosen, key=lambda bid: bid[2]):
        total += sum(values[t] * min(REFILL, time - last.get(t, -REFILL)) for t in tasks)
        total -= amount * REFILL
        last.update(dict.fromkeys(tasks, time))
    return total // REFILL


def best(values, bids, budget):
    subsets = (chosen for size in range(len(bids) + 1) for chosen in combinations(bids, size))
    return max(
        utility(values, chosen)
        for chosen in subsets
        if budget is None or sum(bid[1] for bid in chosen) <= budget
    )


@given(values, bids, st.none() | st.integers(0, 200), st.sampled_from([0, 60]))
@settings(max_examples=150)
def test_no_set_of_bids_beats_the_bound_however_short_the_search(values, bids, budget, seconds):
    bound = refill_ceiling(values, bids, REFILL, budget=budget, time_limit_s=seconds)
    assert bound >= best(values, bids, budget)


@given(st.lists(st.tuples(st.just([0]), st.integers(0, 12000), st.integers(0, 30)), max_size=7))
@settings(max_examples=60)
def test_for_one_task_the_bound_is_the_best_set(bids):
    assert refill_ceiling([10000], bids, REFILL) <= best([10000], bids, None) * 1.01 + 1


def test_a_budget_lowers_the_bound():
    bids = [([0], 100, REFILL * number) for number in range(10)]
    assert refill_ceiling([1000], bids, REFILL) == pytest.approx(9000, rel=0.003)
    assert refill_ceiling([1000], bids, REFILL, budget=300) == pytest.approx(2700, rel=0.003)


def test_the_largest_amounts_and_times_keep_it_a_bound():
    bids = [([0, 1], 10**15 - 1, 2 * 10**14 + 7 * number) for number in range(5)]
    values = [10**15, 10**15 - 3]
    assert refill_ceiling(values, bids, REFILL) >= best(values, bids, None)


@pytest.mark.parametrize("name", ["porto-2h", "austin-unreliable"])
def test_it_agrees_with_the_recorded_bounds(name):
    market = read_market(shared_path(f"standing/{name}"))
    assert (
        Decimal("0.999")
        < market.computed_bound(edition=1) / market.recorded_bound
        < Decimal("1.003")
    )
