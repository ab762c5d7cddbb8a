"""Each fault against a real Mosquitto."""

import asyncio
import json
import resource
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest

from streamauction import Arrival
from streamauction.client import Gateway
from streamauction.messages.streams import Stream
from streamauction.replay.generate import city
from tests.support.mosquitto import ROOMY, Mosquitto, program
from tests.support.rig import Rig, arrival
from tests.support.service import Service, cli, wait_until


@pytest.fixture
def rig(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto.url) as running:
        yield running


def crowd(name, size):
    return [arrival(name, f"u{number}") for number in range(size)]


async def decisions_heard(wire, count):
    """By seq. A decision may come twice, and must then be the same bytes."""
    heard = {}
    while len(heard) < count:
        body = await wire.next()
        assert heard.setdefault(json.loads(body)["seq"], body) == body
    assert sorted(heard) == list(range(1, count + 1))
    return [json.loads(heard[seq]) for seq in sorted(heard)]


def stored(rig, query):
    with closing(sqlite3.connect(rig.service.data / "journal.sqlite")) as database:
        return database.execute(query).fetchone()[0]


@pytest.mark.parametrize("ending", ["kill", "stop"])
async def test_ending_in_the_middle_of_a_flood_loses_nothing_even_with_no_retry(rig, ending):
    name = await rig.open()
    async with rig.wire() as wire:
        sending = asyncio.ensure_future(wire.send(*crowd(name, 8000)))
        first = await wire.next()
        assert await asyncio.to_thread(getattr(rig.service, ending)) in (None, 0)
        assert stored(rig, "SELECT max(seq) FROM events") < 8000
        await sending
        await asyncio.to_thread(rig.service.start)
        wire.put_back(first)
        decisions = await decisions_heard(wire, 8000)
    assert [decision["user"] for decision in decisions] == [f"u{n}" for n in range(8000)]


async def test_a_kill_while_the_reference_set_is_built_changes_no_decision(rig):
    terms, arrivals = city(arrivals=6000, cells=6000)
    name = await rig.open(**terms.model_dump() | {"observe": 5000})
    async with rig.wire() as wire:
        sending = asyncio.ensure_future(wire.send(*(each.encode() for each in arrivals)))
        while '"phase": "building"' not in rig.service.log:
            await asyncio.sleep(0.002)
        rig.service.kill()
        assert stored(rig, "SELECT count(*) FROM events WHERE kind = 'built'") == 0
        await sending
        await asyncio.to_thread(rig.service.start)
        decisions = await decisions_heard(wire, 6000)
    assert any(decision["accepted"] for decision in decisions)
    assert "all 6,000 decisions confirmed" in rig.books("verify", name).stdout


async def test_arrivals_that_come_while_the_service_is_down_are_decided(rig):
    name = await rig.open()
    assert rig.service.stop() == 0
    async with rig.wire() as wire:
        await wire.send(*crowd(name, 5000))
        await asyncio.to_thread(rig.service.start)
        assert len(await decisions_heard(wire, 5000)) == 5000
    assert not rig.service.events("forgot")


async def test_a_gateway_makes_up_for_what_a_default_mosquitto_drops(tmp_path):
    with Mosquitto(tmp_path / "broker") as broker, Rig(tmp_path, broker.url) as rig:
        name = await rig.open()
        rig.service.kill()
        bids = [Arrival(campaign=name, user=n, bid=1, tasks=["a"]) for n in range(5000)]
        async with Gateway(rig.settings, "gateway") as gateway, rig.wire() as wire:
            await wire.send(*[b"junk that fills the queue"] * 1500)
            deciding = asyncio.gather(*map(gateway.submit, bids))
            await asyncio.to_thread(rig.service.start)
            assert [decision.seq for decision in await deciding] == list(range(1, 5001))


