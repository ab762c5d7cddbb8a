"""What a person or a key cannot do, and what a person is told when nothing is earned."""

import asyncio
import gzip
import json
from itertools import count
from types import SimpleNamespace

import h3
import pytest

from streamauction.client import Gateway
from streamauction.gateway import auctioneer, rates, store
from streamauction.gateway.campaigns import stored_campaigns
from streamauction.gateway.earning import following, riding
from streamauction.gateway.earning.allowance import PersonLimits
from streamauction.gateway.readings import intake
from streamauction.messages.moments import format_ms, now_ms
from tests.gateway.site import (
    ELSEWHERE,
    NOISE,
    PATIENCE_S,
    STREET,
    Caller,
    readings_in,
    site_on,
    until,
)

pytestmark = pytest.mark.xdist_group("gateway")


async def test_nobody_acts_for_another_or_sees_their_trips(site):
    campaign, ann, bob = await site.open(), site.invite(), site.invite()
    north, south = site.key("north"), site.key()
    bid = {"campaign": campaign, "bid": "0", "offer": "o", "tasks": STREET[:1]}
    await ann.post("bids", **bid)
    await north.post("bids", **bid | {"user": "u1", "tasks": STREET[1:2]})

    for caller, user in [(bob, ann.user), (bob, "u1"), (north, ann.user), (south, "u1")]:
        for route in ("bids", "deliveries", "quotes"):
            assert (await caller.post(route, 403, user=user, **bid))["code"] == "not_allowed"
    await ann.post("deliveries", 403, user=ann.user, **bid)
    await ann.post("bids", type="delivery", **bid)
    await north.get("v1/me", 403)
    await north.get(f"osmand/{north.token}", 403)
    await Caller(site, "sa" + "0" * 40).get("v1/me", 401)

    assert (await bob.me())["trips"] == []
    assert [trip["state"] for trip in (await ann.me())["trips"]] == ["open"]
    await site.key("north").post("deliveries", **bid | {"user": "u1", "tasks": STREET[1:2]})
    await north.get("v1/campaigns", 401)


async def test_a_person_cannot_hold_the_map(rig, tmp_path):
    async with site_on(rig, tmp_path, policy=PersonLimits(cells_per_trip=5)) as site:
        campaign, ann = await site.open(), site.invite()
        assert (await ann.plan(campaign, STREET, 413))["code"] == "too_large"
        both = await asyncio.gather(*(ann.plan(campaign, [cell], None) for cell in STREET[:2]))
        assert sorted(answer["type"] for answer in both) == ["award", "error"]

        me = await ann.finish(campaign)

        assert me["earned"] == {} and me["trips"][0]["state"] == "lapsed"
        assert "15 min" in (await ann.plan(campaign, STREET[:2], 429))["message"]
        await ann.ride(campaign, STREET[:2])
        assert (await ann.finish(campaign))["earned"] == {"EUR": "2.00"}


@pytest.mark.parametrize(
    "limits", [{"bids_per_gateway": 6}, {"paid_per_gateway": "6.00"}, {"held_per_gateway": "12.00"}]
)
async def test_one_person_leaves_the_other_a_share_of_the_gateways_limit(site, limits):
    campaign, ann, bob = await site.open(limits=limits), site.invite(), site.invite()
    if "bids_per_gateway" not in limits:
        assert (await ann.plan(campaign, STREET[:4], 429))["code"] == "over_limit"
    if "held_per_gateway" in limits:
        await ann.plan(campaign, STREET[:3])
    else:
        for place, cell in enumerate(STREET[:7]):
            await ann.ride(campaign, [cell], ago_s=900 - 60 * place)
            me = await ann.finish(campaign)
        assert me["earned"] == {"EUR": "3.00"}
    await ann.notice("shared_limit")

    assert (await bob.plan(campaign, STREET[10:13]))["payment"] == "3.00"


