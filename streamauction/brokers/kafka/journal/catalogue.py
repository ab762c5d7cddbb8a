"""One partition of the state topic: which campaigns there are, and where their events lie."""

from collections.abc import Sequence
from contextlib import aclosing

import structlog

from streamauction.auction.events import Closed, Event
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.reader import read_span
from streamauction.brokers.kafka.client.writer import Drafts
from streamauction.brokers.kafka.journal.history import events_in_span
from streamauction.brokers.kafka.journal.stored import (
    BLANK_KEY,
    Blob,
    Header,
    Location,
    Place,
    StoredRun,
    joined,
    key_of_ours,
)
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal.codec import encode_event

log = structlog.get_logger()


class Catalogue:
    def __init__(self, topics: Topics, partition: int) -> None:
        self.partition = partition
        self.places: dict[str, Place] = {}
        self.partitions: int | None = None
        """The number of shards that it was written under. None if it is new or incomplete."""
        self.settled = False
        self.tail = 0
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
        stored_header = latest.pop(BLANK_KEY, None)
        catalogue.places = {name: Place.read(v, state.topic) for name, v in latest.items() if v}
        header = Header.read(stored_header, state.topic) if stored_header else None
        if header and header.campaigns == len(catalogue.places):
            catalogue.partitions, catalogue.settled = header.partitions, header.settled
            catalogue.tail = header.tail
        return catalogue

    async def rebuild(self, cluster: Cluster) -> None:
        """From the whole journal partition: after a restore from a backup, or a loss."""
        topics, partition = self._topics, self.partition
        end = await cluster.end_of(topics.journal_log(partition), committed=False)
        if end:
            log.warning("rebuilding the state topic from the journal", partition=partition)
        found = Catalogue(topics, partition)
        reading = events_in_span(cluster, topics, (partition, 0, end), lambda *_: True)
        async with aclosing(reading) as slices:
            async for some in slices:
                for event, _encoded, offsets in some:
                    found.note([event], offsets)
        self.places |= found.places
        self._changed.update(found.places)

    def open_starts(self) -> dict[str, int]:
        """By open campaign, the offset from which its events must be replayed."""
        return {
            name: self.tail if place.snapshot else place.start
            for name, place in self.places.items()
            if place.start is not None
        }

    def note(self, events: Sequence[Event], extent: range) -> None:
        """Follow events that were written within these offsets of the journal."""
        places = self.places
        after_close: dict[str, Event] = {}
        for event in events:
            name = event.campaign
            place = places.get(name)
            if place is None:
                place = places[name] = Place(start=extent.start if event.number == 1 else None)
                self._changed.add(name)
            if isinstance(event, Closed):
                start = self.tail if place.snapshot else place.start
                place.spans = [
                    (self.partition, extent.start if start is None else start, extent.stop)
                ]
                place.start, place.snapshot, place.closed = None, None, encode_event(event).decode()
            if place.start is None:
                after_close[name] = event
        for name, event in after_close.items():
            last = Place(
                spans=[(self.partition, extent.start, extent.stop)],
                last=encode_event(event).decode(),
                last_number=event.number,
            )
            self.adopt(name, last)

    def adopt(self, campaign: str, other: Place) -> None:
        """Add what is known elsewhere of a closed campaign."""
        own = self.places.get(campaign, Place())
        later = max(own, other, key=lambda place: place.last_number)
        fuller = max(own, other, key=lambda place: place.indexed_seq)
        merged = Place(
            runs=fuller.runs,
            indexed_seq=fuller.indexed_seq,
            opening=own.opening or other.opening,
            spans=joined(own.spans + other.spans),
            closed=own.closed or other.closed,
            last=later.last,
            last_number=later.last_number,
        )
        if merged != own:
            self.places[campaign] = merged
            self._changed.add(campaign)

    def note_stored(
        self,
        campaign: str,
        snapshot: Blob | None,
        runs: list[StoredRun],
        indexed_seq: int,
        opening: Location | None,
    ) -> None:
        """A checkpoint has seen all of its events."""
        place = self.places[campaign]
        place.snapshot, place.runs, place.indexed_seq = snapshot, runs, indexed_seq
        place.opening, place.spans = opening, []
        self._changed.add(campaign)

    def note_checkpoint(self, end: int) -> None:
        self.tail = end
        self._changed.add(BLANK_KEY)

    def mark(self, partitions: int, *, settled: bool) -> None:
        self.partitions, self.settled = partitions, settled
        self._changed.add(BLANK_KEY)

    def take_changes(self) -> Drafts:
        changed, self._changed = self._changed, set()
        if not changed or self.partitions is None:
            return {}
        header = Header(
            partitions=self.partitions,
            campaigns=len(self.places),
            settled=self.settled,
            tail=self.tail,
        )
        drafts = [self.places[name].draft(name) for name in sorted(changed - {BLANK_KEY})]
        return {(self._topics.state, self.partition): [*drafts, header.draft(BLANK_KEY)]}
