"""The analysis must pay exactly what the state machine pays."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

import pytest

from streamauction.analysis.comparison import compare
from streamauction.analysis.gateway_lies import lies_against
from streamauction.analysis.play import Checkpoint, Play, outcome_of
from streamauction.analysis.trace import trace_of
from streamauction.analysis.trials import try_lies
from streamauction.auction.events import DecisionEvent
from streamauction.auction.offline import OfflineRun
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import Step
from streamauction.replay.city_days import city_days
from streamauction.replay.generate import city
from streamauction.replay.trips import ChosenTerms
from tests.auction.stories import line_at, story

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
ONLINE = [name for name, mechanism in MECHANISMS.items() if not mechanism.sealed]
CLOSELESS = [name for name, mechanism in MECHANISMS.items() if not mechanism.prices_tasks]
CASES = [
    (mechanism, name)
    for mechanism in MECHANISMS
    for name, terms in TERMS.items()
    if (mechanism in ONLINE or "budget" not in terms)
    and (mechanism in CLOSELESS or "closes_at" in terms)
]


def untidy_arrivals():
    """With repeats, changed bids, strays, and times that are missing or run backwards."""
    for number, arrival in enumerate(ARRIVALS):
        changes = {3: {"time": None}, 5: {"time": arrival.time - timedelta(hours=3)}}
        yield arrival.model_copy(update=changes.get(number % 7, {}))
        if number % 4 == 0:
            yield arrival
            yield arrival.model_copy(update={"bid": Decimal(0)})
            yield arrival.model_copy(update={"user": "stray", "campaign": "other"})


def eventful_days(refill):
    """Users return, fail, retry and meet limits, while an operator changes the campaign."""
    terms = ChosenTerms("days", refill="6h", deliver_within="1h")
    campaign, stream = city_days(
        terms,
        days=2,
        arrivals=300,
        cells=150,
        users=25,
        gateways=3,
        undelivered=0.2,
        incomplete=0.3,
    )
    lines = list(stream)
    limits = {"awards_per_user": 1, "held_per_gateway": "25", "paid_per_user": "4"}
    changes = {"budget_per_day": "60", "limits": {"bids_per_gateway": 40, "awards_per_user": 1}}
    steps = {
        100: {"type": "pause"},
        120: {"type": "resume"},
        200: {"type": "outage", "since": lines[199].time},
        300: {"type": "amend", "changes": changes},
        len(lines) - 30: {"type": "close"},
    }
    eventful = []
    for number, line in enumerate(lines):
        now = {"campaign": "days", "time": line.time}
        if number in steps:
            eventful.append(Step(**steps[number] | now))
        if number % 9 == 0:
            eventful.append(line.model_copy(update={"gateway": "stranger"}))
        eventful += [line, lines[max(0, number - 10)].model_copy(update=now)]
        if number % 5 == 0:
            eventful.append(Step(type="void", user=line.user, offer=line.offer, **now))
    fields = {"limits": limits | {"own_users": True}, "observe": 5, "closes_at": lines[-1].time}
    return campaign.model_dump() | fields | {"refill": refill}, eventful


def traced(campaign, lines):
    return trace_of(campaign, enumerate(lines), lambda line, refusal: None)


def assert_agrees(trace, campaign, lines):
    run, events = OfflineRun(campaign), []
    for line in lines:
        with suppress(RefusedError):
            events += run.feed(line)
    events += run.close()
    decisions = (event for event in events if isinstance(event, DecisionEvent))
    paid = [(e.bid.user, e.bid.amount, e.payment) for e in decisions if e.payment is not None]

    outcome, totals = outcome_of(trace), run.state.totals
    assert paid
    ours = [(win.offer.bid.user, win.offer.bid.amount, win.payment) for win in outcome.paid]
    assert sorted(ours) == sorted(paid)
    assert outcome.utility == outcome.real_utility == totals.value - totals.spend
    assert outcome.totals.tasks_covered == totals.tasks_covered
    assert outcome.totals.lapsed == totals.lapsed


@pytest.mark.parametrize(("mechanism", "terms"), CASES)
def test_payments_equal_an_offline_runs(mechanism, terms):
    fields, lines = PLAIN.model_dump() | TERMS[terms], list(untidy_arrivals())
    trace = traced(Campaign(**fields), lines).under(mechanism=mechanism)
    assert_agrees(trace, Campaign(**fields | {"mechanism": mechanism}), lines)


@pytest.mark.parametrize(
    ("mechanism", "refill"),
    [(m, r) for m in ONLINE for r in (None, "6h") if MECHANISMS[m].refills or not r],
)
def test_they_do_so_with_deliveries_limits_and_changes(mechanism, refill):
    fields, lines = eventful_days(refill)
    campaign = Campaign(**fields | {"mechanism": mechanism})
    assert_agrees(traced(campaign, lines), campaign, lines)


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("mechanism", ["tariff", "half-marginal"])
def test_they_do_so_on_a_map_that_changes_and_stay_under_the_ceiling(mechanism, edition):
    for seed in (1, 2, 3, 6, 7):
        terms, told = story(seed, mechanism, edition, map_changes=True, count=60)
        terms |= {"budget": None, "budget_per_day": None, "min_payment": None, "limits": None}
        campaign, lines = Campaign(**terms), [line_at(*line) for line in told]
        trace = traced(campaign, lines)
        assert_agrees(trace, campaign, lines)
        comparison = compare(trace, list(MECHANISMS), 5, sweep=False, on_step=lambda step: None)
        assert "map that changes" in comparison.left_out["adaptive"]
        assert "half-marginal" not in comparison.left_out
        assert all(o.utility <= comparison.ceiling.upper_bound for o in comparison.outcomes)
    assert try_lies(trace, 0, float("inf"), lambda step: None).keys() == lies_against(trace).keys()


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("terms", ["plain", "caps", "days"])
def test_a_checkpoint_goes_on_alike_and_leaves_its_origin_alone(mechanism, terms):
    fields, lines = PLAIN.model_dump() | TERMS.get(terms, {}), ARRIVALS
    if terms == "days" or mechanism not in CLOSELESS:
        fields, lines = eventful_days("6h" if MECHANISMS[mechanism].refills else None)
    if MECHANISMS[mechanism].sealed:
        fields |= {"deliver_within": None, "limits": None}
    trace = traced(Campaign(**fields | {"mechanism": mechanism}), lines[:400])
    expected, half = outcome_of(trace).totals, len(trace.moves) // 2
    origin = Play(trace).play(trace.moves[:half])
    checkpoint = Checkpoint(origin)
    assert expected.winners
    for play in (checkpoint.resume(), origin, checkpoint.resume()):
        assert play.play(trace.moves[half:]).close().state.totals == expected
