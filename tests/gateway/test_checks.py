from random import Random

import pytest

from benchmarks.phones.checks import Desk, honest_refusals, runs_in, shares_caught
from streamauction.gateway.readings.checks import REASONS, Reading, Refusal, Rules
from tests.support.shared import shared_path

NOISE = Rules(True, 20, 130, 60)
METRE = 1 / 111_195


def ride(count=60, start_s=0, kmh=18, every_s=1, seed=0):
    draw = Random(seed)
    return [
        Reading(
            (start_s + i * every_s) * 1000,
            47 + METRE * (kmh / 3.6 * i * every_s + draw.gauss(0, 3)),
            -1.5 + METRE * draw.gauss(0, 3),
            round(draw.gauss(62, 6), 1),
            8,
        )
        for i in range(count)
    ]


def later(readings, seconds):
    return [each._replace(time_ms=each.time_ms + seconds * 1000) for each in readings]


@pytest.fixture(params=[1, 7, 5000], ids="batches of {}".format)
def desk(request):
    return Desk(NOISE, request.param, now_ms=10**9)


def test_every_refusal_has_a_reason():
    assert set(REASONS) == set(Refusal)


def test_an_honest_ride_passes_and_so_does_the_same_way_on_another_day(desk):
    assert set(desk.send("ann", ride(200))) == {None}
    assert set(desk.send("ann", ride(200, 86_400, seed=1))) == {None}


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ({"value": 131}, Refusal.OUT_OF_RANGE),
        ({"value": 19.9}, Refusal.OUT_OF_RANGE),
        ({"value": None}, Refusal.NO_VALUE),
        ({"accuracy": -1}, Refusal.INACCURATE),
        ({"accuracy": 900, "lat": 48}, Refusal.INACCURATE),
        ({"mock": True}, Refusal.MOCK_POSITION),
        ({"time_ms": 10**9 + 121_000}, Refusal.IN_THE_FUTURE),
        ({"lat": 47.05}, Refusal.TOO_FAST),
    ],
)
def test_one_bad_reading_costs_only_itself(desk, change, refusal):
    readings = ride(20)
    readings[10] = readings[10]._replace(**change)
    assert desk.send("ann", readings) == [None] * 10 + [refusal] + [None] * 9


def test_a_jump_earns_nothing_until_one_could_have_ridden_there(desk):
    there = [each._replace(lat=each.lat + 5000 * METRE) for each in ride(400, 10, kmh=0, seed=1)]
    fates = desk.send("ann", ride(10, kmh=0) + there)[10:]
    assert set(fates[:295]) == {Refusal.TOO_FAST} and set(fates[305:]) == {None}


def test_a_jump_is_seen_when_its_batches_come_in_the_wrong_order(desk):
    desk.send("ann", [each._replace(lat=47.1) for each in ride(10, 10)])
    assert set(desk.send("ann", ride(10, seed=1))) == {Refusal.TOO_FAST}


def test_a_car_stays_too_fast(desk):
    assert set(desk.send("ann", ride(300, kmh=100))[25:]) == {Refusal.TOO_FAST}


@pytest.mark.parametrize("every_s", [1, 60])
def test_a_constant_is_refused_from_its_start(desk, every_s):
    readings = [each._replace(value=55.0) for each in ride(90, every_s=every_s)]
    assert set(desk.send("ann", readings)) == {Refusal.CONSTANT}


def test_a_coarse_sensor_may_repeat_itself(desk):
    values = [21.0] * 8 + [22.0] * 25 + [23.0] * 22
    readings = [r._replace(value=value) for r, value in zip(ride(55), values, strict=True)]
    assert set(desk.send("ann", readings)) == {None}


@pytest.mark.parametrize("with_values", [True, False])
@pytest.mark.parametrize(("user", "seconds"), [("ann", 3600), ("bob", 3600), ("bob", 0)])
def test_a_trip_that_is_sent_again_is_refused(desk, user, seconds, with_values):
    desk.rules = Rules(with_values)
    assert set(desk.send("ann", ride())) == {None}
    desk.batch = 4
    assert set(desk.send(user, later(ride()[9:30], seconds))) == {Refusal.REPEATED_TRIP}


def test_a_parked_thermometer_may_do_the_same_every_day(desk):
    values = [20 + i / 10 for i in range(30)] + [23.0, 23.1] * 15
    day = [Reading(i * 60_000, 47, -1.5, value) for i, value in enumerate(values)]
    assert set(desk.send("ann", day + later(day, 86_400))) == {None}


@pytest.mark.parametrize(
    ("name", "rules"), [("reze-noise", NOISE), ("freiburg-temperature", Rules(True, -30, 60, 60))]
)
def test_real_readings_pass_and_fakes_on_their_routes_do_not(name, rules):
    runs = list(runs_in(shared_path(f"readings/{name}.csv.gz")))
    fates = honest_refusals(runs, rules)
    assert fates[None] >= 0.99 * fates.total()
    _, shares = shares_caught(runs, rules, readings_max=30)
    assert shares.pop("jump of 5 km") >= 0.9
    assert list(shares.values()) == [1] * 4
