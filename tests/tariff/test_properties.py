"""What holds after any history, with or without refill, deliveries, budgets and pauses."""

from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from streamauction.mechanisms.purchases import FINE
from tests.tariff.stage import TASKS, all_terms, amounts, histories, staged, task_sets

examples = settings(max_examples=60)


@given(all_terms, histories, task_sets)
@examples
def test_adding_losing_bids_and_quotes_changes_no_award(terms, history, tasks):
    noisy = staged(terms, [])
    for number, action in enumerate(history):
        just_too_much = noisy.quote(tasks).payment + 1
        noisy.act(f"loser {number}", ("bid", just_too_much, tasks))
        noisy.act(str(number), action)
    quiet = staged(terms, history, resumed=False)
    assert noisy.wins() == quiet.wins()
    assert noisy.run.state.live.rule.snapshot() == quiet.run.state.live.rule.snapshot()


@given(all_terms, histories)
@examples
def test_deleting_losers_and_changing_what_winners_asked_changes_no_award(terms, history):
    whole, bare = staged(terms, history), staged(terms, [])
    for number, action in enumerate(history):
        if action[0] != "bid":
            bare.act(str(number), action)
        elif str(number) in whole.offers:
            bare.act(str(number), ("bid", 0, action[2]))
    assert bare.wins() == whole.wins()


@given(all_terms, histories, task_sets, amounts)
@examples
def test_a_bid_wins_its_quote_or_nothing(terms, history, tasks, amount):
    stage = staged(terms, history)
    quote, won = stage.quote(tasks), stage.bid(amount, tasks)
    assert quote.payment <= sum(quote.tasks.values())
    if quote.payment > 0:
        assert won == (quote.payment if amount <= quote.payment else None)
    else:
        assert not won


@given(all_terms, histories, task_sets)
@examples
def test_no_price_is_above_six_tenths_of_worth_and_an_award_raises_none(terms, history, tasks):
    stage = staged(terms, history)
    before, state = stage.prices(), stage.run.state
    worths = state.live.account.bought.worths(tuple(range(len(TASKS))), state.now_ms)
    for task, worth in zip(TASKS, worths, strict=True):
        assert 0 <= before[task] * FINE <= Decimal("0.6") * worth
    stage.bid(0, tasks)
    assert all(price <= before[task] for task, price in stage.prices().items())


@given(all_terms, histories, task_sets, task_sets)
@examples
def test_splitting_never_pays(terms, history, first, second):
    whole = staged(terms, history).bid(0, {*first, *second}) or 0
    stage = staged(terms, history)
    assert (stage.bid(0, first) or 0) + (stage.bid(0, second) or 0) <= whole


@given(all_terms, histories, task_sets, task_sets)
@examples
def test_padding_adds_only_the_price_of_the_padding(terms, history, tasks, padding):
    stage = staged(terms, history)
    prices = stage.prices()
    assert stage.quote(tasks).tasks == {task: prices[task] for task in tasks}
    padded = {*tasks, *padding}
    assert (stage.bid(0, padded) or 0) <= sum(prices[task] for task in padded)


@given(all_terms, histories, task_sets, task_sets)
@examples
def test_promising_more_never_pays(terms, history, sensed, more):
    def paid_for_promising(tasks):
        stage = staged(terms | {"deliver_within": "1h"}, history)
        return 0 if stage.bid(0, tasks) is None else stage.deliver(sensed)

    assert paid_for_promising({*sensed, *more}) <= paid_for_promising(sensed)


@given(all_terms, histories, task_sets, st.sampled_from([0, 30, 2000]))
@examples
def test_a_lapse_leaves_the_prices_as_if_there_had_been_no_award(terms, history, tasks, seconds):
    terms = terms | {"deliver_within": "1h"}
    hoarded, untouched = staged(terms, history), staged(terms, history)
    has_won = hoarded.bid(0, tasks) is not None
    for stage in (hoarded, untouched):
        stage.wait(seconds=seconds)
    if has_won:
        hoarded.deliver([])
    for task, price in untouched.prices().items():
        assert abs(hoarded.prices()[task] - price) <= price / 1000 + Decimal(1) / FINE


@given(all_terms, histories, st.sets(st.integers(0, 35)), st.sets(st.integers(0, 35)))
@examples
def test_a_restart_changes_nothing(terms, history, from_snapshot, from_journal):
    restarted = staged(terms, [])
    for number, action in enumerate(history):
        restarted.act(str(number), action)
        if number in from_snapshot:
            restarted.restart_from_snapshot()
        elif number in from_journal:
            restarted.restart_from_journal()
    live = staged(terms, history, resumed=False)
    assert restarted.events == live.events
    assert restarted.prices() == live.prices()