@pytest.mark.parametrize("before", [0, 1000], ids=["idle", "busy"])
@pytest.mark.parametrize("ending", ["stop", "kill"])
async def test_the_broker_restarts(rig, mosquitto, before, ending):
    name = await rig.open()
    bids = [Arrival(campaign=name, user=n, bid=1, tasks=["a"]) for n in range(4 * before + 10)]
    async with Gateway(rig.settings, "gateway") as gateway:
        early = [asyncio.ensure_future(gateway.submit(bid)) for bid in bids[: 4 * before]]
        await asyncio.gather(*early[:before])
        getattr(mosquitto, ending)()
        mosquitto.start()
        decisions = await asyncio.gather(*early, *map(gateway.submit, bids[4 * before :]))
    # A broker that stops may lose one of those under way, which its retry then places later.
    places = [decision.seq for decision in decisions]
    assert sorted(places) == list(range(1, len(bids) + 1))
    undisturbed = before or len(bids)
    assert places[:undisturbed] == list(range(1, undisturbed + 1))
    assert bool(rig.service.events("forgot our session")) == (ending == "kill")


async def test_announcements_come_back_after_the_broker_forgets_them(rig, mosquitto):
    name = await rig.open()
    mosquitto.kill()
    mosquitto.start()
    async with rig.wire(Stream.CAMPAIGNS) as wire:
        assert (await wire.next_about(name))["tasks"] == ["a", "b", "c"]


@pytest.mark.parametrize("frozen", [False, True])
def test_it_stops_cleanly_while_the_broker_is_gone(rig, mosquitto, frozen):
    if frozen:
        mosquitto.process.send_signal(signal.SIGSTOP)
    else:
        mosquitto.kill()
        rig.service.wait_for("the broker is away")
    assert rig.service.stop(timeout_s=10) == 0


def test_it_waits_for_a_broker_that_is_not_there_yet(tmp_path):
    broker = Mosquitto(tmp_path / "broker")
    with Service(tmp_path, "--broker", broker.url).start(wait=False) as service:
        service.wait_for("the broker is away")
        with broker:
            assert service.wait_for("connected")["mqtt_version"] == "5"


@pytest.mark.parametrize("obstacle", ["access rule", "message size", "packet size"])
async def test_a_refused_decision_stays_pending_and_goes_out_once_allowed(tmp_path, obstacle):
    rules, user = tmp_path / "acl", "é" * 256
    rules.write_text("topic readwrite #\n")
    broker = Mosquitto(tmp_path / "broker", *ROOMY, f"acl_file {rules}")
    limit = {"message size": "message_size_limit 660", "packet size": "max_packet_size 800"}
    broker.settings += [limit.get(obstacle, "")]
    with broker, Rig(tmp_path, broker.url) as rig:
        name = await rig.open()
        if obstacle == "access rule":
            rules.write_text("topic deny +/decisions/blocked\ntopic readwrite #\n")
            broker.reload()
        async with rig.wire(gateway="blocked") as blocked, rig.wire() as other:
            await blocked.send(Arrival(campaign=name, user=user, bid=1, tasks=["a"]).encode())
            report = await asyncio.to_thread(rig.service.wait_for, "stays pending")
            assert report["topic"].endswith("/decisions/blocked")
            assert (await other.ask(arrival(name)))["seq"] == 2
        wait_until(lambda: rig.service.metric("unsent") == 1)
        rig.service.kill()
        rules.write_text("topic readwrite #\n")
        broker.settings.pop()
        broker.restart()
        async with rig.wire(gateway="blocked") as allowed:
            await asyncio.to_thread(rig.service.start)
            assert json.loads(await allowed.next())["user"] == user


