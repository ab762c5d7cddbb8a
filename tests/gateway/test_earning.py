"""Both ways to earn, and backends with keys, on both brokers."""

import asyncio
from decimal import Decimal

import pytest

from tests.gateway.site import ELSEWHERE, STREET, readings_in, until
from tests.support.rig import rig_on
from tests.support.service import json_lines

BROKERS = [
    pytest.param(kind, marks=pytest.mark.xdist_group(f"gateway-{kind}"))
    for kind in ("mosquitto-5", "kafka")
]


@pytest.fixture(scope="module", params=BROKERS)
def rig(request, tmp_path_factory):
    with rig_on(request.param, request, tmp_path_factory.mktemp("rig")) as running:
        yield running


@pytest.mark.parametrize("mechanism", ["tariff", "half-marginal"])
async def test_a_ride_earns_what_the_map_showed(site, mechanism):
    campaign, ann = await site.open(mechanism=mechanism), site.invite()
    cells = await ann.get(f"v1/campaigns/{campaign}/cells")
    prices = {f["id"]: Decimal(f["properties"]["price"]) for f in cells["features"]}
    assert cells["prices"] == "public" and set(prices) == set(STREET)
    readings = readings_in(STREET[:4])  # Only the oldest have been gathered for long enough.
    stray = readings_in([ELSEWHERE], ago_s=1000, each=1)

    first = await ann.post("readings", campaign=campaign, readings=readings[-4:] + stray)
    second = await ann.post("readings", campaign=campaign, readings=readings)
    me = await ann.paid()

    assert first == {"stored": 4, "repeated": 0, "refused": {"outside": 1}}
    assert second == {"stored": 8, "repeated": 4, "refused": {}}
    (trip,) = me["trips"]
    assert trip["cells_done"] == STREET[:4] and trip["fate"].startswith("Earned")
    shown = sum(prices[cell] for cell in STREET[:4])
    assert Decimal(me["earned"]["EUR"]) == pytest.approx(shown, abs=Decimal("0.02"))
    assert {each.value for each in site.bought(campaign)} == {r["value"] for r in readings}


async def test_a_planned_trip_under_online_smart_is_paid_as_the_ledger_says(site):
    terms = {"mechanism": "online-smart", "observe": 1, "refill": None}
    campaign, ann, bob = await site.open(**terms), site.invite(), site.invite()
    view = next(each for each in await ann.get("v1/campaigns") if each["campaign"] == campaign)
    assert (view["can_plan"], view["can_ride"], view["bids_once"]) == (True, False, True)
    assert (await ann.get(f"v1/campaigns/{campaign}/cells"))["prices"] == "secret"
    observed = await bob.plan(campaign, STREET[:1], bid="1.90")
    await ann.ride(campaign, STREET[:3], ago_s=-30)

    award = await ann.plan(campaign, STREET[:3], bid="0.50")
    assert observed["reason"] == "not_selected" and award["type"] == "award"
    assert await ann.plan(campaign, STREET[2::-1], bid="0.5") == award
    assert (await ann.plan(campaign, STREET[:2], 409))["code"] == "already_bid"
    assert (await ann.me())["trips"][0]["cells_done"] == [], (
        "they came before the award, whatever their times"
    )
    await ann.ride(campaign, STREET[:1], ago_s=60)
    await ann.ride(campaign, STREET[2::-1], ago_s=-118)
    me = await ann.paid()

    assert me["earned"] == {"EUR": award["payment"]} and len(site.bought(campaign)) == 9
    assert "has_bid" in {notice["code"] for notice in me["notices"]}
    ledger = await asyncio.to_thread(site.rig.books, "ledger", campaign, "--format", "json")
    owed = [
        (r["user"], r["payment"])
        for r in json_lines(ledger.stdout.replace(",\n", "\n"))
        if r["accepted"]
    ]
    assert owed == [(ann.user, award["payment"])]


async def test_a_trip_that_is_finished_early_is_paid_for_its_measured_cells(site):
    campaign, ann = await site.open(), site.invite()
    await ann.plan(campaign, STREET[:3])
    await site.rig.command("close", campaign=campaign)
    await until(lambda: is_unlisted(ann, campaign))
    readings = readings_in(STREET[:2], ago_s=-60)[:-1]

    await ann.post("readings", campaign=campaign, readings=readings)
    me = await ann.finish(campaign)

    assert me["trips"][0]["fate"] == "Earned 1.00 EUR for 1 of 3 cells."
    assert {each.cell for each in site.bought(campaign)} == {STREET[0]}
    late = await ann.post("readings", 409, campaign=campaign, readings=readings)
    assert late["code"] == "not_open"


async def is_unlisted(caller, campaign):
    return campaign not in {each["campaign"] for each in await caller.get("v1/campaigns")}


async def test_a_key_bids_delivers_and_asks_for_its_own_users(site):
    campaign, key = await site.open(readings=None, mechanism="tariff"), site.key()
    sealed = await site.rig.open(mechanism="smart")
    bid = {"campaign": campaign, "user": "u1", "offer": "o", "tasks": STREET[:2]}

    price = await key.post("quotes", campaign=campaign, request="q", tasks=STREET[:2])
    award = await key.post("bids", bid=0.1, **bid)
    assert await key.post("bids", bid="0.10", **bid) == award
    decision = await key.post("deliveries", **bid)

    assert price["request"] == "q" and Decimal(price["payment"]) > 0
    assert (decision["reason"], decision["payment"]) == ("delivered", award["payment"])
    assert await key.post("deliveries", **bid) == decision
    receipt = await key.post("bids", campaign=sealed, user="u1", bid="1", tasks=["a"])
    assert receipt == {"type": "receipt", "campaign": sealed, "user": "u1"}
    refusal = await key.post("bids", 409, bid="9", **bid)
    assert (refusal["type"], refusal["code"], refusal["user"]) == ("error", "already_bid", "u1")
