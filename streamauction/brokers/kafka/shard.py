"""One partition's campaigns, whose journal is a topic."""

import asyncio
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager

import structlog

from streamauction.auction.bids import BidKey
from streamauction.auction.events import BidEvent, StoredTerms
from streamauction.brokers.interface import Batch, BrokerAwayError, Inbound, Shard
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.client.writer import Writer
from streamauction.brokers.kafka.envelope import Router
from streamauction.brokers.kafka.inbox import Inbox
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.journal.topic_journal import TopicJournal
from streamauction.brokers.kafka.ownership import Share, take_over
from streamauction.brokers.kafka.provisioning import ensure_topics
from streamauction.journal.store import Journal

_FINISH_COMMIT_S = 2.0
_FETCHES_OF_A_FLOOD = 4

log = structlog.get_logger()


@asynccontextmanager
async def open_shard(access: Access, share: Share) -> AsyncIterator["KafkaShard"]:
    started = asyncio.get_running_loop().time()
    async with AsyncExitStack() as stack:
        cluster = await stack.enter_async_context(Cluster(access))
        topics = share.topics
        counts = await ensure_topics(cluster, topics)
        if counts[topics.arrivals] != share.partitions:
            raise BrokerAwayError(f"the partition count of {topics.arrivals} is changing")
        writer = await stack.enter_async_context(aclosing(share.writer(cluster, share.partition)))
        catalogue = await take_over(share, cluster, writer, counts[topics.state])
        shard = KafkaShard(
            share, cluster, writer, catalogue, Router(topics, share.partition, counts)
        )
        stack.push_async_callback(shard.close)
        read_bytes = await shard.restore(counts[topics.control])
        log.info(
            "partition restored",
            partition=share.partition,
            journal_bytes=read_bytes,
            seconds=round(asyncio.get_running_loop().time() - started, 3),
        )
        yield shard


class KafkaShard(Shard):
    batch_max = 8000
    _inbox: Inbox

    def __init__(
        self, share: Share, cluster: Cluster, writer: Writer, catalogue: Catalogue, router: Router
    ) -> None:
        self.journal = Journal.scratch()
        """Snapshots and their tails. It is closed once the service has restored from it."""
        self.partition, self.partitions = share.partition, share.partitions
        self.listening = False
        """Whether the service has made its first commit, and asked for input."""
        self._share = share
        self._cluster = cluster
        self._writer = writer
        self._router = router
        self._stored = TopicJournal(share, cluster, writer, catalogue)
        self._untested = True
        self._cleanup = AsyncExitStack()
        self._cleanup.callback(self.journal.close)
        self._committing: asyncio.Task[None] | None = None

    async def restore(self, control_count: int) -> int:
        """Returns how many bytes of the journal had to be read."""
        read_bytes = await self._stored.restore(self.journal)
        self._inbox = await Inbox.open(self._share, self._cluster, control_count, self._stored.end)
        self._cleanup.callback(self._inbox.close)
        return read_bytes

    async def close(self) -> None:
        """A commit under way gets a moment to end, which spares the next owner its work."""
        async with self._cleanup:
            if committing := self._committing:
                await asyncio.wait([committing], timeout=_FINISH_COMMIT_S)
                committing.cancel()
                await asyncio.gather(committing, return_exceptions=True)

    def owns(self, campaign: str) -> bool:
        return self._share.owns(campaign)

    @property
    def hearing(self) -> bool:
        return self._inbox.hearing

    @property
    def quiet_s(self) -> float:
        return self._inbox.quiet_s

    async def recall(self, keys: Sequence[BidKey]) -> dict[BidKey, BidEvent]:
        fetches = self._stored.records.fetches
        found = await self._stored.bids.recall(keys)
        is_flood = self._stored.records.fetches - fetches >= _FETCHES_OF_A_FLOOD
        self.recall_max = self.batch_max if is_flood else Shard.recall_max
        return found

    async def opening_of(self, campaign: str) -> StoredTerms | None:
        return await self._stored.opening_of(campaign)

    def has_late_delivery(self, key: BidKey) -> bool:
        return False  # Only decisions are indexed.

    def snapshots_due(self, changed: Collection[str]) -> Collection[str]:
        checkpoints = self._stored.checkpoints
        return checkpoints.changed.union(changed) if checkpoints.is_due else ()

    async def receive(self, count_max: int) -> Sequence[Inbound]:
        if not self.listening:
            self.journal.close()
            self.listening = True
        messages = await self._inbox.receive(count_max)
        self.interruptions = self._inbox.interruptions
        return messages

    def wake(self) -> None:
        self._inbox.wake()

    @property
    def backlog(self) -> int:
        return self._inbox.backlog

    @property
    def answering(self) -> bool:
        return self.listening and self._inbox.hearing and not self._writer.stalled

    def test_fence(self) -> None:
        """Commit soon even with nothing to write, which fails if another has taken over."""
        self._untested = True
        self.wake()

    async def commit(self, batch: Batch) -> None:
        self._inbox.finish(batch.unfinished)
        has_output = batch.events or batch.owed or batch.answers
        checkpoints = self._stored.checkpoints
        if has_output or self._inbox.moved or checkpoints.is_due or self._untested:
            self._untested = False
            self._committing = asyncio.create_task(self._commit(batch, checkpoints.is_due))
            await asyncio.shield(self._committing)
        else:
            await asyncio.sleep(0)
        if checkpoints.is_due:
            self.wake()

    async def _commit(self, batch: Batch, with_checkpoint: bool) -> None:
        """Events, messages, input offsets and state all take effect, or none of them does."""
        topics, writer, stored = self._share.topics, self._writer, self._stored
        journal_log = topics.journal, self.partition
        drafts = self._router.drafts_of(batch)
        packed = stored.pack(batch.events)
        drafts[journal_log] = packed.drafts
        async with writer.transaction():
            extents = await writer.write(drafts, self._inbox.offsets(stored.end), topics.group)
            if extent := extents.get(journal_log):
                await stored.note_written(packed, extent)
            await stored.finish(batch.snapshots if with_checkpoint else None)