async def test_cheap_cells_that_are_missed_again_and_again_leave_others_their_share(site):
    limits = {"held_per_gateway": "32.00", "tasks_per_bid": 4}
    campaign = await site.open(mechanism="tariff", budget_per_day="1.00", limits=limits)
    ann, bob = site.invite(), site.invite()
    await ann.plan(campaign, STREET[:4])
    await ann.measure(campaign, STREET[:1])
    await ann.finish(campaign)

    assert "left 3 of" in (await ann.plan(campaign, STREET[4:6], 429))["message"]
    assert (await ann.plan(campaign, STREET[4:5]))["type"] == "award"
    await bob.plan(campaign, STREET[10:14])


async def test_a_parked_phone_sells_its_cell_once_and_a_later_visit_sells_again(site):
    campaign = await site.open(refill="0.001s", readings=NOISE | {"max_age": "3h"})
    ann = site.invite()
    parked = readings_in(STREET[:1], ago_s=1000, each=360, step_s=20)

    for start in range(0, 360, 30):
        await ann.post("readings", campaign=campaign, readings=parked[start : start + 30])
        me = await ann.finish(campaign)
    assert len(me["trips"]) == 1

    await ann.ride(campaign, STREET[:1])
    assert (await ann.finish(campaign))["earned"] == {"EUR": "2.00"}


async def test_a_person_is_told_why_a_ride_waits(site):
    campaign = await site.open(min_payment="2.50", limits={"paid_per_user": "3.00"})
    ann = site.invite()

    async def reasons():
        return [notice["code"] for notice in (await ann.finish(campaign))["notices"]]

    await ann.send("PUT", "v1/me", {"ask": "1.01"})
    await ann.ride(campaign, STREET[:2], ago_s=300)
    assert await reasons() == ["under_ask"]
    assert (await ann.send("PUT", "v1/me", {"ask": 1}))["waiting"][campaign] == STREET[:2]
    assert await reasons() == ["min_payment"]
    await ann.ride(campaign, STREET[2:3], ago_s=250)
    assert await reasons() == []
    await ann.ride(campaign, STREET[3:6], ago_s=100)
    assert await reasons() == ["capped"]
    assert (await ann.me())["earned"] == {"EUR": "3.00"}


async def test_readings_that_fail_earn_nothing_and_say_why(site, monkeypatch):
    monkeypatch.setattr(riding, "gather_ms", lambda _: 10**9)  # However slow this machine is.
    campaign, ann, bob = await site.open(), site.invite(), site.invite()
    stuck = readings_in(STREET[:8], ago_s=600, value=60)
    honest = readings_in(STREET[8:16], ago_s=120)
    copy = [r | {"time": format_ms(now_ms() - 400_000 + 10_000 * i)} for i, r in enumerate(honest)]

    for reading in stuck:
        await ann.post("readings", campaign=campaign, readings=[reading])
    old = await ann.ride(campaign, STREET[:1], ago_s=1900)
    await bob.post("readings", campaign=campaign, readings=honest)
    copied = await site.invite().post("readings", campaign=campaign, readings=copy)

    assert old["refused"] == {"too_old": 3} and copied["refused"] == {"repeated_trip": 24}
    assert (await ann.finish(campaign))["trips"] == []
    assert (await ann.notice("constant"))["readings"] == 24


async def test_an_endless_number_is_refused_and_never_stored_as_json_has_none(site):
    campaign, ann = await site.open(), site.invite()
    far = await ann.ride(campaign, STREET[:1], accuracy=float("inf"))
    loud = await ann.ride(campaign, STREET[:1], ago_s=0, value=float("inf"))

    assert (far["refused"], loud["refused"]) == ({"inaccurate": 3}, {"out_of_range": 3})
    assert site.rows("SELECT * FROM readings WHERE value > 1e308 OR accuracy > 1e308") == []


async def test_a_trip_is_delivered_in_time_for_its_deadline(site):
    campaign, ann = await site.open(deliver_within="8s"), site.invite()
    await ann.plan(campaign, STREET[:2])
    await ann.measure(campaign, STREET[:1])
    assert (await ann.paid())["earned"] == {"EUR": "1.00"}


