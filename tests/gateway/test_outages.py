"""Readings are stored, and paid once, whatever is away or stops half way."""

import asyncio
import json
import shutil
import sqlite3
import ssl
import time

import pytest
import trustme
from yarl import URL

from streamauction.errors import StreamAuctionError
from streamauction.gateway import server, store
from streamauction.gateway.earning import trips
from tests.gateway.site import NOISE, STREET, Caller, readings_in, site_on, until
from tests.support.rig import Rig

pytestmark = pytest.mark.xdist_group("gateway")


async def test_time_without_a_broker_or_an_auctioneer_does_not_age_a_reading(mosquitto, tmp_path):
    with Rig(tmp_path, mosquitto.url) as rig:
        async with site_on(rig, tmp_path / "gateway") as site:
            campaign = await site.open(readings=NOISE | {"max_age": "6s"})
            ann, bob = site.invite(), site.invite()
            await ann.get("v1/campaigns")

            rig.service.kill()
            assert (await ann.ride(campaign, STREET[:1], ago_s=0, step_s=0.1))["stored"] == 3
            await site.stop()
            mosquitto.stop()
            await site.start()
            await bob.get("readyz")
            assert (await bob.ride(campaign, STREET[1:2], ago_s=0, step_s=0.1))["stored"] == 3
            assert (await bob.ride(campaign, STREET[1:2], ago_s=60))["refused"] == {"too_old": 3}
            await asyncio.sleep(8)
            mosquitto.start()
            await asyncio.to_thread(rig.service.start)

            assert [(await each.paid())["earned"] for each in (ann, bob)] == [{"EUR": "1.00"}] * 2


async def test_a_first_start_without_a_broker_tells_a_tracker_to_try_again(mosquitto, tmp_path):
    mosquitto.stop()
    async with site_on(Rig(tmp_path, mosquitto.url), tmp_path) as site:
        ann = site.invite()
        assert (await ann.get(f"osmand/{ann.token}?lat=1&lon=1", 503))["code"] == "busy"


def fill_the_disk_at(monkeypatch, step):
    reached = asyncio.Event()

    def fail(*_, **__):
        reached.set()
        raise sqlite3.OperationalError("database or disk is full")

    monkeypatch.setattr(trips, step, fail)
    return reached


@pytest.mark.parametrize("step", ["take_award", "take_decision"])
async def test_a_stop_before_an_answer_is_stored_pays_once(site, monkeypatch, step):
    campaign, ann = await site.open(), site.invite()
    with monkeypatch.context() as patched:
        reached = fill_the_disk_at(patched, step)
        await ann.ride(campaign, STREET[:2])
        await reached.wait()
        await site.stop()
    await site.start()

    me = await ann.paid()
    assert me["earned"] == {"EUR": "2.00"} and len(me["trips"]) == 1
    assert len(site.bought(campaign)) == 6


async def test_a_ride_whose_award_lapsed_while_the_gateway_was_down_is_sold_again(
    site, monkeypatch
):
    campaign, ann = await site.open(deliver_within="2s"), site.invite()
    with monkeypatch.context() as patched:
        reached = fill_the_disk_at(patched, "take_award")
        await ann.ride(campaign, STREET[:2])
        await reached.wait()
        await site.stop()

    async def has_lapsed():
        (status,) = await site.rig.command("show", campaign=campaign)
        return not status.open_awards

    await until(has_lapsed)
    await site.start()
    me = await ann.paid()

    assert [trip["state"] for trip in me["trips"]][-1] == "lapsed"
    assert me["earned"] == {"EUR": "2.00"} and len(site.bought(campaign)) == 6


async def test_a_store_from_a_backup_does_not_sell_a_stretch_again(site, tmp_path):
    campaign, ann = await site.open(refill="0.001s"), site.invite()
    await ann.ride(campaign, STREET[:2], ago_s=0)
    await site.stop()
    shutil.copytree(site.data, tmp_path / "backup")
    await site.start()
    first = await ann.finish(campaign)
    await site.stop()

    site.data = tmp_path / "backup"
    await site.start()
    again = await ann.paid()

    assert again["trips"][0]["offer"] == first["trips"][0]["offer"]
    (status,) = await site.rig.command("show", campaign=campaign)
    assert (status.winners, again["earned"]) == (1, {"EUR": "2.00"})


