"""The service's loop on a shard in memory, with a clock that the test sets."""

import asyncio
import json

import pytest
from structlog.testing import capture_logs

from streamauction import Campaign
from streamauction.brokers.interface import Inbound, Shard
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream
from streamauction.monitoring.monitor import Monitor
from streamauction.service.clock import Clock
from streamauction.service.loop import Auctioneer

TERMS = {"campaign": "c", "currency": "JPY", "mechanism": "half-marginal", "tasks": {"a": 10}}
BID = {"campaign": "c", "user": "ann", "bid": 1, "tasks": ["a"]}
DELIVERY = {"type": "delivery", "campaign": "c", "user": "ann", "tasks": ["a"]}
HOUR_MS = 3_600_000


class MemoryShard(Shard):
    hearing = True
    backlog = quiet_s = commit_ms = clock_error_ms = 0
    date = None

    def __init__(self, **terms):
        self.journal = Journal.scratch()
        self.now_ms = 0
        self.monitor = Monitor()
        self._campaign = Campaign(**TERMS | terms)
        self._batches, self._sent = asyncio.Queue(), asyncio.Queue()

    async def __aenter__(self):
        self.clock = Clock(
            lambda: self.now_ms + self.clock_error_ms, lambda: self.now_ms, self.date
        )
        auctioneer = Auctioneer([self._campaign], 10**12, self.clock, self.monitor)
        self._task = asyncio.ensure_future(auctioneer.run_shard(self))
        self._task.add_done_callback(lambda _: self._sent.put_nowait(None))
        if await self._sent.get() is None:
            await self._task
        await self.step()
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        await asyncio.wait([self._task])
        self._sent = asyncio.Queue()

    async def receive(self, count_max):
        return await self._batches.get()

    def wake(self):
        pass

    async def commit(self, batch):
        self.unfinished = batch.unfinished
        self.now_ms += self.commit_ms
        self.journal.append(batch.events)
        self.journal.keep_snapshots(batch.snapshots)
        self._sent.put_nowait([(m.address, json.loads(m.body)) for m in batch.owed + batch.answers])

    async def step(self, *messages, sender="north", stream=Stream.ARRIVALS, **envelope):
        self._batches.put_nowait(
            [Inbound(stream, sender, json.dumps(m).encode(), **envelope) for m in messages]
        )
        return await asyncio.wait_for(self._sent.get(), 60)

    async def reasons(self, *messages, after_ms=0):
        """Time passes in steps, as it does for a service that has not been stopped."""
        replies = []
        for _ in range(after_ms // 5000):
            self.now_ms += 5000
            replies += await self.step()
        replies += await self.step(*messages)
        return [reply.get("reason", reply["type"]) for _, reply in replies]

    async def command(self, **fields):
        return await self.step({"campaign": "c"} | fields, stream=Stream.CONTROL)

    async def status(self):
        return (await self.command(action="show"))[-1][1]["campaigns"][0]


async def test_who_has_bid_is_kept_in_the_journal_and_not_in_memory():
    async with MemoryShard() as shard:
        first = await shard.step(BID, BID)
        assert first == [first[0]] * 2
        assert await shard.step(BID) == first[:1]
        assert not shard.monitor.shards[0]._uncommitted


async def test_no_award_lapses_while_the_shard_is_deaf_nor_for_a_minute_after():
    async with MemoryShard(deliver_within="2m") as shard:
        assert await shard.reasons(BID) == ["award"]
        shard.hearing = False
        assert await shard.reasons(after_ms=HOUR_MS) == []
        shard.hearing = True
        assert await shard.reasons(after_ms=60_000) == []
        assert await shard.reasons(after_ms=5000) == ["not_delivered"]


async def test_a_loss_of_the_connection_between_two_steps_is_not_missed():
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        await shard.reasons(after_ms=115_000)
        shard.interruptions += 1
        assert await shard.reasons(DELIVERY, after_ms=30_000) == ["delivered"]


async def test_a_delivery_behind_a_long_backlog_after_a_restart_is_paid():
    shard = MemoryShard(deliver_within="2m")
    async with shard:
        await shard.reasons(BID)
    shard.now_ms, shard.backlog = HOUR_MS, 1
    async with shard:
        assert await shard.reasons(DELIVERY, after_ms=600_000) == ["delivered"]


async def test_a_delivery_that_waited_while_the_process_was_stopped_is_paid():
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        shard.now_ms = HOUR_MS
        assert await shard.reasons(DELIVERY) == ["delivered"]


async def test_an_award_lapses_only_once_the_broker_has_been_heard_after_its_deadline():
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        shard.quiet_s = 0.5
        assert await shard.reasons(after_ms=120_000) == []
        shard.now_ms += 500
        assert await shard.reasons() == ["not_delivered"]


async def test_a_delivery_that_waited_for_a_slow_commit_is_paid():
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        await shard.reasons(after_ms=115_000)
        shard.commit_ms = 10_000
        await shard.step()
        assert await shard.reasons(DELIVERY) == ["delivered"]


@pytest.mark.parametrize("stall", ["commit", "process"])
@pytest.mark.parametrize(("quiet_s", "reason"), [(9, "delivered"), (0, "not_delivered")])
async def test_a_stall_lasts_until_the_broker_is_heard_again(stall, quiet_s, reason):
    """It ends just before the deadline, and the delivery comes with the first fetch after."""
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        await shard.reasons(after_ms=110_000)
        if stall == "commit":
            shard.commit_ms = 9900
            await shard.step()
        shard.now_ms, shard.commit_ms, shard.quiet_s = 119_900, 0, quiet_s
        await shard.step()
        shard.now_ms, shard.quiet_s = 120_100, 0
        assert set(await shard.reasons() + await shard.reasons(DELIVERY)) == {reason}


@pytest.mark.parametrize("unread", [{"backlog": 1}, {"quiet_s": 60}])
@pytest.mark.parametrize("wait_ms", [0, 600_000])
async def test_no_message_makes_an_award_lapse_while_input_may_be_unread(unread, wait_ms):
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        await shard.reasons(after_ms=115_000)
        vars(shard).update(unread, now_ms=120_100)
        assert await shard.reasons(BID | {"user": "bob"}) == ["not_selected"]
        assert len(await shard.command(action="resume")) == 1
        assert await shard.reasons(DELIVERY, after_ms=wait_ms) == ["delivered"]


@pytest.mark.parametrize(
    ("beside", "answers"),
    [([], ["not_delivered", "award"]), ([DELIVERY], ["not_selected", "delivered"])],
)
async def test_an_award_lapses_before_a_batch_unless_that_has_a_delivery(beside, answers):
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        await shard.reasons(after_ms=115_000)
        shard.now_ms = 120_900
        assert await shard.reasons(BID | {"user": "bob"}, *beside) == answers


async def test_a_delivery_behind_the_backlog_of_an_overload_is_paid():
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.reasons(BID)
        shard.backlog = 1
        assert await shard.reasons(DELIVERY, after_ms=600_000) == ["delivered"]


async def test_a_delivery_for_a_sealed_bid_is_refused_and_does_not_wait_for_the_close():
    async with MemoryShard(mechanism="m-sensing") as shard:
        assert await shard.reasons(BID, DELIVERY) == ["receipt", "error"]


async def test_the_confirmer_and_the_gateway_each_get_the_decision_once():
    async with MemoryShard(deliver_within="2m", confirmed_by="check") as shard:
        await shard.step(BID)
        ((_, error),) = await shard.step(DELIVERY)
        assert (error["code"], error["about"]) == ("not_allowed", "delivery")
        replies = await shard.step(DELIVERY, sender="check")
        assert [(to, r["reason"]) for to, r in replies] == [
            (to, "delivered") for to in ("north", "check")
        ]


@pytest.mark.parametrize(("terms", "offer"), [({}, None), ({"refill": "1h"}, "trip")])
async def test_an_error_repeats_the_offer_only_where_offers_count(terms, offer):
    async with MemoryShard(limits={}, **terms) as shard:
        wrong = [{"bid": -1}, {"currency": "EUR"}, {"tasks": ["b"]}, DELIVERY | {"tasks": 7}]
        replies = await shard.step(*(BID | {"offer": "trip"} | change for change in wrong))
        codes = ["malformed", "malformed", "no_tasks", "malformed"]
        assert [(r["code"], r.get("offer")) for _, r in replies] == [(c, offer) for c in codes]
        assert await shard.reasons(BID | {"currency": "jpy"}) == ["selected"]


async def test_a_live_campaign_is_changed_and_opening_it_again_does_nothing():
    async with MemoryShard(deliver_within="2m") as shard:
        await shard.step(BID)
        await shard.command(action="amend", changes={"budget": "3"})
        announcement, result = (reply for _, reply in await shard.command(action="pause"))
        assert (announcement["paused"], result["campaigns"][0]["reserved"]) == (True, "5")
        assert (await shard.step(BID | {"user": "bob"}))[0][1]["code"] == "paused"
        terms = (await shard.command(action="terms"))[0][1]["terms"]
        for again, code in (
            (terms, None),
            (terms | {"budget": None}, None),
            (TERMS, "terms_differ"),
        ):
            ((_, result),) = await shard.command(action="open", terms=again)
            assert (result["error"] or {}).get("code") == code
        assert (await shard.command(action="close"))[0][1]["open"] is False
        voided = [reply["type"] for _, reply in await shard.command(action="void", user="ann")]
        assert voided == ["decision", "summary", "announcement", "result"]
        assert (await shard.command(action="void", user="ann"))[0][1]["error"] is None
        assert (await shard.command(action="terms"))[0][1]["terms"]["budget"] == "3"


@pytest.mark.parametrize(
    "damage",
    [
        "record = CAST(replace(record, '\"spend\":5', '\"spend\":1') AS BLOB)",
        "checksum = checksum + 1",
        "campaign = 'b'",
    ],
)
async def test_a_damaged_snapshot_is_told_once_and_the_events_are_read(damage):
    async with (shard := MemoryShard()):
        await shard.step(*(BID | {"user": user} for user in range(300)))
    assert shard.journal.database.execute(f"UPDATE snapshots SET {damage}").rowcount == 1
    for warnings in (1, 0):
        with capture_logs() as lines:
            async with shard:
                status = await shard.status()
        assert (status["spend"], status["last_seq"]) == ("5", 300)
        assert sum("damaged" in line["event"] for line in lines) == warnings
