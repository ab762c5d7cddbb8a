"""One partition of the state topic: which campaigns there are, and where their entries lie."""

from collections.abc import Iterable, Sequence
from contextlib import aclosing

import structlog

from streamauction.auction.events import Closed, Event, Opened
from streamauction.brokers.kafka.cluster import Cluster
from streamauction.brokers.kafka.history import entries_in_span, explained_damage
from streamauction.brokers.kafka.reader import read_span
from streamauction.brokers.kafka.records import Record
from streamauction.brokers.kafka.stored import HEADER_KEY, Header, Place, joined, key_of_ours
from streamauction.brokers.kafka.topics import Topics
from streamauction.brokers.kafka.writer import Drafts
from streamauction.journal.codec import decode_event, encode_event

log = structlog.get_logger()


class Catalogue:
    def __init__(self, topics: Topics, partition: int) -> None:
        self.partition = partition
        self.places: dict[str, Place] = {}
        self.partitions: int | None = None
        """The number of shards that it was written under. None if it is new or incomplete."""
        self.settled = False
        self._topics = topics
        self._changed: set[str] = set()

    @classmethod
    async def read(
        cls, cluster: Cluster, topics: Topics, partition: int, *, fenced: bool
    ) -> "Catalogue":
        """Once the last writer is `fenced`, no transaction is open and the very end is wanted."""
        catalogue, state = cls(topics, partition), topics.state_log(partition)
        start = await cluster.start_of(state)
        end = await cluster.end_of(state, committed=not fenced)
        latest: dict[str, bytes | None] = {}
        async with aclosing(read_span(cluster, state, start, end)) as fetches:
            async for records in fetches:
                latest.update((key_of_ours(r, state.topic), r.value) for r in records)
        stored_header = latest.pop(HEADER_KEY, None)
        catalogue.places = {name: Place.read(v, state.topic) for name, v in latest.items() if v}
        header = Header.read(stored_header, state.topic) if stored_header else None
        if header and header.campaigns == len(catalogue.places):
            catalogue.partitions, catalogue.settled = header.partitions, header.settled
        return catalogue

    async def rebuild(self, cluster: Cluster) -> None:
        """From the whole journal partition: after a restore from a backup, or a loss."""
        topics, partition = self._topics, self.partition
        end = await cluster.end_of(topics.journal_log(partition), committed=False)
        if end:
            log.warning("rebuilding the state topic from the journal", partition=partition)
        starts: dict[str, int] = {}
        found = Catalogue(topics, partition)

        def note_start(campaign: str, record: Record) -> bool:
            starts.setdefault(campaign, record.offset)
            return True

        async with aclosing(
            entries_in_span(cluster, topics, (partition, 0, end), note_start)
        ) as slices:
            async for entries in slices:
                for offset, encoded in entries:
                    with explained_damage(topics):
                        entry = decode_event(encoded)
                    first = starts[entry.campaign] if isinstance(entry, Opened) else offset
                    found.note([entry], range(first, offset + 1))
        self.places |= found.places
        self._changed.update(found.places)

    def open_starts(self) -> dict[str, int]:
        return {name: p.start for name, p in self.places.items() if p.start is not None}

    def note(self, entries: Sequence[Event], extent: range) -> None:
        """Follow entries that were written within these offsets of the journal."""
        places = self.places
        after_close: dict[str, Event] = {}
        for entry in entries:
            name = entry.campaign
            place = places.get(name)
            if place is None:
                place = places[name] = Place(start=extent.start if entry.number == 1 else None)
                self._changed.add(name)
            if isinstance(entry, Closed):
                start = extent.start if place.start is None else place.start
                place.start, place.closed = None, encode_event(entry).decode()
                place.spans = [(self.partition, start, extent.stop)]
            if place.start is None:
                after_close[name] = entry
        for name, entry in after_close.items():
            last = Place(
                spans=[(self.partition, extent.start, extent.stop)],
                last=encode_event(entry).decode(),
                last_number=entry.number,
            )
            self.adopt(name, last)

    def adopt(self, campaign: str, other: Place) -> None:
        """Add what is known elsewhere of a closed campaign."""
        own = self.places.get(campaign, Place())
        later = max(own, other, key=lambda place: place.last_number)
        merged = later.model_copy(
            update={"spans": joined(own.spans + other.spans), "closed": own.closed or other.closed}
        )
        if merged != own:
            self.places[campaign] = merged
            self._changed.add(campaign)

    def move(self, starts: Iterable[tuple[str, int]]) -> None:
        for campaign, start in starts:
            if self.places[campaign].start is not None:
                self.places[campaign].start = start
                self._changed.add(campaign)

    def mark(self, partitions: int, *, settled: bool) -> None:
        self.partitions, self.settled = partitions, settled
        self._changed.add(HEADER_KEY)

    def take_changes(self) -> Drafts:
        changed, self._changed = self._changed, set()
        if not changed or self.partitions is None:
            return {}
        header = Header(
            partitions=self.partitions, campaigns=len(self.places), settled=self.settled
        )
        drafts = [self.places[name].draft(name) for name in sorted(changed - {HEADER_KEY})]
        return {(self._topics.state, self.partition): [*drafts, header.draft(HEADER_KEY)]}
