"""`forward` and `payout` beside a running auctioneer."""

import asyncio
import json
import shutil
from itertools import pairwise

import pytest

from benchmarks.paying import forward_soak
from streamauction.client import Gateway
from streamauction.messages.arrival import Arrival
from tests.paying.office import assert_add_up
from tests.paying.receiver import SECRET, Forward, Receiver
from tests.support.commands import invoke
from tests.support.rig import Rig, arrival, rig_on
from tests.support.service import cli


@pytest.fixture
def rig(request, tmp_path):
    with rig_on(getattr(request, "param", "embedded"), request, tmp_path / "rig") as running:
        yield running


def forward(rig, receiver, *arguments, **environment):
    options = ["--to", receiver.url, "--broker", rig.url, *rig.options, *arguments]
    return Forward(rig.folder, *options, **environment)


async def bid(rig, campaign, **tasks_by_user):
    async with Gateway(rig.settings, "gateway") as gateway:
        for user, task in tasks_by_user.items():
            await gateway.submit(Arrival(campaign=campaign, user=user, bid="1.00", tasks=[task]))


def users(receiver):
    return [decision["user"] for decision in receiver.taken]


def status_of(store):
    rows = invoke("forward", "--store", store, "--status").stdout.splitlines()[1:]
    return {row.split()[0]: " ".join(row.split()[1:-1]) for row in rows}


@pytest.mark.parametrize("rig", ["mosquitto-5", "kafka"], indirect=True)
async def test_runs_and_posts_both_equal_the_ledger(rig, tmp_path):
    campaign, payments = await rig.open(), []
    for number, bids in enumerate([{"ann": "a", "bob": "a"}, {"cy": "b"}]):
        await bid(rig, campaign, **bids)
        out = tmp_path / f"{number}.json"
        rig.books("payout", "--store", tmp_path / "runs.db", "--out", out)
        payments += json.loads(out.read_text())
    ledger = json.loads(rig.books("ledger", "--format", "json").stdout)
    assert_add_up(payments, [row for row in ledger if row["accepted"]])
    assert "equal the ledger" in await forward_soak(rig, arrivals=200, kills=3, seed=1)


async def test_a_user_who_returns_is_paid_for_each_delivery_and_for_no_award(rig, tmp_path):
    campaign = await rig.open(refill="1h", deliver_within="1h")
    async with rig.wire() as wire:
        for task in "abc":
            award = await wire.ask(arrival(campaign, tasks=[task], offer=f"trip-{task}"))
            assert award["type"] == "award"
        for task in "ab":
            delivery = {"type": "delivery", "campaign": campaign, "user": "ann", "tasks": [task]}
            await wire.ask(json.dumps(delivery | {"offer": f"trip-{task}"}).encode())
    rig.books("payout", "--store", tmp_path / "runs.db", "--out", tmp_path / "run.json")
    (payment,) = json.loads((tmp_path / "run.json").read_text())
    with Receiver() as receiver, forward(rig, receiver) as running:
        running.until(lambda: len(receiver.taken) == 2)
    assert [decision["offer"] for decision in receiver.books()] == ["trip-a", "trip-b"]
    assert payment["amount"] == "8.00"
    assert payment["decisions"] == [decision["id"] for decision in receiver.books()]


async def test_a_failing_campaign_waits_in_order_and_holds_up_no_other(rig):
    stuck, sound = await rig.open(), await rig.open()
    await bid(rig, stuck, ann="a", bob="a", cy="b")
    busy = (503, {"Retry-After": "1"})
    with Receiver(lambda decision: busy if decision["campaign"] == stuck else 200) as receiver:
        with forward(rig, receiver) as running:
            running.until(lambda: len(receiver.tries) >= 2)
            await bid(rig, sound, dee="a", eve="b")
            expected = {stuck: "status 503 3 0 2", sound: "- 2 2 0"}
            running.until(lambda: status_of(running.store) == expected)
            second = [
                "forward",
                "--store",
                running.store,
                "--to",
                receiver.url,
                "--broker",
                rig.url,
            ]
            refusal = invoke(*second, env={"STREAMAUCTION_SECRET": SECRET}, status=1)
            assert "another `forward`" in refusal.stderr
        times = [time for time, decision in receiver.tries if decision["campaign"] == stuck]
        assert min(later - earlier for earlier, later in pairwise(times)) >= 1
        receiver.answer = lambda _: 200
        with forward(rig, receiver) as running:
            running.until(lambda: len(receiver.taken) == 4)
            running.process.terminate()
            assert running.process.wait(60) == 0
    assert users(receiver) == ["dee", "eve", "ann", "cy"]