async def test_a_refused_decision_is_tried_again_without_a_restart(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic deny +/decisions/#\ntopic readwrite #\n")
    with Mosquitto(tmp_path / "b", f"acl_file {rules}") as broker, Rig(tmp_path, broker.url) as rig:
        name = await rig.open()
        async with rig.wire() as wire:
            await wire.send(*crowd(name, 900))
            wait_until(lambda: rig.service.metric("unsent") == 900)
            rules.write_text("topic readwrite #\n")
            broker.reload()
            assert len(await decisions_heard(wire, 900)) == 900


async def test_a_refused_announcement_never_replaces_a_later_one(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic deny +/campaigns/#\ntopic deny +/decisions/#\ntopic readwrite #\n")
    with Mosquitto(tmp_path / "b", f"acl_file {rules}") as broker, Rig(tmp_path, broker.url) as rig:
        name = await rig.open()
        async with rig.wire() as wire:
            await wire.send(arrival(name))
        wait_until(lambda: rig.service.metric("unsent") == 2)
        rules.write_text("topic deny +/decisions/#\ntopic readwrite #\n")
        broker.reload()
        await rig.command("pause", campaign=name)
        rules.write_text("topic readwrite #\n")
        broker.reload()
        wait_until(lambda: rig.service.metric("unsent") == 0)
        async with Gateway(rig.settings, "gateway") as gateway:
            assert [announced.paused for announced in await gateway.campaigns()] == [True]


async def test_a_large_journal_is_checked_while_it_serves(rig):
    rig.service.stop()
    file = rig.service.data / "journal.sqlite"
    with closing(sqlite3.connect(file)) as database:
        database.execute("CREATE TABLE ballast AS SELECT zeroblob(20000000)")
    with file.open("r+b") as journal:
        journal.seek(10 << 20)
        journal.write(b"\xff" * 100_000)
    assert "is damaged" in rig.service.start(wait=False).failure()


async def test_a_retained_arrival_is_decided_once(rig, mosquitto):
    name = await rig.open()
    publish = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-q", "1"]
    async with rig.wire(gateway="phone") as wire:
        retained = [*publish, "-r", "-t", f"{rig.prefix}/arrivals/phone", "-m", arrival(name)]
        await asyncio.to_thread(subprocess.check_call, retained)
        first = await wire.next()
        for _ in range(2):
            rig.service.stop()
            await asyncio.to_thread(rig.service.start)
            assert await wire.next() == first
    assert stored(rig, "SELECT count(seq) FROM events") == 1


async def test_a_full_disk_stops_it_with_nothing_undecided_acknowledged(rig):
    name = await rig.open()
    resource.prlimit(rig.service.process.pid, resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))
    async with rig.wire() as wire:
        await wire.send(*crowd(name, 4000))
        assert "is the disk full" in await asyncio.to_thread(rig.service.failure)
        assert stored(rig, "SELECT count(seq) FROM events") < 4000
        await asyncio.to_thread(rig.service.start)
        assert len(await decisions_heard(wire, 4000)) == 4000


async def test_a_damaged_journal_stops_it_and_a_backup_takes_over(rig, tmp_path):
    name = await rig.open()
    async with rig.wire() as wire:
        first = await wire.ask(arrival(name))
        cli("backup", tmp_path / "backup", "--data", rig.service.data)
        rig.service.stop()
        journal = rig.service.data / "journal.sqlite"
        journal.write_bytes(journal.read_bytes()[:4096].ljust(journal.stat().st_size, b"\xff"))
        await wire.send(arrival(name, "bob"))
        assert "is damaged" in rig.service.start(wait=False).failure()
        shutil.rmtree(rig.service.data)
        shutil.copytree(tmp_path / "backup", rig.service.data)
        await asyncio.to_thread(rig.service.start)
        while (decision := json.loads(await wire.next())) == first:
            pass
        assert (decision["user"], decision["seq"]) == ("bob", 2)


async def test_a_closed_campaign_answers_only_for_its_retention(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto.url, "--retention-days", 0) as rig:
        name = await rig.open()
        async with rig.wire() as wire:
            assert (await wire.ask(arrival(name)))["accepted"]
            await rig.command("close", campaign=name)
            await asyncio.sleep(0.01)
            assert (await wire.ask(arrival(name)))["code"] == "expired"
            assert (await wire.ask(arrival(name, "late")))["code"] == "expired"
