import gzip
import json
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace

import h3
import pytest

from tests.support.browser import chromium, page_of
from tests.support.commands import invoke
from tests.support.shared import shared_path

START = datetime(2016, 3, 7, tzinfo=UTC)
STREET = [(47.0 + 0.001 * step, 2.0) for step in range(21)]
CELLS = list(dict.fromkeys(h3.latlng_to_cell(*place, 9) for place in STREET))
TERMS = {"campaign": "c", "currency": "EUR", "mechanism": "half-marginal", "refill": "1h"}
RIDING = {"edition": 2, "deliver_within": "1h", "readings": {"quantity": "noise"}}


def bid(user, hours, amount=1, tasks=("a",), **fields):
    time = (START + timedelta(hours=hours)).isoformat()
    line = {"user": user, "offer": str(hours), "bid": amount, "tasks": tasks, "time": time}
    return line | fields


def rides(*people, step_s=20):
    """Each rides up the street, at the hour that stands beside the name."""
    rows = (
        f"{user},{START + timedelta(hours=hours, seconds=step_s * step)},{lat:.4f},{lon:.4f}"
        for user, hours in people
        for step, (lat, lon) in enumerate(STREET)
    )
    return "\n".join(["user,time,lat,lon", *rows])


@pytest.fixture
def forecast(tmp_path):
    """Takes a trace's lines, the text of a GPS file, or a path."""

    def run(trips, *flags, campaign=None, status=0, out="out.json", **terms):
        if campaign is None:
            tasks = {"a": 10, "b": 10} if isinstance(trips, list) else dict.fromkeys(CELLS, 1)
            fields = {k: v for k, v in (TERMS | {"tasks": tasks} | terms).items() if v is not None}
            (campaign := tmp_path / "c.json").write_text(json.dumps(fields))
        if isinstance(trips, list | str):
            text = trips if isinstance(trips, str) else "\n".join(map(json.dumps, trips))
            (trips := tmp_path / "trips").write_text(text)
        result = invoke("forecast", campaign, trips, "--out", tmp_path / out, *flags, status=status)
        if status or out != "out.json":
            return result
        figures = json.loads((tmp_path / out).read_text())
        levels = {level["asks"]: SimpleNamespace(**level) for level in figures["levels"]}
        return SimpleNamespace(**figures, zero=levels["0"], given=levels["1"], said=result.stdout)

    return run


def replayed(trace, campaign):
    decisions = map(json.loads, invoke("replay", trace, "--campaign", campaign).stdout.splitlines())
    earned = Counter()
    for decision in decisions:
        earned[decision["user"]] += Decimal(decision["payment"] or 0)
    return earned


@pytest.mark.parametrize(("market", "days"), [("austin-6h", 3), ("austin-unreliable", 1)])
def test_from_a_traces_own_bids_it_equals_replay_to_the_cent(forecast, tmp_path, market, days):
    folder = shared_path(f"standing/{market}")
    campaign, trace = folder / "campaign.json", folder / "arrivals.jsonl.gz"
    lines = gzip.decompress(trace.read_bytes()).splitlines()
    times = [datetime.fromisoformat(json.loads(line)["time"]) for line in lines]
    end = times[0] + timedelta(days=days)
    first = (line for line, at in zip(lines, times, strict=True) if at < end or b"deliv" in line)
    (tmp_path / "first").write_bytes(b"\n".join(first))
    earned = replayed(tmp_path / "first", campaign)
    run = forecast(trace, "--days", days, campaign=campaign)
    assert Decimal(run.given.spend) == earned.total() > 100
    assert sum(Decimal(day["spend"]) for day in run.given.days) == earned.total()
    assert Decimal(run.given.top_earnings) == max(earned.values())
    assert run.given.share_earning_nothing == round(1 - len(+earned) / len(earned), 4)
    assert f"  {run.given.spend}  " in run.said


@pytest.mark.parametrize("mechanism", ["online-smart", "adaptive", "vcg"])
def test_so_it_does_where_each_user_bids_once(forecast, tmp_path, mechanism):
    invoke("generate", "uniform", "--out", tmp_path / "m", "--arrivals", 40)
    terms = json.loads((tmp_path / "m/campaign.json").read_text()) | {"mechanism": mechanism}
    (campaign := tmp_path / "m/campaign.json").write_text(json.dumps(terms))
    paid = replayed(tmp_path / "m/arrivals.jsonl", campaign).total()
    assert Decimal(forecast(tmp_path / "m", campaign=campaign).given.spend) == paid > 0


