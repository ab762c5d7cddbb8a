"""The rule for a ride, and the clock by which its readings age."""

from decimal import Decimal
from random import Random

import h3
import pytest

from streamauction.gateway.campaigns import AgeClock, CellIndex
from streamauction.gateway.earning import riding
from streamauction.gateway.earning.riding import Visit, Wait
from streamauction.messages.replies import Announcement

MINUTE = 60_000
PRICES = {"a": Decimal("0.30"), "b": Decimal("0.05"), "c": Decimal("0.40"), "d": Decimal(0)}


def test_a_visit_is_the_same_in_whatever_order_its_readings_come():
    readings = [Visit("a", t * MINUTE, t * MINUTE, offered=t == 0) for t in (0, 9, 18, 30, 31)]
    readings.append(Visit("b", MINUTE, MINUTE))
    Random(1).shuffle(readings)

    visits = riding.visits_of(readings)

    later = Visit("a", 30 * MINUTE, 31 * MINUTE, 2)
    assert visits == [Visit("a", 0, 18 * MINUTE, 3, True), Visit("b", MINUTE, MINUTE), later]
    assert riding.for_sale(visits, per_task=2) == [later]


@pytest.mark.parametrize(
    ("ask", "least", "limits", "outcome"),
    [
        ("0", "0.01", {}, ("abc", "0")),
        ("0.30", "0.01", {}, ("ac", "0.60")),
        ("0", "0.01", {"cells_max": 2}, ("ab", "0")),
        ("0", "0.01", {"payment_max": Decimal("0.50")}, ("ab", "0")),
        ("0.41", "0.01", {}, Wait.UNDER_ASK),
        ("0.10", "0.71", {}, Wait.MIN_PAYMENT),
    ],
)
def test_a_stretch_holds_the_cells_whose_prices_cover_the_ask(ask, least, limits, outcome):
    visits = [Visit(cell, 0, 0) for cell in PRICES]
    stretch = riding.stretch_of(
        visits, PRICES, ask=Decimal(ask), min_payment=Decimal(least), **limits
    )
    if not isinstance(stretch, Wait):
        stretch = "".join(visit.cell for visit in stretch.visits), str(stretch.bid)
    assert stretch == outcome


def test_a_reading_ages_only_while_the_auctioneer_answers():
    clock = AgeClock(heard_ms=0)
    for second in [*range(0, 601, 5), *range(4200, 4501, 5)]:
        clock.hear(second * 1000)

    assert clock.time_at_age(4 * MINUTE, 4_500_000) == 4_260_000
    assert clock.time_at_age(6 * MINUTE, 4_500_000) == 540_000
    assert clock.time_at_age(6 * MINUTE, 9_000_000) == 540_000, "it is away again"


def test_a_moment_of_a_wrong_clock_does_not_keep_readings_young():
    clock = AgeClock(heard_ms=0)
    for time_ms in (10**10, 5000, 10_000):
        clock.hear(time_ms)
    assert clock.time_at_age(1000, 10_000) == 9000


def test_cells_are_found_across_the_antimeridian_and_cut_from_the_outside():
    middle = h3.latlng_to_cell(-16.8, 179.999, 8)
    cells = h3.grid_disk(middle, 3)
    terms = {"campaign": "fiji", "open": True, "currency": "FJD", "decimals": 2, "sealed": False}
    index = CellIndex(Announcement(**terms, resolution=8, tasks=cells))

    west, _, east, _ = index.box
    assert 179.9 < west < 180 and -180 < east < -179.9
    assert index.within(index.box, 100) == (cells, False)
    nearest, is_cut = index.within(index.box, 7)
    assert is_cut and set(nearest) == set(h3.grid_disk(middle, 1))
    assert index.within((0, -17, 179, -16), 100) == ([], False)
