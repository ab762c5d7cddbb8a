"""Each campaign's index of bids. That of a closed campaign is read when a late bid needs it."""

from collections.abc import Iterable
from contextlib import aclosing

from streamauction.auction.events import Closed, DecisionEvent, Opened
from streamauction.brokers.kafka.journal.bid_index import BidIndex, Run, hash_of
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.journal.history import (
    Found,
    events_in_span,
    explained_damage,
    incomplete,
)
from streamauction.brokers.kafka.journal.record_cache import RecordCache
from streamauction.brokers.kafka.journal.stored import Place, Position
from streamauction.journal.codec import decode_event

CLOSED_ENTRIES_MAX = 2_000_000
_ENTRIES_TO_HOLD_ONE = 500


class IndexBuilder:
    """Adds to a stored index what was decided after it, in any order and even more than once."""

    def __init__(self, index: BidIndex) -> None:
        self.index = index
        self._stored = index.count
        self._seen = bytearray()

    def add(self, found: Found, partition: int) -> None:
        event, offset = found.event, found.offsets.start
        if isinstance(event, Opened):
            self.index.opening = Position(partition, offset)
        elif isinstance(event, DecisionEvent) and (place := event.seq - self._stored - 1) >= 0:
            self._seen += bytes(max(0, place + 1 - len(self._seen)))
            if not self._seen[place]:
                self._seen[place] = True
                self.index.add(hash_of(event.bid.key(event.campaign)), partition, offset)


class Indexes:
    def __init__(self, catalogue: Catalogue, records: RecordCache) -> None:
        self.loaded: dict[str, BidIndex] = {}
        self.scanned: dict[str, int] = {}
        """By closed campaign, the bytes that a checkpoint would spare the next reader."""
        self._catalogue = catalogue
        self._records = records
        self._closed: dict[str, None] = {}
        """Those that are loaded, from the least recently used."""

    async def of(self, campaign: str) -> BidIndex:
        place = self._catalogue.places.get(campaign)
        if campaign not in self.loaded:
            self.loaded[campaign] = await self._of_closed(campaign, place) if place else BidIndex()
        if place and place.closed:
            self.note_closed([campaign])
        return self.loaded[campaign]

    async def read_stored(self, place: Place) -> IndexBuilder:
        index = BidIndex()
        index.opening = place.opening
        for base, blob in place.runs:
            index.add_stored(Run.from_bytes(base, await self._records.read_base64(blob)), blob)
        return IndexBuilder(index)

    def note_closed(self, campaigns: Iterable[str]) -> None:
        for campaign in campaigns:
            self._closed.pop(campaign, None)
            self._closed[campaign] = None

    def trim(self) -> None:
        """Between batches. The catalogue says how to make each again, stored or not."""
        sizes = [self.loaded[name].count + _ENTRIES_TO_HOLD_ONE for name in self._closed]
        excess = sum(sizes) - CLOSED_ENTRIES_MAX
        for name, size in zip(list(self._closed)[:-1], sizes, strict=False):
            if excess <= 0:
                break
            del self._closed[name], self.loaded[name]
            excess -= size

    async def _of_closed(self, campaign: str, place: Place) -> BidIndex:
        cluster, topics = self._records.cluster, self._records.topics
        builder = await self.read_stored(place)
        for span in place.spans:
            reading = events_in_span(cluster, topics, span, lambda key, _: key == campaign)
            async with aclosing(reading) as slices:
                async for some in slices:
                    size = sum(len(found.encoded) for found in some)
                    self.scanned[campaign] = self.scanned.get(campaign, 0) + size
                    for found in some:
                        builder.add(found, span[0])
        with explained_damage(topics):
            last = decode_event((place.last or "").encode())
        last_seq = last.totals.last_seq if isinstance(last, Closed) else getattr(last, "seq", None)
        if builder.index.count != last_seq:
            raise incomplete(topics, campaign)
        return builder.index
