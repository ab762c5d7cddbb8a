"""One partition of the journal topic, as its owner restores from it and adds to it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import aclosing
from typing import NamedTuple

import structlog

from streamauction.auction.events import Closed, Event, StoredTerms
from streamauction.auction.state import Snapshot
from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.records import Record
from streamauction.brokers.kafka.client.writer import Draft, Writer
from streamauction.brokers.kafka.journal.bid_index import IndexBuilder, Indexes, KnownBids
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.journal.checkpoints import DECISIONS_KEPT, Checkpoints
from streamauction.brokers.kafka.journal.history import (
    RESTORE_HINT,
    DamagedCheckpointError,
    check_whole,
    events_in_span,
    expired,
    explained_damage,
    incomplete,
    out_of_date,
)
from streamauction.brokers.kafka.journal.record_cache import RecordCache
from streamauction.brokers.kafka.journal.stored import Location, pack_events
from streamauction.brokers.kafka.ownership import Share
from streamauction.journal.codec import decode_event, encode_event
from streamauction.journal.store import Journal

log = structlog.get_logger()


class Packed(NamedTuple):
    drafts: list[Draft]
    events: dict[str, list[Event]]
    places: dict[str, list[int]]
    """For each of a campaign's events, the number of the draft in which it begins."""


class TopicJournal:
    """After any failure it is ahead of what is durable, and must be dropped."""

    def __init__(
        self, share: Share, cluster: Cluster, writer: Writer, catalogue: Catalogue
    ) -> None:
        self.end = 0
        self.records = RecordCache(cluster, share.topics)
        self._indexes = Indexes(catalogue, self.records)
        self.bids = KnownBids(self.records, self._indexes.of)
        self.checkpoints = Checkpoints(share, catalogue, self._indexes)
        self._share = share
        self._topics = share.topics
        self._cluster = cluster
        self._writer = writer
        self._catalogue = catalogue

    async def restore(self, copy: Journal) -> int:
        """Fills `copy` with what recovery needs. Returns how many bytes had to be read."""
        places, partition = self._catalogue.places, self._share.partition
        journal_log, starts = self._topics.journal_log(partition), self._catalogue.open_starts()
        self.end = await self._cluster.end_of(journal_log, committed=False)
        oldest = min((places[name].start or 0 for name in starts), default=self.end)
        if oldest < await self._cluster.start_of(journal_log):
            raise expired(self._topics, Location(partition, oldest))
        if self._catalogue.tail > self.end:
            raise incomplete(self._topics, next(iter(starts or places)))
        builders = {}
        # In the journal's order, so that one fetch brings many.
        for name in sorted(starts, key=lambda name: (places[name].snapshot or (), name)):
            try:
                builders[name] = await self._read_checkpoint(copy, name)
            except DamagedCheckpointError:
                log.warning("a snapshot is damaged; starting from the events", campaign=name)
                self._catalogue.note_stored(name, None, [], 0, None)
                builders[name] = await self._read_checkpoint(copy, name)
        tail_bytes = await self._read_tail(copy, self._catalogue.open_starts(), builders)
        for name, builder in builders.items():
            self._indexes.loaded[name] = builder.index
            self._resume(copy, name)
        self._restore_closed(copy)
        copy.commit()
        return self.records.fetched_bytes + tail_bytes

    async def opening_of(self, campaign: str) -> StoredTerms | None:
        if position := (await self._indexes.of(campaign)).opening:
            for event in await self.records.events_at(position):
                if isinstance(event, StoredTerms):
                    return event
            raise out_of_date(self._topics)
        return None

    def pack(self, events: Sequence[Event]) -> Packed:
        packed = Packed([], defaultdict(list), {})
        for event in events:
            packed.events[event.campaign].append(event)
        bytes_max = self._share.limits.batch_bytes(self._topics.journal)
        for campaign, own in packed.events.items():
            encoded = [*map(encode_event, own)]
            packed.places[campaign] = pack_events(campaign, encoded, packed.drafts, bytes_max)
            self.checkpoints.count(campaign, sum(map(len, encoded)))
        return packed

    async def note_written(self, packed: Packed, extent: range) -> None:
        """Before the commit, so that the refusal of a second decision can prevent it."""
        partition = self._share.partition
        self.end = extent.stop
        for campaign, events in packed.events.items():
            offsets = [extent.start + place for place in packed.places[campaign]]
            await self.bids.add(campaign, events, partition, offsets)
            self._catalogue.note(events, extent)
            self.checkpoints.note_latest(campaign, events)
            if self._catalogue.places[campaign].closed:
                self._indexes.note_closed([campaign])
        self.records.note_written(Location(partition, extent.start), packed.drafts)

    async def finish(self, snapshots: Mapping[str, bytes | None] | None) -> None:
        """The last writes of a transaction: a checkpoint if there are snapshots, and the state."""
        if snapshots is not None:
            self.end = await self.checkpoints.write(self._writer, snapshots, self.end)
        if changes := self._catalogue.take_changes():
            await self._writer.write(changes)
        self._indexes.trim()
        self.bids.absent.clear()

    async def _read_checkpoint(self, copy: Journal, campaign: str) -> IndexBuilder:
        place = self._catalogue.places[campaign]
        builder = await self._indexes.read_stored(place)
        if place.snapshot:
            snapshot, *decisions = (await self.records.read(place.snapshot)).split(b"\n")
            copy.keep_snapshots({campaign: snapshot})
            self._merge(copy, decisions)
        return builder

    async def _read_tail(
        self, copy: Journal, starts: Mapping[str, int], builders: Mapping[str, IndexBuilder]
    ) -> int:
        partition, read_bytes = self._share.partition, 0

        def is_live(campaign: str, record: Record) -> bool:
            nonlocal read_bytes
            if campaign not in self._catalogue.places:
                raise out_of_date(self._topics)
            read_bytes += len(record.value or b"")
            self.checkpoints.count(campaign, len(record.value or b""))
            return record.offset >= starts.get(campaign, self.end)

        span = partition, min(starts.values(), default=self.end), self.end
        async with aclosing(events_in_span(self._cluster, self._topics, span, is_live)) as slices:
            async for some in slices:
                copy.merge([found.event for found in some], [found.encoded for found in some])
                for found in some:
                    builders[found.event.campaign].add(found, partition)
        return read_bytes

    def _resume(self, copy: Journal, campaign: str) -> None:
        has_snapshot = self._catalogue.places[campaign].snapshot is not None
        if not has_snapshot:
            check_whole(copy, campaign, self._topics)
        origin, events = copy.recovery(campaign)
        last_seq = 0
        if isinstance(origin, Closed):
            raise out_of_date(self._topics)
        if isinstance(origin, Snapshot):
            check_whole(copy, campaign, self._topics, origin.number)
            self.bids.restore([*origin.live.held, *origin.live.awards])
            last_seq = origin.totals.last_seq
        self.bids.restore(events)
        latest = copy.latest_decisions(campaign, DECISIONS_KEPT)
        self.checkpoints.note_latest(campaign, latest)
        if self._indexes.loaded[campaign].count != (latest[-1].seq if latest else last_seq):
            raise incomplete(self._topics, campaign)

    def _restore_closed(self, copy: Journal) -> None:
        for campaign, place in self._catalogue.places.items():
            if place.start is None and self._share.owns(campaign):
                if not (place.closed and place.last):
                    raise BrokerError(
                        f"{self._topics.journal} lacks the close of {campaign!r}; {RESTORE_HINT}"
                    )
                self._merge(copy, [place.closed.encode(), place.last.encode()])

    def _merge(self, copy: Journal, encoded: list[bytes]) -> None:
        with explained_damage(self._topics):
            copy.merge([*map(decode_event, encoded)], encoded)
