import json
from collections import Counter
from datetime import timedelta
from itertools import islice

import pytest
from click.testing import CliRunner

from streamauction.cli.main import main
from streamauction.messages.arrival import Arrival
from streamauction.replay.campaign_file import read_campaign
from streamauction.replay.city_days import city_days
from streamauction.replay.trace_reader import read_trace
from streamauction.replay.trips import ChosenTerms


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def bids_and_deliveries(**setting):
    lines = list(city_days(cells=200, **setting)[1])
    assert [line.time for line in lines] == sorted(line.time for line in lines)
    return ([line for line in lines if isinstance(line, Arrival) == wanted] for wanted in (1, 0))


def test_a_week_has_nights_rush_hours_and_a_weekend():
    bids, _ = bids_and_deliveries(days=7, arrivals=3000)
    hours = Counter(bid.time.hour for bid in bids if bid.time.weekday() < 5)
    days = Counter(bid.time.weekday() for bid in bids)
    assert min(hours[8], hours[17]) > 2 * hours[11] > 20 * hours[2]
    assert len(days) == 7
    assert days[6] < 0.8 * days[0]


def test_users_return_through_their_own_gateway_with_a_new_offer_each_trip():
    bids, deliveries = bids_and_deliveries(arrivals=400, users=20, gateways=3)
    trips = {(bid.user, bid.offer): bid for bid in bids}
    assert (len(trips), len(deliveries), len({bid.user for bid in bids})) == (400, 400, 20)
    assert {bid.gateway for bid in bids} == {"g1", "g2", "g3"}
    for delivery in deliveries:
        bid = trips[delivery.user, delivery.offer]
        assert delivery.user.startswith(f"{bid.gateway}:")
        assert (delivery.tasks, delivery.gateway) == (bid.tasks, bid.gateway)
        assert timedelta(0) < delivery.time - bid.time < timedelta(hours=1)


def test_unreliable_trips_change_the_deliveries_and_no_bid():
    bids, deliveries = bids_and_deliveries(arrivals=1000, undelivered=0.2, incomplete=0.5)
    assert bids == next(bids_and_deliveries(arrivals=1000))
    promised = {bid.offer: len(bid.tasks) for bid in bids}
    short = Counter(promised[each.offer] - len(each.tasks) for each in deliveries)
    assert short.keys() == {0, 1}
    assert 750 < len(deliveries) < 850
    assert 350 < short[1] < 450


def test_lines_are_made_as_they_are_read():
    assert len(list(islice(city_days(arrivals=10**12, cells=1)[1], 5))) == 5


@pytest.mark.parametrize(
    ("flags", "users"),
    [("--refill 6h --users 9", 9), ("--mechanism tariff --users 9", 9), ("--days 2", 200)],
)
def test_what_is_generated_replays_with_one_decision_a_bid(tmp_path, flags, users):
    common = "--arrivals 200 --cells 150 --deliver-within 2h --undelivered 0.2 --incomplete 0.3"
    assert run("generate", "city", "--out", tmp_path, *f"{flags} {common}".split()).exit_code == 0
    result = run("replay", tmp_path / "arrivals.jsonl", "--strict")
    decisions = [json.loads(line) for line in result.stdout.splitlines()]
    assert (result.exit_code, len(decisions)) == (0, 200), result.stderr
    assert len({decision["user"] for decision in decisions}) == users
    assert {"delivered", "not_delivered"} <= {decision["reason"] for decision in decisions}


def test_the_files_hold_what_the_function_makes(tmp_path):
    flags = ["--refill", "6 hours", "--budget-per-day", "9", "--arrivals", "20", "--cells", "50"]
    run("generate", "city", "--out", tmp_path, *flags)
    terms = ChosenTerms("city", refill="6h", budget_per_day="9")
    campaign, lines = city_days(terms, days=1, arrivals=20, cells=50)
    assert read_campaign(tmp_path / "campaign.json") == campaign
    assert [line for _, line in read_trace(tmp_path / "arrivals.jsonl")] == list(lines)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--refill soon", "must be a duration"),
        ("--refill 6h --mechanism adaptive", "buys each task once"),
        ("--users 5", "Users return only with"),
        ("--undelivered 0.1", "--deliver-within"),
        ("--deliver-within 1h --incomplete nan", "from 0 to 1"),
        ("--days 99999", "3,650 days"),
    ],
)
def test_a_bad_setting_writes_nothing(tmp_path, flags, cause):
    result = run("generate", "city", "--out", tmp_path, "--cells", 20, *flags.split())
    assert result.exit_code
    assert cause in result.stderr
    assert not list(tmp_path.iterdir())