async def test_a_trip_is_paid_once_though_a_restored_journal_has_forgotten_it(mosquitto, tmp_path):
    backup, runs = tmp_path / "backup", tmp_path / "runs.db"
    with Rig(tmp_path, mosquitto.url) as rig:
        async with site_on(rig, tmp_path / "gateway") as site:
            campaign, ann, bob = await site.open(), site.invite(), site.invite()
            await asyncio.to_thread(rig.books, "backup", backup)
            await bob.ride(campaign, STREET[2:3])
            await bob.finish(campaign)
            await ann.plan(campaign, STREET[:2])
            await site.stop()
            rig.service.stop()

            await asyncio.to_thread(pay, rig, runs, tmp_path / "first.json")
            await asyncio.to_thread(rig.books, "restore", backup, "--store", runs)
            rig.service.arguments.append("--take-over")
            await asyncio.to_thread(rig.service.start)
            await site.start()
            await ann.measure(campaign, STREET[:2])

            assert (await ann.finish(campaign))["earned"] == {"EUR": "2.00"}
            assert len(site.bought(campaign)) == 9
            paid = await asyncio.to_thread(pay, rig, runs, tmp_path / "second.json")
            assert paid == {ann.user: "2.00"}


def pay(rig, store, out):
    rig.books("payout", "--store", store, "--out", out)
    return {payment["user"]: payment["amount"] for payment in json.loads(out.read_text())}


async def test_a_repeat_that_comes_while_the_bid_is_synced_gets_the_same_award(site, monkeypatch):
    campaign, ann = await site.open(), site.invite()
    await ann.get("v1/campaigns")
    commit = store.Store._commit
    monkeypatch.setattr(store.Store, "_commit", lambda self: (commit(self), time.sleep(0.5)))

    async def is_stored():
        return site.rows("SELECT 1 FROM trips")

    first = asyncio.ensure_future(ann.plan(campaign, STREET[:1], offer="o"))
    await until(is_stored)

    assert await ann.plan(campaign, STREET[:1], offer="o") == await first


async def test_a_store_that_cannot_be_written_says_so_and_recovers(site, monkeypatch):
    monkeypatch.setattr(store, "_LOCK_WAIT_S", 0.05)
    campaign, ann = await site.open(), site.invite()
    batch = {"campaign": campaign, "readings": readings_in(STREET[:1])}
    await ann.get("v1/campaigns")

    with store.opened(site.data) as db, store.transaction(db):
        await ann.post("readings", 503, **batch)
        await ann.get("readyz", 503)

    await ann.get("readyz")
    assert (await ann.post("readings", **batch))["stored"] == 3


async def test_a_store_serves_one_gateway_under_one_name(site):
    await site.key().plan(await site.open(), STREET[:1], user="u1")
    await site.stop()
    site.name = "another"
    with pytest.raises(StreamAuctionError, match="has bid as the gateway phones"):
        await site.start()


async def test_it_serves_https_and_logs_no_token(rig, tmp_path, capfd, caplog):
    authority, trusting = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    pem = tmp_path / "gateway.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    async with site_on(rig, tmp_path, tls=(pem, None)) as site:
        ann = site.invite()
        assert site.url.startswith("https://")
        assert (await ann.send("GET", "v1/me", ssl=trusting))["user"] == ann.user
        await Caller(site, "").send("GET", f"osmand/{ann.token}/more", status=404, ssl=trusting)

        port = URL(site.url).port
        reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=trusting)
        writer.write(
            f"GET /osmand/{ann.token}?timestamp=2027-05-04 08:00 HTTP/1.1\r\n\r\n".encode()
        )
        assert b" 400 " in await reader.readline()
        writer.close()
    assert ann.token not in "".join(capfd.readouterr()) + caplog.text


async def test_plain_http_is_for_loopback(rig, tmp_path):
    async with site_on(rig, tmp_path, start=False, http="0.0.0.0:0") as site:
        with pytest.raises(StreamAuctionError, match="--behind-proxy or --allow-http"):
            await site.start()


async def test_it_hangs_up_on_a_caller_who_never_asks(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(server, "_IDLE_S", 0.5)
    async with site_on(rig, tmp_path) as site:
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(site.url).port)
        writer.write(b"GET /readyz HTT")
        assert await reader.read() == b""
        writer.close()
