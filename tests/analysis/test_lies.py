"""Paying on delivery costs the honest nothing, and leaves a liar unpaid."""

from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import cache

import pytest

from benchmarks.lies import ONLINE, generated, grab, read_market, report, under, with_failures
from streamauction.analysis.gateway_lies import GATEWAY_LIES, largest_bid, with_limits
from streamauction.analysis.play import outcome_of
from streamauction.analysis.trace import Handover
from tests.support.shared import shared_path

HOUR_MS = 3_600_000


@cache
def market(name):
    if name in ("city", "uniform"):
        return generated(name, seed=7)
    return read_market(shared_path(f"markets/{name}"))


def payments(trace):
    return [
        (win.offer.bid.user, win.offer.bid.offer, win.payment) for win in outcome_of(trace).wins
    ]


@pytest.mark.parametrize("mechanism", ONLINE)
@pytest.mark.parametrize("name", ["porto", "austin", "city", "uniform"])
@pytest.mark.parametrize("budget", [None, 100])
def test_winners_who_deliver_in_full_are_paid_as_on_a_promise(name, mechanism, budget):
    trace = under(market(name), mechanism).under(budget=budget and Decimal(budget))
    deliveries = [
        Handover(o.bid.key(trace.settings.campaign), o.bid.tasks, o.time_ms + HOUR_MS)
        for o in trace.offers
    ]
    moves = sorted([*trace.moves, *deliveries], key=lambda move: move.time_ms)
    on_delivery = replace(trace, moves=moves).under(deliver_within=timedelta(hours=2))
    assert payments(on_delivery) == payments(trace) != []


@pytest.mark.parametrize(("mechanism", "paid"), [("online-smart", 38071), ("adaptive", 11838)])
def test_on_a_promise_a_bid_on_every_cell_of_porto_is_paid(mechanism, paid):
    assert grab(market("porto"), mechanism, None).to_fakes == paid


@pytest.mark.parametrize("mechanism", ONLINE)
@pytest.mark.parametrize("wait", ["10m", "1h"])
def test_on_delivery_it_is_paid_nothing_and_costs_little(mechanism, wait):
    effect = grab(market("porto"), mechanism, wait)
    assert effect.to_fakes == 0
    assert effect.utility >= 0.95 * effect.honest_utility > 0


@pytest.mark.parametrize("mechanism", ONLINE)
def test_a_long_wait_costs_only_the_bids_that_came_during_it(mechanism):
    trace = under(market("porto"), mechanism)
    grabbed = int(0.4 * len(trace.moves))
    lapse_ms = trace.moves[grabbed].time_ms + 2 * HOUR_MS
    outside = trace.moves[:grabbed] + [move for move in trace.moves if move.time_ms >= lapse_ms]
    assert grab(trace, mechanism, "2h").utility >= outcome_of(replace(trace, moves=outside)).utility


@pytest.mark.parametrize("mechanism", ONLINE)
@pytest.mark.parametrize("name", ["porto", "city"])
@pytest.mark.parametrize("lie", ["every_task_first", "empty_bids"])
def test_tasks_per_bid_makes_these_lies_change_nothing(name, mechanism, lie):
    trace = under(market(name), mechanism)
    [moves] = GATEWAY_LIES[lie].tell(outcome_of(trace))
    assert len(moves) > len(trace.moves)
    guarded = with_limits(replace(trace, moves=moves), tasks_per_bid=largest_bid(trace))
    assert payments(guarded) == payments(trace) != []


@pytest.mark.parametrize("mechanism", ONLINE)
@pytest.mark.parametrize("name", ["porto", "austin", "city"])
def test_where_a_fifth_never_deliver_paying_on_delivery_earns_more(name, mechanism):
    on_promise, on_delivery = with_failures([market(name)], mechanism, timedelta(hours=2), draws=2)
    assert on_delivery > on_promise > 0


def test_the_benchmark_prints_a_row_for_each_rule(capsys):
    report("uniform", [market("uniform")])
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [row[0] for row in rows if row and row[0] in ONLINE] == 2 * ONLINE
