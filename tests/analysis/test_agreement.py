"""The analysis must pay exactly what the state machine pays."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

import pytest

from streamauction.analysis.play import Play, outcome_of
from streamauction.analysis.trace import Trace
from streamauction.auction.offline import OfflineRun
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Campaign
from streamauction.replay.generate import city

PLAIN, STREAM = city(seed=3, arrivals=120, cells=150)
ARRIVALS = list(STREAM)
CELLS = list(PLAIN.tasks)
TERMS = {
    "plain": {},
    "observe": {"observe": 9},
    "budget": {"budget": "20"},
    "caps": {"groups": {"centre": {"tasks": CELLS[:60], "cap": "25"}}},
    "deadlines": {
        "expected_arrivals": None,
        "opens_at": ARRIVALS[10].time,
        "observe_until": ARRIVALS[30].time,
        "closes_at": ARRIVALS[100].time,
    },
    "no opening": {"expected_arrivals": None, "observe": 9, "closes_at": ARRIVALS[100].time},
}


def untidy_arrivals():
    """With repeats, changed bids, strays, and times that are missing or run backwards."""
    for number, arrival in enumerate(ARRIVALS):
        changes = {3: {"time": None}, 5: {"time": arrival.time - timedelta(hours=3)}}
        yield arrival.model_copy(update=changes.get(number % 7, {}))
        if number % 4 == 0:
            yield arrival
            yield arrival.model_copy(update={"bid": Decimal(0)})
            yield arrival.model_copy(update={"user": "stray", "campaign": "other"})


def admitted(campaign):
    return Trace.admit(campaign, enumerate(untidy_arrivals()), lambda line, refusal: None)


@pytest.mark.parametrize(
    ("mechanism", "terms"),
    [(m, t) for m in MECHANISMS for t in TERMS if not (MECHANISMS[m].sealed and t == "budget")],
)
def test_payments_equal_the_state_machines(mechanism, terms):
    campaign = Campaign(**PLAIN.model_dump() | TERMS[terms] | {"mechanism": mechanism})
    run, entries = OfflineRun(campaign), []
    for arrival in untidy_arrivals():
        with suppress(RefusedError):
            entries += run.feed(arrival)
    entries += run.close()
    paid = {e.bid.user: e.payment for e in entries if getattr(e, "payment", None) is not None}

    trace = admitted(campaign)
    outcome, totals = outcome_of(trace, mechanism), run.state.totals
    assert paid
    assert {trace.offers[winner].user: p for winner, p in outcome.payments.items()} == paid
    assert outcome.utility == totals.value - totals.spend
    assert outcome.tasks_covered == totals.tasks_covered


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("terms", ["plain", "caps"])
def test_a_fork_goes_on_alike_and_leaves_its_origin_alone(mechanism, terms):
    trace = admitted(Campaign(**PLAIN.model_dump() | TERMS[terms]))
    expected = outcome_of(trace, mechanism).payments
    origin = Play(trace, mechanism).submit(trace.offers[:60])
    for play in (origin.fork(), origin):
        assert play.submit(trace.offers[60:]).close().payments == expected
