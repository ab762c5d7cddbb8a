"""One partition's campaigns. Their journal is a topic, and the one in memory is only a copy."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, aclosing, asynccontextmanager

import structlog

from streamauction.auction.bids import BidKey
from streamauction.auction.events import BidEvent, Closed, Event, Opened
from streamauction.brokers.interface import Batch, BrokerAwayError, BrokerError, Inbound, Shard
from streamauction.brokers.kafka.catalogue import Catalogue
from streamauction.brokers.kafka.cluster import Cluster
from streamauction.brokers.kafka.connections import Access
from streamauction.brokers.kafka.history import (
    RESTORE_HINT,
    check_whole,
    explained_damage,
    load_span,
)
from streamauction.brokers.kafka.inbox import Inbox
from streamauction.brokers.kafka.mover import Mover
from streamauction.brokers.kafka.ownership import Claim, take_over
from streamauction.brokers.kafka.provisioning import ensure_topics
from streamauction.brokers.kafka.records import Record
from streamauction.brokers.kafka.routing import Router
from streamauction.brokers.kafka.stored import journal_drafts
from streamauction.brokers.kafka.writer import Writer
from streamauction.journal.codec import encode_event
from streamauction.journal.store import Journal

_FINISH_COMMIT_S = 2.0
_COPY_SLICE = 64

log = structlog.get_logger()


@asynccontextmanager
async def open_shard(access: Access, claim: Claim) -> AsyncIterator["KafkaShard"]:
    started = asyncio.get_running_loop().time()
    async with AsyncExitStack() as stack:
        cluster = await stack.enter_async_context(Cluster(access))
        topics = claim.topics
        counts = await ensure_topics(cluster, topics)
        if counts[topics.arrivals] != claim.partitions:
            raise BrokerAwayError(f"the partition count of {topics.arrivals} is changing")
        writer = await stack.enter_async_context(aclosing(claim.writer(cluster, claim.partition)))
        catalogue = await take_over(claim, cluster, writer, counts[topics.state])
        shard = KafkaShard(claim, access, writer, catalogue, Router(claim, counts))
        stack.push_async_callback(shard.close)
        read_bytes = await shard.restore(cluster, counts[topics.control])
        log.info(
            "partition restored",
            partition=claim.partition,
            journal_bytes=read_bytes,
            seconds=round(asyncio.get_running_loop().time() - started, 3),
        )
        yield shard


class KafkaShard(Shard):
    batch_max = 8000
    _inbox: Inbox

    def __init__(
        self, claim: Claim, access: Access, writer: Writer, catalogue: Catalogue, router: Router
    ) -> None:
        self.journal = Journal.scratch()
        self.partition, self.partitions = claim.partition, claim.partitions
        self.listening = False
        """Whether the service has made its first commit, and asked for input."""
        self._claim = claim
        self._access = access
        self._writer = writer
        self._catalogue = catalogue
        self._router = router
        self._mover = Mover()
        self._journal_end = 0
        self._untested = True
        self._without_history: set[str] = set()
        self._cleanup = AsyncExitStack()
        self._cleanup.callback(self.journal.close)
        self._committing: asyncio.Task[None] | None = None

    async def restore(self, cluster: Cluster, control_count: int) -> int:
        """Returns how many bytes of the journal had to be read."""
        topics, places = self._claim.topics, self._catalogue.places
        end = await cluster.end_of(topics.journal_log(self.partition), committed=False)
        starts, read_bytes = self._catalogue.open_starts(), 0

        def is_live(campaign: str, record: Record) -> bool:
            nonlocal read_bytes
            if campaign not in places:
                raise BrokerError(
                    f"{topics.state} is out of date; delete it, and it is built again"
                )
            live, size = record.offset >= starts.get(campaign, end), len(record.value or b"")
            self._mover.count(campaign, size, live=live)
            read_bytes += size
            return live

        span = self.partition, min(starts.values(), default=end), end
        await load_span(cluster, topics, span, is_live, self.journal)
        check_whole(self.journal, starts, topics)
        self._restore_closed()
        self._journal_end = end
        self._inbox = await Inbox.open(self._claim, cluster, control_count, end)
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
        return self._claim.owns(campaign)

    @property
    def hearing(self) -> bool:
        return self._inbox.hearing

    async def recall(self, keys: Sequence[BidKey]) -> dict[BidKey, BidEvent]:
        for campaign in self._without_history.intersection([key.campaign for key in keys]):
            await self._load_history(campaign)
        return self.journal.recall(keys)

    async def opening_of(self, campaign: str) -> Opened | None:
        if campaign in self._without_history:
            await self._load_history(campaign)
        return self.journal.milestone(campaign, Opened)

    async def _load_history(self, campaign: str) -> None:
        topics = self._claim.topics
        # A connection of its own, as the inbox's may be waiting for input.
        async with Cluster(self._access) as cluster:
            for span in self._catalogue.places[campaign].spans:
                await load_span(cluster, topics, span, lambda key, _: key == campaign, self.journal)
        check_whole(self.journal, [campaign], topics)
        self._without_history.discard(campaign)

    async def receive(self, count_max: int) -> Sequence[Inbound]:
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
        if has_output or self._inbox.moved or self._mover.has_work or self._untested:
            self._untested = False
            self._committing = asyncio.create_task(self._commit(batch))
            await asyncio.shield(self._committing)
        else:
            await asyncio.sleep(0)
        if self._mover.has_work:
            self.wake()

    async def _commit(self, batch: Batch) -> None:
        """Entries, messages, input offsets and state all take effect, or none of them does."""
        topics, writer = self._claim.topics, self._writer
        journal_log = topics.journal, self.partition
        encoded = [encode_event(entry) for entry in batch.events]
        drafts = self._router.drafts_of(batch)
        piece_bytes = self._claim.limits.batch_bytes(topics.journal)
        for campaign, entries in self._journal_additions(batch, encoded).items():
            drafts[journal_log] += journal_drafts(campaign, entries, piece_bytes)
        async with writer.transaction():
            offsets = self._inbox.offsets(self._journal_end)
            writing = asyncio.ensure_future(writer.write(drafts, offsets, topics.group))
            try:
                await self._copy(batch.events, encoded)
                extents = await writing
            finally:
                writing.cancel()
            if extent := extents.get(journal_log):
                self._journal_end = extent.stop
                self._catalogue.move(self._mover.written(extent.start))
                self._catalogue.note(batch.events, extent)
                await writer.write(self._catalogue.take_changes())

    async def _copy(self, entries: list[Event], encoded: list[bytes]) -> None:
        """Before the commit, so that the copy's refusal of a second decision can prevent it.

        It goes in slices, between which the transaction's requests come and go.
        """
        for start in range(0, len(entries), _COPY_SLICE):
            await asyncio.sleep(0)
            self.journal.append(
                entries[start : start + _COPY_SLICE], encoded[start : start + _COPY_SLICE]
            )
        self.journal.commit()

    def _journal_additions(self, batch: Batch, encoded: list[bytes]) -> dict[str, list[bytes]]:
        places, mover = self._catalogue.places, self._mover
        additions = defaultdict(list, mover.step(self.journal))
        fresh = defaultdict(list)
        for entry, record in zip(batch.events, encoded, strict=True):
            fresh[entry.campaign].append(record)
        for campaign, records in fresh.items():
            is_open = campaign not in places or places[campaign].start is not None
            mover.count(campaign, sum(map(len, records)), live=is_open)
            additions[campaign] += records
        for entry in batch.events:
            if isinstance(entry, Closed):
                mover.forget(entry.campaign)
        return additions

    def _restore_closed(self) -> None:
        topics = self._claim.topics
        for campaign, place in self._catalogue.places.items():
            if place.start is None and self.owns(campaign):
                if not (place.closed and place.last):
                    raise BrokerError(
                        f"{topics.journal} lacks the close of {campaign!r}; {RESTORE_HINT}"
                    )
                with explained_damage(topics):
                    self.journal.merge([place.closed.encode(), place.last.encode()])
                self._without_history.add(campaign)
        self.journal.commit()