def test_real_taxis_need_no_flag(forecast):
    campaign = shared_path("standing/porto-2h/campaign.json")
    run = forecast(shared_path("tracks/porto-taxis.csv"), campaign=campaign)
    assert run.trips > 900 and 250 < run.people < 400
    assert Decimal(run.given.spend) > 0 and run.zero.coverage > run.given.coverage > 0
    assert "The asks, which are synthetic" in run.said


def test_the_figures_of_a_day_that_can_be_worked_out_by_hand(forecast):
    # Half of a task's worth is paid. Bo finds it half refilled, and asks more than that pays.
    run = forecast([bid("ann", 0), bid("bo", 0.5, 3), bid("cy", 12), bid("ann", 20)])
    given = run.given
    assert (given.spend, given.top_earnings, given.median_earnings) == ("15.00", "10.00", "5.00")
    assert (given.share_earning_nothing, given.coverage, run.people) == (0.3333, 0.5, 3)
    assert given.freshness == round(3 * 0.5 / 24 / 2, 4)
    assert (run.zero.spend, run.zero.share_earning_nothing) == ("17.50", 0)


@pytest.mark.parametrize("trips", [[bid("ann", 8), bid("bo", 17)], rides(("ann", 8), ("bo", 17))])
def test_trips_move_into_the_dates_and_are_repeated_until_the_close(forecast, trips):
    run = forecast(trips, opens_at="2031-05-05T12:00Z", closes_at="2031-05-08T00:00Z")
    days = [(day["date"], day["trips"]) for day in run.given.days]
    assert days == [("2031-05-05", 1), ("2031-05-06", 2), ("2031-05-07", 2)]
    assert run.zero.wins == 5
    assert "were moved to 2031-05-05" in run.said and "same trips again" in run.said


@pytest.mark.parametrize(
    "dates",
    [
        {"closes_at": "2999-01-01T00:00Z"},
        {"closes_at": "2001-01-01T00:00Z"},
        {"opens_at": "2031-05-05T20:00Z", "closes_at": "2031-05-05T21:00Z"},
        {"opens_at": "2031-05-05T20:00Z"},
    ],
    ids=str,
)
def test_whatever_the_dates_the_trips_fall_within_them(forecast, dates):
    assert forecast([bid("ann", 8)], "--days", 1, **dates).given.spend == "5.00"


@pytest.mark.parametrize("terms", [{}, RIDING], ids=["bids", "readings"])
def test_gateways_and_a_confirmer_turn_nobody_away(forecast, terms):
    limits = {"gateways": ["app", "web"], "own_users": True}
    trips, terms = rides(("ann", 8), ("bo", 10), ("cy", 12)), {"deliver_within": "1h"} | terms
    guarded = forecast(trips, limits=limits, confirmed_by="checker", **terms)
    assert guarded.levels == forecast(trips, **terms).levels
    assert (guarded.zero.share_earning_nothing, guarded.zero.refused) == (0, {})


def test_limits_hold_and_their_refusals_are_named(forecast):
    trips = [bid("ann", hour) for hour in range(5)] + [bid("bo", 9, tasks=["a", "b"])]
    run = forecast(trips, limits={"paid_per_user": 12, "tasks_per_bid": 1})
    assert (run.given.spend, run.given.refused) == ("12.00", {"tasks_per_bid": 1})
    assert "refuses 1 of 6 bids: 1 for tasks_per_bid" in run.said


def test_a_rider_sells_stretches_and_each_visit_once(forecast):
    zero = forecast(rides(("ann", 8)), **RIDING).zero
    assert 1 < zero.wins < len(CELLS)
    assert (Decimal(zero.spend), zero.coverage) == (Decimal("0.5") * len(CELLS), 1)
    patient = forecast(rides(("ann", 8)), min_payment=2, **RIDING).zero
    assert patient.wins < zero.wins and Decimal(patient.median_win) >= 2


def test_a_rider_waits_for_a_price_that_covers_the_ask(forecast):
    # Ann asks nothing. Bo follows her at once, and can sell only when the cells have refilled.
    trips = [bid("ann", 8, 0, CELLS), bid("bo", 8.01, len(CELLS) / 10, CELLS)]
    terms = RIDING | {"tasks": dict.fromkeys(CELLS, 1)}
    assert forecast(trips, **terms).given.share_earning_nothing == 0
    hasty = terms | {"readings": {"max_age": "5m"}}
    assert forecast(trips, **hasty).given.share_earning_nothing == 0.5