async def test_a_person_hears_that_their_award_was_voided(site, monkeypatch):
    monkeypatch.setattr(following, "_ASK_AFTER_AWARD_S", 0.2)
    campaign, ann = await site.open(), site.invite()
    await ann.plan(campaign, STREET[:2], offer="o")
    await site.rig.command("void", campaign=campaign, user=ann.user, offer="o")

    async def cancelled():
        return "cancelled" in (await ann.me())["trips"][0]["fate"]

    await until(cancelled)


async def test_pseudonyms_from_before_the_first_start_work_under_own_users(rig, tmp_path):
    async with site_on(rig, tmp_path, start=False) as site:
        early = site.invite()
        await site.start()
        campaign, late = await site.open(limits={"own_users": True}), site.invite()

        awards = [await each.plan(campaign, [STREET[i]]) for i, each in enumerate((early, late))]

        assert [award["user"] for award in awards] == [f"{site.name}:{early.user}", late.user]
        await site.key().plan(campaign, STREET[2:3], 403, user=awards[0]["user"])


async def test_the_gateway_follows_a_map_that_changes(site):
    campaign, ann = await site.open([STREET[0], STREET[2]]), site.invite()
    await ann.plan(campaign, STREET[:1])
    changes = {"tasks": {STREET[0]: None, STREET[1]: "4.00"}}
    await site.rig.command("amend", campaign=campaign, changes=changes)

    async def has_changed():
        await ann.get("v1/campaigns")
        cells = await ann.get(f"v1/campaigns/{campaign}/cells")
        return {feature["id"] for feature in cells["features"]} == set(STREET[1:3])

    await until(has_changed)
    assert (await ann.measure(campaign, STREET[:2]))["stored"] == 6
    assert (await ann.finish(campaign))["earned"] == {"EUR": "3.00"}


