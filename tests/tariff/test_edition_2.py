"""What edition 2 mends, each beside what edition 1 does."""

import warnings
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from random import Random

import pytest

from streamauction import Auction, Campaign, RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from tests.tariff.stage import CLOSE, START, TASKS, Stage

MIDNIGHT = datetime(2027, 3, 2, tzinfo=UTC)


def flood(stage):
    for _ in range(100):
        stage.wait(minutes=3)
        stage.bid(0, TASKS)
    return stage


@pytest.mark.parametrize(("edition", "paid"), [(1, [600, 580, 580]), (2, [600])])
def test_one_visit_pays_once(edition, paid):
    stage = Stage(edition=edition, refill="1h", deliver_within="2h", tasks={"a": 1000})
    for minutes in (0, 58, 58):
        stage.wait(minutes=minutes)
        stage.bid(0, "a")
    payments = [stage.deliver("a", back) for back in range(len(stage.offers), 0, -1)]
    assert payments == pytest.approx(paid, abs=1)


def test_a_task_refills_from_its_delivery_and_a_lapse_gives_it_back():
    stage = Stage(edition=2, refill="1h", deliver_within="2h", tasks={"a": 1000})
    stage.bid(0, "a")
    stage.wait(minutes=90)
    assert stage.quote("a").payment == 0
    stage.deliver("a")
    stage.wait(minutes=30)
    assert stage.bid(0, "a") == 300
    stage.wait(hours=2)
    assert stage.quote("a").payment == 600


@pytest.mark.parametrize("mechanism", sorted(MECHANISMS.keys() - {"smart"}))
def test_a_price_below_min_payment_loses_whatever_was_asked(mechanism):
    """`smart` is left out, as it drops a lone user, whose payment equals its worth."""

    def payment(**terms):
        campaign = Campaign(
            campaign="c",
            currency="JPY",
            edition=2,
            mechanism=mechanism,
            tasks={"a": 1000},
            observe=0,
            expected_arrivals=1,
            closes_at=CLOSE,
            **terms,
        )
        auction = Auction(campaign)
        auction.submit("ann", 0, ["a"], time=START)
        return auction.close()[0].payment

    with warnings.catch_warnings(action="ignore"):
        price = payment()
        assert payment(min_payment=price) == price > 0
        assert payment(min_payment=price + 1) is None


@pytest.mark.parametrize(("edition", "won"), [(1, 0), (2, None)])
def test_when_the_money_is_gone_nobody_reserves_tasks_for_nothing(edition, won):
    assert Stage(edition=edition, refill="1h", deliver_within="1h", budget=0).bid(0, "a") == won


def test_every_bid_is_checked_for_naming_a_task():
    terms = {"campaign": "c", "currency": "EUR", "observe": 0, "tasks": {"a": 1}}
    assert not Auction(Campaign(**terms)).submit("ann", 0, ["z"]).accepted
    with pytest.raises(RefusedError, match="none of the campaign's tasks"):
        Auction(Campaign(**terms, edition=2)).submit("ann", 0, ["z"])


@pytest.mark.parametrize(("edition", "least", "most"), [(1, 0, 100), (2, 599, 600)])
def test_a_task_that_fills_up_in_a_pause_has_its_full_price(edition, least, most):
    stage = Stage(edition=edition, refill="6h")
    stage.bid(0, TASKS)
    stage.step("pause")
    stage.wait(hours=10)
    stage.step("resume")
    assert least <= stage.quote("a").payment <= most


def test_a_long_pause_does_not_make_readings_look_rare():
    stage = Stage(edition=2, refill="1h")
    stage.bid(0, TASKS)
    stage.step("pause")
    stage.wait(days=3)
    stage.step("resume")
    stage.bid(0, TASKS)
    stage.wait(hours=1)
    assert stage.quote("a").payment >= 599


@pytest.mark.parametrize(("edition", "least", "most"), [(1, 0, 150), (2, 570, 600)])
def test_prices_recover_from_a_fall_while_a_parked_sensor_keeps_selling(edition, least, most):
    stage = flood(Stage(edition=edition, refill="1h"))
    assert stage.prices()["a"] < 10
    for _ in range(100):
        stage.wait(hours=1)
        stage.bid(0, "d")
    assert least <= stage.quote("a").payment <= most


@pytest.mark.parametrize("terms", [{}, {"budget_per_day": 60_000}])
def test_min_share_holds_in_any_glut_and_under_pacing(terms):
    stage = flood(Stage(edition=2, refill="1h", min_share=0.57, **terms))
    stage.wait(hours=1)
    assert stage.quote("a").payment == 570


def test_min_share_holds_from_the_opening_where_tasks_are_bought_once():
    assert Stage(edition=2, closes_at=CLOSE, min_share=0.29).quote("a").payment == 290


def commute(stage, days, hours):
    """Forty cheap trips come in each of these hours of the day. It gives what each hour paid."""
    random, paid = Random(0), Counter()
    stage.wait(seconds=(MIDNIGHT - stage.now).total_seconds())
    for day in range(days):
        for hour in range(24):
            for _ in range(40 if hour in hours else 0):
                tasks = [str(random.randrange(200)) for _ in range(3)]
                paid[day, hour] += stage.bid(random.randrange(300), tasks) or 0
                stage.wait(seconds=90)
            stage.wait(hours=hour not in hours)
    return paid


def city(edition):
    tasks = dict.fromkeys(map(str, range(200)), 1000)
    return Stage(edition=edition, refill="6h", budget_per_day=12_000, tasks=tasks)


@pytest.mark.parametrize("hours", [(1, 4), (8, 17), (19, 22)])
def test_a_daily_budget_is_shared_between_the_rush_hours_wherever_they_fall(hours):
    first, second = city(1), city(2)
    commute(first, 8, hours)
    paid = commute(second, 8, hours)
    assert all(0.3 < paid[7, hour] / 12_000 < 0.7 for hour in hours)
    assert second.run.state.status().utility > first.run.state.status().utility * Decimal("1.1")


def test_a_raised_budget_lifts_prices_at_once_and_idle_days_undo_a_fall():
    raised, idle = city(2), city(2)
    for stage in (raised, idle):
        commute(stage, 3, (8, 17))
    low = raised.quote(["0"]).payment
    raised.step("amend", changes={"budget_per_day": 48_000})
    assert raised.quote(["0"]).payment == pytest.approx(2 * low, abs=2)
    idle.wait(days=30)
    assert idle.quote(["0"]).payment > 550 > 4 * low


@pytest.mark.parametrize("edition", [1, 2])
def test_a_changed_map_keeps_what_was_learnt(edition):
    stage = flood(Stage(edition=edition, refill="1h"))
    stage.step("amend", changes={"tasks": {"g": None}})
    stage.wait(minutes=30)
    before = stage.prices()
    stage.step("amend", changes={"tasks": {"a": 2000, "g": 1234, "new": 1000}})
    after = stage.quote([*TASKS, "new"]).tasks
    assert after["a"] == pytest.approx(2 * before["a"], abs=Decimal("0.001"))
    assert after["c"] == before["c"]
    assert after["g"] / 1234 == pytest.approx(before["a"] / 1000, rel=Decimal("0.001"))
    assert 2 * before["a"] < after["new"] < 600