def test_a_ride_past_midnight_is_paid_on_the_next_day_at_the_asks_that_win(forecast):
    trips = [bid("ann", 23.99, len(CELLS) * 2, CELLS)]
    run = forecast(trips, tasks=dict.fromkeys(CELLS, 1), **RIDING)
    assert [day["spend"] for day in run.given.days] == ["0.00", "0.00"]
    assert [day["spend"] for day in run.zero.days] == ["0.00", run.zero.spend] != ["0.00"] * 2


def test_readings_that_the_gateway_would_refuse_earn_nothing(forecast):
    driven = forecast(rides(("ann", 8), step_s=3), **RIDING)
    assert driven.zero.coverage < 0.4 and "faster than top_speed" in driven.said
    fussy = RIDING | {"readings": {"per_task": 1000}}
    assert forecast(rides(("ann", 8)), **fussy).zero.spend == "0.00"


def test_where_a_user_bids_once_a_trip_is_planned(forecast):
    terms = RIDING | {"mechanism": "online-smart", "observe": 0, "refill": None}
    zero = forecast(rides(("ann", 8)), limits={"tasks_per_bid": 4}, **terms).zero
    assert (zero.wins, zero.coverage) == (1, round(4 / len(CELLS), 4))


HOURLY = [bid(f"u{hour % 4}", hour, tasks=["a", "b"]) for hour in range(24)]


@pytest.mark.parametrize(
    ("terms", "warning"),
    [
        (
            {"budget_per_day": 50},
            "runs out early on 1 of 1 day, typically at 04:00 UTC (before noon",
        ),
        ({"budget": 100}, "budget runs out on 2016-03-07 at 09:00"),
        ({"budget_per_day": 960}, "75% of the day's budget goes unspent"),
        ({"budget": 2400}, "At this pace it would last 10 days"),
        ({"tasks": {"a": "0.04"}}, "If people ask nothing, wins are too small"),
        ({"refill": None, "limits": {"tasks_per_bid": 2}}, "3 of 4 people earn nothing"),
        ({"mechanism": "online-smart", "refill": None, "observe": 30}, "refuses 20 of 24"),
        ({"tasks": dict.fromkeys("abcd", 10)}, "No trip reaches 50% of the tasks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_warns_in_plain_words(forecast, terms, warning):
    assert warning in forecast(HOURLY, **terms).said


def test_a_campaign_that_suits_its_trips_has_no_warning(forecast):
    assert forecast(HOURLY, budget_per_day=260).warnings == []


def test_trips_that_outlast_their_awards_are_warned_of(forecast):
    assert "1 of 1 award lapse unpaid" in forecast(rides(("ann", 8)), deliver_within="5m").said


@pytest.mark.parametrize(
    ("trips", "terms", "cause"),
    [
        (rides(("ann", 8)), {"tasks": {"a": 1}}, "need a campaign with an area"),
        (rides(("ann", 8)), {"tasks": {h3.latlng_to_cell(41, -8, 9): 1}}, "lie around 47.01"),
        ([bid("ann", 1, tasks=["z"])], {}, "no trip reaches"),
        ("Dear Ann,\n", {}, "holds no track"),
        ("user,bid,tasks,time\nann,1,a,01/02/2027", {}, "may have the day or the month first"),
        ([bid("ann", 1)], {"out": "out.pdf"}, "must end in .html"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_forecast_is_refused_with_its_cause(forecast, trips, terms, cause):
    assert cause in forecast(trips, status=2 if "out" in terms else 1, **terms).stderr


def test_the_page_draws_its_map_and_fits_a_phone(forecast, tmp_path):
    name = "<b>noise</b>"
    terms = TERMS | {"campaign": name, "tasks": dict.fromkeys(CELLS, 1), "budget_per_day": 90}
    (tmp_path / "named.json").write_text(json.dumps(terms))
    trips = rides(("ann", 8), ("bo", 17))
    forecast(trips, "--days", 3, campaign=tmp_path / "named.json", out="page.html")
    with chromium() as browser, page_of(browser, viewport={"width": 360, "height": 740}) as page:
        page.goto((tmp_path / "page.html").as_uri())
        assert page.inner_text("h1") == f"Forecast for {name}"
        assert "goes unspent" in page.inner_text(".warnings")
        assert page.locator(".charts rect").count() == 4 * 3
        page.get_by_label("Readings bought").check()
        assert page.inner_text(".map-legend").startswith("Readings bought")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
