"""A shard on a real node, with checkpoints and caches so small that a few bids make it old."""

import asyncio
import random
from contextlib import asynccontextmanager, closing

import pytest
from msgspec.structs import replace
from structlog.testing import capture_logs

from streamauction import Arrival, Campaign
from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, BidEvent
from streamauction.auction.inputs import Open, Outage, Sent, TakenDelivery
from streamauction.auction.state import CampaignState
from streamauction.brokers.interface import Batch, BrokerError, Shard
from streamauction.brokers.kafka.broker import KafkaBroker
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.journal import (
    bid_index,
    checkpoints,
    record_cache,
)
from streamauction.brokers.kafka.ownership import Share
from streamauction.brokers.kafka.shard import open_shard
from streamauction.brokers.kafka.topics import Topics
from streamauction.brokers.settings import BrokerSettings
from streamauction.journal.codec import encode_snapshot
from streamauction.messages.control import Close
from streamauction.service.shard_state import ShardState
from tests.kafka.site import terms

CAMPAIGNS = [
    terms("air", mechanism="half-marginal", refill="10s", deliver_within="5s"),
    terms("city", observe=20),
    terms("sealed", mechanism="smart"),
    terms("brief"),
]


class Desk:
    """Drives a shard as the service does, and keeps every bid's latest event in a plain table."""

    def __init__(self, site):
        self.settings = BrokerSettings(site.node.url, prefix=site.prefix)
        self.latest, self.now_ms, self.draw = {}, 0, random.Random(1)
        self.states = {}

    @asynccontextmanager
    async def taking_over(self):
        share = Share(Topics(self.settings.prefix), 0, 1)
        async with open_shard(Access(self.settings), share) as shard:
            self.shard, self.state = shard, ShardState(shard)
            for name in shard.journal.campaigns():
                origin, events = shard.journal.recovery(name)
                restored = CampaignState.restore(origin)
                for event in events:
                    restored.replay(event)
                assert whole(restored) == self.states[name]
                await self.state.restore(name, 0)
                self.state.machines[name].handle(Outage(), self.now_ms)
            assert self.state.machines.keys() == self.states.keys()
            await self.commit()
            yield shard

    async def open(self, *campaigns):
        for campaign in campaigns:
            self.state.add(CampaignState.prepare(Campaign(**campaign))).handle(Open(), self.now_ms)
        await self.commit()

    async def bid(self, count, *names):
        for _ in range(count):
            self.now_ms += 50
            machine = self.state.machines[self.draw.choice(names)]
            user, tasks = f"u{self.now_ms}", [f"t{self.draw.randrange(40)}" for _ in range(3)]
            arrival = Arrival(campaign=machine.name, user=user, offer="o", bid="0.50", tasks=tasks)
            machine.handle(Sent(arrival, "north", None), self.now_ms)
            awards = machine.state.live.awards if machine.state.live else {}
            if awards and self.draw.random() < 0.3:
                key, award = self.draw.choice(list(awards.items()))
                machine.handle(TakenDelivery(key, award.bid.tasks[:2], "north"), self.now_ms)
        await self.commit()

    async def close(self, name):
        self.state.machines[name].handle(Close(), self.now_ms)
        await self.commit()

    async def commit(self):
        batch = self.state.batch
        self.state.finish_batch()
        await self.shard.commit(batch)
        self.state.committed()
        self.latest |= {e.bid.key(e.campaign): e for e in batch.events if isinstance(e, BidEvent)}
        self.states = {name: whole(m.state) for name, m in self.state.machines.items()}

    async def assert_recalls_all(self):
        strangers = [BidKey(name, f"new{n}") for name in self.states for n in range(20)]
        assert await self.shard.recall([*self.latest, *strangers]) == self.latest
        for key in self.draw.sample(list(self.latest), 5):
            assert await self.shard.recall([key]) == {key: self.latest[key]}


def whole(state):
    """But for the status page's samples, which do not come from the events."""
    snapshot = state.snapshot()
    live = snapshot and replace(snapshot.live, history=[])
    stored = snapshot and encode_snapshot(replace(snapshot, now_ms=0, live=live))
    return stored, state.number, state.totals.last_seq


@pytest.fixture
def desk(site, monkeypatch):
    monkeypatch.setattr(checkpoints, "TAIL_BYTES", 30_000)
    monkeypatch.setattr(checkpoints, "_TAIL_PER_SNAPSHOT_BYTE", 0)
    monkeypatch.setattr(bid_index, "CLOSED_ENTRIES_MAX", 0)
    site.create("arrivals", 1)
    return Desk(site)


@pytest.fixture(params=[64, 5], ids="{} bits".format)
def hash_bits(request, monkeypatch):
    whole = bid_index.hash_of
    monkeypatch.setattr(bid_index, "hash_of", lambda key: whole(key) % 2**request.param)


