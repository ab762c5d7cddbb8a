"""How prices move with time, silence, pauses and budgets."""

from datetime import timedelta
from decimal import Decimal
from hashlib import sha256
from random import Random

import pytest

from streamauction.mechanisms.tariff.halving import halved
from tests.tariff.stage import CLOSE, START, TASKS, Stage

KINDS = [
    {"refill": "6h"},
    {"closes_at": CLOSE},
    {"refill": "6h", "closes_at": CLOSE, "budget": 3000},
    {"refill": "6h", "budget_per_day": 3000},
]


def glutted(**terms):
    """A bid for everything, at any price, has come every three minutes."""
    stage = Stage(refill="1h", **terms)
    for _ in range(100):
        stage.wait(minutes=3)
        stage.bid(0, TASKS)
    return stage


@pytest.mark.parametrize(("edition", "when_full", "a_day_on"), [(1, 484, 904), (2, 496, 999)])
def test_the_manuals_example(edition, when_full, a_day_on):
    stage = Stage(edition=edition, refill="1h", tasks={"a": 1000, "b": 1000})
    assert stage.bid(0, "ab") == 1200
    stage.wait(minutes=15)
    assert stage.bid(0, "ab") == 296
    stage.wait(hours=1)
    assert stage.quote("ab").payment == when_full
    stage.wait(hours=23)
    assert stage.quote("ab").payment == a_day_on


def test_a_one_off_price_climbs_to_the_close():
    stage, payments = Stage(closes_at=CLOSE), []
    for hours in (0, 25, 74):
        stage.wait(hours=hours)
        payments.append(stage.quote("a").payment)
    assert payments == [40, 160, 600]


@pytest.mark.parametrize("terms", KINDS)
def test_prices_stand_still_in_a_pause_and_climb_after_it(terms):
    stage = Stage(**terms)
    stage.bid(0, "ac")
    stage.wait(minutes=10)
    before = stage.prices()
    stage.step("pause")
    stage.wait(hours=2)
    assert stage.prices() == before
    stage.step("resume")
    assert stage.prices() == before
    stage.wait(minutes=10)
    assert sum(stage.prices().values()) > sum(before.values())


def test_a_one_off_price_makes_up_for_a_pause_by_the_close():
    stage = Stage(closes_at=CLOSE)
    stage.step("pause")
    stage.wait(hours=80)
    stage.step("resume")
    stage.bid(0, "e")
    stage.wait(hours=19.9)
    assert stage.quote("a").payment == 600


@pytest.mark.parametrize(("hours", "rise_max"), [(9, 1.5), (60, 2.4), (24 * 365, 3)])
def test_a_silence_lifts_prices_only_so_far(hours, rise_max):
    stage = glutted()
    stage.wait(hours=1)
    before = stage.prices()["c"]
    stage.wait(hours=hours)
    assert before < stage.prices()["c"] <= before * Decimal(rise_max)


def test_with_refill_the_moment_of_opening_does_not_matter():
    assert glutted().wins() == glutted(opens_at=START - timedelta(days=400)).wins()


def test_it_finds_bids_that_have_jumped_far_above_its_prices():
    stage = glutted()
    stage.wait(hours=1)
    asked = stage.quote().payment * 2
    won = []
    for _ in range(72):
        stage.wait(hours=1)
        won.append(stage.bid(asked, TASKS) is not None)
    assert not won[0]
    assert all(won[-24:])


def test_where_readings_are_rare_prices_settle_near_four_tenths_and_climb_back_in_silence():
    stage = Stage(refill="1h")
    for _ in range(10):
        stage.wait(hours=9)
        stage.bid(0, TASKS)
    stage.wait(hours=1)
    assert stage.quote("a").payment == 400
    stage.wait(hours=51)
    assert stage.prices()["a"] == pytest.approx(600)


def test_tasks_that_were_only_padding_teach_nothing():
    plain, padded = Stage(refill="1h"), Stage(refill="1h")
    for stage, tasks in ((plain, "c"), (padded, "abc")):
        stage.bid(0, "ab")
        stage.bid(0, tasks)
        stage.wait(minutes=30)
    assert padded.prices() == plain.prices()


def test_a_lapse_takes_back_its_dip_though_the_award_was_for_no_money():
    stage = Stage(refill="1h", deliver_within="1h", budget=0)
    assert stage.bid(0, "ab") == 0
    stage.deliver([])
    stage.step("amend", changes={"budget": 5000})
    assert stage.quote("a").payment == 600


def test_state_does_not_grow_with_age():
    stage = glutted()
    young = len(str(stage.run.state.live.rule.snapshot()))
    for _ in range(1000):
        stage.wait(minutes=7)
        stage.bid(0, TASKS)
    assert len(str(stage.run.state.live.rule.snapshot())) < young * 1.2


@pytest.mark.parametrize("term", ["budget", "budget_per_day"])
def test_a_budget_of_nothing_prices_everything_at_nothing(term):
    assert set(Stage(refill="1h", **{term: 0}).prices().values()) == {0}


def test_halving_is_near_the_true_power_and_never_turns_back():
    steps = [step / 64 for step in range(-300, 300)]
    powers = [halved(step) for step in steps]
    assert powers == pytest.approx([2**-step for step in steps], rel=3e-4)
    assert powers == sorted(powers, reverse=True)


@pytest.mark.parametrize(
    ("edition", "expected"), [(1, (1007, "a78b939bc30ba237")), (2, (903, "c30201c411f006c1"))]
)
def test_released_decisions_never_change(edition, expected):
    """If this fails, stored campaigns no longer verify. A better rule needs a new edition."""
    random, wins = Random(1).random, []
    for terms in [*KINDS, {"refill": "1h", "budget": 90000}, {"refill": "5m"}]:
        for delivery in ({}, {"deliver_within": "1h"}):
            stage = Stage(**terms | delivery, edition=edition)
            for number in range(150):
                tasks = [task for task in TASKS if random() < 0.4] or ["a"]
                stage.act(str(number), ("bid", int(random() ** 3 * 900), tasks))
                stage.wait(seconds=int(random() ** 8 * 12000))
                stage.act("", ("deliver", tasks, 1 + int(random() * 2)))
                stage.act("", ({70: "pause", 75: "resume"}.get(number, "nothing"),))
            wins += stage.wins()
    assert (len(wins), sha256(repr(wins).encode()).hexdigest()[:16]) == expected