async def test_410_ends_it_and_loses_nothing(rig, tmp_path):
    campaign = await rig.open()
    await bid(rig, campaign, ann="a", bob="b")
    (tmp_path / "secret").write_text(f"{SECRET}\r\n", encoding="utf-8-sig")
    options = ["--secret-file", tmp_path / "secret", "--after", campaign, 1]
    with Receiver(lambda _: 410) as receiver:
        with forward(rig, receiver, *options, STREAMAUCTION_SECRET="") as running:
            assert running.process.wait(90) == 1 and "410 Gone" in running.log
        assert len(receiver.tries) == 1
        receiver.answer = lambda _: 200
        with forward(rig, receiver, *options) as running:
            running.until(lambda: users(receiver) == ["bob"])
            running.until(lambda: status_of(running.store) == {campaign: "- 2 1 0"})
        await bid(rig, campaign, cy="c")
        with forward(rig, receiver, "--reread") as running:
            running.until(lambda: "cy" in users(receiver))
    assert users(receiver) == ["bob", "cy"]


@pytest.mark.parametrize("rig", ["kafka"], indirect=True)
async def test_on_kafka_a_backup_moves_to_a_new_prefix_and_skips_hold(rig, tmp_path):
    """The new topic of decisions lacks the one that `forward` had yet to hear."""
    campaign = await rig.open(tasks=dict.fromkeys("abcde", "4.00"))
    await bid(rig, campaign, ann="a", bob="b", cy="c")
    with Receiver() as receiver:
        with forward(rig, receiver, "--after", campaign, 2) as running:
            running.until(lambda: receiver.taken)
            running.until(lambda: status_of(running.store) == {campaign: "- 3 1 0"})
        await bid(rig, campaign, dee="d")
        old = [tmp_path / "backup", "--broker", rig.url, *rig.options, "--store", running.store]
        await asyncio.to_thread(invoke, "backup", *old)
        refusal = await asyncio.to_thread(invoke, "restore", *old, status=1)
        assert "journal is not empty" in refusal.stderr
        rig.service.stop()

        moved = Rig(tmp_path / "moved", rig.url)
        await asyncio.to_thread(invoke, "restore", *old, *moved.options)
        with moved:
            await bid(moved, campaign, eve="e")
            options = ["--to", receiver.url, "--broker", rig.url, *moved.options]
            with Forward(rig.folder, *options) as running:
                running.until(lambda: "eve" in users(receiver))
    assert users(receiver) == ["cy", "dee", "eve"]


async def test_after_a_restore_new_ids_are_posted_and_old_ones_are_not(rig, tmp_path):
    campaign = await rig.open()
    cli("backup", tmp_path / "backup", "--data", rig.service.data)
    await bid(rig, campaign, ann="a", bob="b")
    with Receiver() as receiver:
        with forward(rig, receiver) as running:
            running.until(lambda: receiver.taken)
            running.until(lambda: status_of(running.store) == {campaign: "- 2 2 0"})
        rig.service.stop()
        shutil.rmtree(rig.service.data)
        shutil.copytree(tmp_path / "backup", rig.service.data)
        rig.service.start()
        await bid(rig, campaign, cy="a", ann="c", dee="b")
        with forward(rig, receiver) as running:
            running.until(lambda: "dee" in users(receiver))
    assert users(receiver) == ["ann", "bob", "cy", "dee"]
    assert "its first payment stands" in running.log