async def test_every_bid_is_recalled_after_takeovers_and_the_loss_of_the_state(
    site, desk, hash_bits
):
    names = [campaign["campaign"] for campaign in CAMPAIGNS]
    async with desk.taking_over():
        await desk.open(*CAMPAIGNS)
    for turn in range(6):
        async with desk.taking_over() as shard:
            for _ in range(4):
                await desk.bid(desk.draw.randrange(1, 60), *names)
            if turn in (1, 2):
                await desk.close(names[-1] if turn == 1 else "city")
                await desk.bid(10, *names)
            await desk.assert_recalls_all()
            assert (await shard.opening_of("brief")).settings.campaign == "brief"
        if turn == 3:
            await asyncio.to_thread(site.delete, "state")
    async with desk.taking_over():
        await desk.assert_recalls_all()
    assert any(isinstance(event, Awarded) for event in desk.latest.values())
    assert b" " in await asyncio.to_thread(site.consume, "journal", "-f%k")
    with closing(await KafkaBroker(desk.settings).read_journal(site.folder)) as journal:
        assert journal.recall([*desk.latest]) == desk.latest


async def test_a_takeover_copies_only_the_tail_and_old_repeats_share_their_fetches(
    desk, monkeypatch
):
    monkeypatch.setattr(record_cache, "CACHE_BYTES", 600_000)
    async with desk.taking_over():
        await desk.open(terms("idle"), terms("busy"))
        await desk.bid(30, "idle")
        for _ in range(20):
            await desk.bid(400, "busy")
        await desk.commit()
    async with desk.taking_over() as shard:
        records = shard._stored.records
        assert next(shard.journal.rows("SELECT count(*) FROM events"))[0] < 30
        assert len(shard.journal.latest_decisions("idle", 12)) == 12
        assert records.fetched_bytes < 500_000
        keys = desk.draw.sample(list(desk.latest), len(desk.latest))
        assert await shard.recall(keys) == desk.latest
        assert records.fetches < 60
        assert shard.recall_max == shard.batch_max
        await shard.recall([BidKey("busy", "new")])
        assert shard.recall_max == Shard.recall_max


@pytest.mark.parametrize("which", ["an old decision", "an open award", "twice in a batch"])
async def test_a_second_answer_to_a_bid_is_never_committed(site, desk, which):
    async with desk.taking_over():
        await desk.open(CAMPAIGNS[0])
        for _ in range(3):
            await desk.bid(100, "air")
    async with desk.taking_over() as shard:
        old = next(iter(desk.latest.values()))
        award = next(event for event in desk.latest.values() if isinstance(event, Awarded))
        new = replace(old, bid=replace(old.bid, user="new"))
        again = {"an old decision": [old], "an open award": [award], "twice in a batch": [new] * 2}
        with pytest.raises(BrokerError, match="would answer a bid twice"):
            await shard.commit(Batch(events=[replace(e, number=9999) for e in again[which]]))
    async with desk.taking_over():
        await desk.assert_recalls_all()


async def test_a_journal_restored_beneath_its_old_state_is_noticed(site, desk):
    async with desk.taking_over():
        await desk.open(terms("city"))
        for _ in range(3):
            await desk.bid(100, "city")

    def copy_with_other_offsets():
        framing = ["-K", r"\xfe", "-D", r"\xff"]
        copy = site.consume("journal", *framing)
        site.delete("journal")
        site.create("journal", 1)
        site.kcat("-P", "-t", site.topic("journal"), "-H", "format=2", *framing, given=copy * 2)

    await asyncio.to_thread(copy_with_other_offsets)
    with pytest.raises(BrokerError, match="state is out of date; delete it"):
        async with desk.taking_over():
            pass
    await asyncio.to_thread(site.delete, "state")
    async with desk.taking_over():
        await desk.assert_recalls_all()


async def test_a_flipped_bit_in_a_snapshot_is_told_and_the_events_are_read(site, desk):
    async with desk.taking_over():
        await desk.open(CAMPAIGNS[0], terms("brief"))
        for _ in range(4):
            await desk.bid(100, "air", "brief")
    (segment,) = site.node.folder.glob(f"data/**/{site.topic('journal')}-0/*.log")
    with segment.open("r+b") as file:
        stored = file.read()
        file.seek(at := stored.rindex(b'{"campaign":"air","number":') + 27)
        file.write(bytes([stored[at] ^ 1]))
    for expected in (["air"], []):
        with capture_logs() as lines:
            async with desk.taking_over():
                await desk.assert_recalls_all()
                await desk.bid(10, "air")
        assert [line["campaign"] for line in lines if "damaged" in line["event"]] == expected
