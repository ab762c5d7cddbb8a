"""Which journal serves a prefix."""

import asyncio
import json
import shutil
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from streamauction import Arrival
from streamauction.client import Gateway
from streamauction.journal.store import Journal
from tests.support.mosquitto import ROOMY, Mosquitto, program
from tests.support.relay import Relay, mqtt_packets
from tests.support.rig import Rig, arrival
from tests.support.service import Service, cli, wait_until
from tests.support.shared import ROOT

TERMS = {"campaign": "c", "currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 10}}


@pytest.fixture
def rig(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto.url) as running:
        yield running


def other(rig, folder="other", *options, url=None):
    """A second auctioneer that would open the campaign `c`."""
    file = rig.folder / "campaign.json"
    file.write_text(json.dumps(TERMS))
    where = ["--broker", url or rig.url, *rig.options]
    return Service(rig.folder / folder, *where, "--campaign", file, *options)


def refusal_of(service):
    with service.start(wait=False):
        wait_until(lambda: service.process.poll() or service.events("ready", exactly=True))
        assert service.process.poll(), "it serves"
        return service.failure()


def entries_in(service):
    with closing(sqlite3.connect(service.data / "journal.sqlite")) as database:
        return database.execute("SELECT count(*) FROM events").fetchone()[0]


def mosquitto_tool(name, rig, *arguments):
    where = ["-h", "127.0.0.1", "-p", rig.url.rpartition(":")[2], "-q", "1"]
    return subprocess.run([program(name), *where, *arguments], capture_output=True, text=True)


def test_a_second_is_refused_with_the_same_folder_or_another_and_disturbs_nobody(rig):
    assert "already using" in refusal_of(other(rig, "same", "--data", rig.service.data))
    second = other(rig)
    assert "already serves" in refusal_of(second)
    assert entries_in(second) == 0
    assert rig.cli("campaign", "list", "--json").stdout == "[]\n"
    assert not rig.service.events("away")


def test_a_second_is_refused_however_slow_the_firsts_link(rig, mosquitto):
    rig.service.kill()
    with Relay(mosquitto.port, delay_s=0.25) as slow:
        where = ["--broker", f"mqtt://127.0.0.1:{slow.port}", *rig.options]
        with Service(rig.folder, *where) as first:
            second = other(rig)
            assert "already serves" in refusal_of(second)
            assert entries_in(second) == 0 and first.process.poll() is None


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_second_is_refused_while_the_first_is_down_and_takes_none_of_its_bids(
    tmp_path, mosquitto, version
):
    with Rig(tmp_path, mosquitto.url, mqtt_version=version) as rig:
        await rig.open(**TERMS)
        rig.service.kill()
        async with rig.wire() as wire:
            await wire.send(arrival("c"))
            assert "--take-over" in await asyncio.to_thread(refusal_of, other(rig))
            await asyncio.to_thread(rig.service.start)
            assert json.loads(await wire.next())["accepted"]


def test_of_two_that_start_together_one_serves_even_if_its_claim_is_held_up(tmp_path, mosquitto):
    rig = Rig(tmp_path, mosquitto.url)
    with Relay(mosquitto.port, framing=mqtt_packets) as relay:
        claim = relay.hold(lambda packet: packet[0] == 0x33)
        with other(rig, "slow", url=f"mqtt://127.0.0.1:{relay.port}").start(wait=False) as slow:
            assert claim.sprung.wait(60)
            assert "already serves" in refusal_of(other(rig, "quick"))
            claim.release()
            slow.wait_for("ready", exactly=True)


async def test_after_a_take_over_nothing_of_the_old_journal_is_published(rig, mosquitto):
    rig.service.kill()
    with Relay(mosquitto.port) as relay:
        old = other(rig, "old", "--data", rig.service.data, url=f"mqtt://127.0.0.1:{relay.port}")
        with old:
            async with rig.wire() as wire:
                with relay.frozen():
                    await wire.send(arrival("c", "ann"))
                    new = other(rig, "new", "--take-over")
                    # Other terms, so that a decision shows whose it is.
                    (rig.folder / "campaign.json").write_text(
                        json.dumps(TERMS | {"tasks": {"a": 4}})
                    )
                    await asyncio.to_thread(new.start)
                with new:
                    assert "already serves" in await asyncio.to_thread(old.failure)
                    await wire.send(arrival("c", "bob"))
                    while (decision := json.loads(await wire.next()))["user"] != "bob":
                        assert decision["payment"] == "2.00"
                    assert decision["seq"] == 2


async def test_a_backup_that_lacks_a_published_decision_needs_the_operators_word(rig):
    await rig.open(**TERMS)
    backup = other(rig, "backup")
    cli("backup", backup.data, "--data", rig.service.data)
    async with rig.wire() as wire:
        await wire.ask(arrival("c"))
    rig.service.kill()
    assert "an older copy" in refusal_of(backup)
    with other(rig, "backup", "--take-over"):
        pass
    assert "already serves" in refusal_of(rig.service)
    with backup.start():
        assert not backup.events("took over")


async def test_a_whole_copy_carries_on_and_the_original_stops(rig):
    await rig.open(**TERMS)
    async with Gateway(rig.settings, "gateway") as gateway:
        first = await gateway.submit(Arrival(campaign="c", user="ann", bid=1, tasks=["a"]))
        copy = other(rig, "copy")
        cli("backup", copy.data, "--data", rig.service.data)
        with await asyncio.to_thread(copy.start):
            assert "already serves" in await asyncio.to_thread(rig.service.failure)
            assert (
                await gateway.submit(Arrival(campaign="c", user="ann", bid=1, tasks=["a"])) == first
            )


async def test_where_release_1_0_served_only_a_journal_with_campaigns_may_follow(rig):
    """That release left its session and no claim, and its journal knows of no run."""
    await rig.open(**TERMS)
    rig.service.kill()
    mosquitto_tool("mosquitto_pub", rig, "-r", "-n", "-t", f"{rig.prefix}/presence")
    with closing(sqlite3.connect(rig.service.data / "journal.sqlite")) as database, database:
        database.execute("DELETE FROM meta WHERE key LIKE 'mqtt%'")
    async with rig.wire() as wire:
        await wire.send(arrival("c"))
        for _ in range(2):
            assert "already serves" in await asyncio.to_thread(refusal_of, other(rig))
        await asyncio.to_thread(rig.service.start)
        assert json.loads(await wire.next())["accepted"]


async def test_a_broker_that_forgot_all_gets_the_claim_again(tmp_path):
    with Mosquitto(tmp_path / "broker") as broker, Rig(tmp_path, broker.url) as rig:
        await rig.open(**TERMS)
        broker.restart()
        await rig.command("list")
        rig.service.kill()
        assert "already serves" in refusal_of(other(rig))

        # While nobody holds it an empty journal gets in, but gives way to the one with campaigns.
        broker.restart()
        with Service(tmp_path / "empty", "--broker", rig.url, *rig.options) as empty:
            rig.service.start()
            assert "already serves" in empty.failure()


async def test_rules_that_forbid_the_claim_get_a_warning_and_still_keep_a_new_journal_out(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic deny +/presence\ntopic readwrite #\n")
    broker = Mosquitto(tmp_path / "broker", *ROOMY, f"acl_file {rules}")
    with broker, Rig(tmp_path, broker.url) as rig:
        assert "Not authorized" in rig.service.wait_for("no claim can be kept")["cause"]
        assert "already serves" in refusal_of(other(rig))
        async with rig.wire() as wire:
            assert (await wire.ask(arrival(await rig.open())))["accepted"]


@pytest.mark.parametrize("late_s", [0.05, 1.0])
async def test_an_older_backup_is_refused_where_live_messages_overtake_retained_ones(
    rig, mosquitto, late_s
):
    await rig.open(**TERMS)
    with Relay(mosquitto.port, framing=mqtt_packets) as relay:
        relay.late_s = lambda packet: late_s * (packet[0] & 0xF1 == 0x31)
        backup = other(rig, "backup", url=f"mqtt://127.0.0.1:{relay.port}")
        cli("backup", backup.data, "--data", rig.service.data)
        async with rig.wire() as wire:
            await wire.ask(arrival("c"))
        rig.service.kill()
        assert "an older copy" in refusal_of(backup)


@pytest.mark.parametrize("release", ["sqlite-1", "sqlite-2"])
def test_a_start_that_is_refused_has_migrated_nothing(rig, release):
    asyncio.run(rig.open(**TERMS))
    old = other(rig, "old")
    old.data.mkdir(parents=True)
    file = Path(shutil.copy(ROOT / "tests/fixtures" / release / "journal.sqlite", old.data))
    before = file.read_bytes()
    assert "already serves" in refusal_of(old)
    with closing(Journal.read_only(old.data)) as journal:
        name = journal.campaigns()[0]
    differing = other(rig, "old", "--take-over")
    (rig.folder / "campaign.json").write_text(json.dumps(TERMS | {"campaign": name}))
    assert name in refusal_of(differing)
    assert file.read_bytes() == before