async def test_what_the_operator_has_just_done_counts_at_once(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(auctioneer, "_LIST_EVERY_S", 3600)
    monkeypatch.setattr(auctioneer.AuctioneerLink.refresh, "__defaults__", (PATIENCE_S,))
    cells = h3.grid_ring(h3.latlng_to_cell(48.0, 7.85, 9), 1)
    async with site_on(rig, tmp_path) as site:
        ann, (lat, lon) = site.invite(), h3.cell_to_latlng(cells[0])
        await ann.get("v1/campaigns")

        async def announced(name, holds):
            async def look():
                return any(c.campaign == name and holds(c) for c in await client.campaigns())

            async with Gateway(rig.settings, "onlooker") as client:
                await until(look)

        campaign = await site.open(cells[:1], readings={})
        await announced(campaign, lambda now: now.open)
        assert (await ann.get(f"osmand/{ann.token}?lat={lat}&lon={lon}"))["stored"] == 1

        await rig.command("amend", campaign=campaign, changes={"tasks": {cells[1]: "2.00"}})
        await announced(campaign, lambda now: cells[1] in now.tasks)
        assert (await ann.ride(campaign, cells[1:2]))["stored"] == 3

        await rig.command("pause", campaign=campaign)
        await announced(campaign, lambda now: now.paused)
        await ann.get("v1/campaigns")
        await rig.command("resume", campaign=campaign)
        await announced(campaign, lambda now: not now.paused)
        assert (await ann.plan(campaign, cells[:1]))["type"] == "award"


async def test_trackers_earn_in_each_campaign_and_always_get_a_200(site):
    street = h3.grid_path_cells(
        h3.latlng_to_cell(47.18, -1.55, 9), h3.latlng_to_cell(47.19, -1.55, 9)
    )
    presence, noise = await site.open(street, readings={}), await site.open(street[1:])
    ann, (lat, lon) = site.invite(), h3.cell_to_latlng(street[0])
    await ann.get("v1/campaigns")
    second = now_ms() // 1000 - 300

    point = f"osmand/{ann.token}?id=k&lat={lat}&lon={lon}&timestamp={second}"
    assert (await ann.get(point))["stored"] == (await ann.get(point))["repeated"] == 1
    assert (await ann.get(f"osmand/{ann.token}?lat=1&lon=1"))["refused"] == {"outside": 1}
    junk = await ann.send("POST", f"osmand/{ann.token}/", data=b"{junk")
    assert junk["refused"] == {"unreadable": 1}
    lat, lon = h3.cell_to_latlng(street[1])
    times = [(second + 60 + 5 * i) * 10**9 for i in range(3)]
    place = {"latitude": lat, "longitude": lon, "horizontalAccuracy": 8}
    positions = [{"name": "location", "time": time, "values": place} for time in times]
    sounds = [
        {"name": "microphone", "time": t, "values": {"dBFS": -40 - i}} for i, t in enumerate(times)
    ]
    for payload in (sounds[:1], positions, sounds[1:]):
        await ann.send("POST", f"sensorlogger/{ann.token}", {"payload": payload})

    await ann.finish(presence)
    assert (await ann.finish(noise))["earned"] == {"EUR": "3.00"}
    assert [each.value for each in site.bought(noise)] == [60, 59, 58]


async def test_only_bought_readings_are_kept_and_none_from_outside(site):
    campaign, ann = await site.open(), site.invite()
    await ann.ride(campaign, [ELSEWHERE], ago_s=1500)
    await ann.ride(campaign, STREET[:1], ago_s=200)
    await ann.ride(campaign, STREET[1:2], each=2)
    await ann.finish(campaign)
    cells = "SELECT DISTINCT cell FROM readings ORDER BY time_ms"
    assert site.rows(cells) == [(STREET[0],), (STREET[1],)]

    def sweep_after(minutes):
        with store.opened(site.data) as db:
            known = next(c for c in stored_campaigns(db, site.name) if c.name == campaign)
            known.clock.heard_ms = later_ms = now_ms() + minutes * 60_000
            intake.sweep(db, known, 1, later_ms)
        return site.rows(cells)

    assert len(sweep_after(27)) == 2
    assert sweep_after(30) == [(STREET[0],)], "it still shows that the visit was sold"
    assert sweep_after(40) == []
    assert len(site.bought(campaign)) == 3


async def test_what_is_too_large_or_too_fast_is_refused_to_that_caller_alone(rig, tmp_path):
    async with site_on(rig, tmp_path, rate_factor=0.02) as site:
        campaign, ann, bob = await site.open(), site.invite(), site.invite()
        most = readings_in(STREET[:20], each=250, step_s=0.3)
        taken = await ann.post("readings", campaign=campaign, readings=most)
        assert taken["stored"] == 5000
        refusal = await ann.post("readings", 413, campaign=campaign, readings=[*most, most[0]])
        assert refusal["message"] == "readings: has more than 5,000 items"
        padded = json.dumps({"campaign": campaign, "readings": []}).encode() + b" " * (3 << 20)
        for body, headers in [(padded, {}), (gzip.compress(padded), {"Content-Encoding": "gzip"})]:
            await ann.send("POST", "v1/readings", status=413, data=body, headers=headers)

        for caller in (ann, Caller(site, "wrong")):
            answers = [await caller.get("v1/me", None) for _ in range(60)]
            assert "too_many_requests" in {answer.get("code") for answer in answers}
        assert (await bob.me())["user"] == bob.user


@pytest.mark.parametrize("path", ["v1/me", "osmand/{token}?lat=1&lon=1"])
async def test_dear_requests_are_refused_long_before_many_are(site, monkeypatch, path):
    await site.open()
    ann, bob = site.invite(), site.invite()
    clock = SimpleNamespace(thread_time=count(step=15).__next__, monotonic=lambda: 0)
    monkeypatch.setattr(rates, "time", clock)

    answers = [await ann.get(path.format(token=ann.token), None) for _ in range(3)]

    assert "code" not in answers[0] and "milliseconds of work" in answers[-1]["message"]
    assert (await bob.me())["user"] == bob.user
