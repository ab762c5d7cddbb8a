"""Finds what became of an earlier bid, through an index of 12 bytes for each decision.

An entry is a hash of the bid's key, and an offset in the journal. Bids can share a hash, so an
entry only says where to look. Entries are kept in sorted runs, which never change but to merge.
"""

import asyncio
from binascii import b2a_base64
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import aclosing
from hashlib import blake2b
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamauction.auction.bids import BidKey
from streamauction.auction.events import (
    Awarded,
    BidEvent,
    Closed,
    DecisionEvent,
    Event,
    FinalTerms,
    Held,
    Opened,
    StoredTerms,
)
from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.journal.history import (
    Found,
    events_in_span,
    explained_damage,
    incomplete,
    out_of_date,
)
from streamauction.brokers.kafka.journal.record_cache import RecordCache
from streamauction.brokers.kafka.journal.stored import Blob, Location, Place
from streamauction.journal.codec import decode_event

_HASH, _OFFSET = np.dtype("<u8"), np.dtype("<u4")
_OFFSETS_IN_A_RUN = 1 << 32
_UNSORTED_MAX = 4096
# It bounds the pause and the memory of one merge, and the size of one checkpoint.
_RUN_ENTRIES_MAX = 1 << 20
_WORTH_NUMPY = 8
CLOSED_ENTRIES_MAX = 2_000_000
_ENTRIES_TO_HOLD_ONE = 500
_RECORDS_AT_ONCE = 200


def hash_of(key: BidKey) -> int:
    """Part of the stored format."""
    name = f"{key.user}\0{key.offer or ''}".encode()
    return int.from_bytes(blake2b(name, digest_size=8).digest(), "little")


class SortedRun:
    def __init__(
        self, base: Location, hashes: NDArray[np.uint64], offsets: NDArray[np.uint32]
    ) -> None:
        self.base = base
        self.hashes = hashes
        self.offsets = offsets
        self.blob: Blob | None = None
        """Where it is stored, once it is."""

    @classmethod
    def sorting(
        cls, base: Location, hashes: NDArray[np.uint64], offsets: NDArray[np.uint32]
    ) -> Self:
        order = hashes.argsort(kind="stable")
        return cls(base, hashes[order], offsets[order])

    @classmethod
    def from_bytes(cls, base: Location, raw: bytes | bytearray) -> Self:
        count = len(raw) // (_HASH.itemsize + _OFFSET.itemsize)
        hashes = np.frombuffer(raw, _HASH, count)
        return cls(base, hashes, np.frombuffer(raw, _OFFSET, count, hashes.nbytes))

    def __len__(self) -> int:
        return len(self.hashes)

    def encode(self) -> bytes:
        """As text, which is all that the journal holds, so that any tool can copy it."""
        hashes, offsets = np.asarray(self.hashes, _HASH), np.asarray(self.offsets, _OFFSET)
        return b2a_base64(b"".join([hashes.data, offsets.data]), newline=False)

    def positions_of(self, wanted: int) -> Iterator[Location]:
        hashes = self.hashes.data
        at = bisect_left(hashes, wanted)
        while at < len(hashes) and hashes[at] == wanted:
            yield Location(self.base.partition, self.base.offset + int(self.offsets[at]))
            at += 1


class BidIndex:
    def __init__(self) -> None:
        self.runs: list[SortedRun] = []
        self.count = 0
        self.opening: Location | None = None
        """Of the campaign's `opened` event or, once there is one, its `final terms`."""
        self._base = Location(0, 0)
        self._unsorted: dict[int, int] = {}

    def add(self, hashed: int, partition: int, offset: int) -> None:
        within = offset % _OFFSETS_IN_A_RUN
        if (
            self._base != (partition, offset - within)
            or hashed in self._unsorted
            or len(self._unsorted) >= _UNSORTED_MAX
        ):
            self.sort()
            self._base = Location(partition, offset - within)
        self._unsorted[hashed] = within
        self.count += 1

    def add_stored(self, run: SortedRun, blob: Blob) -> None:
        run.blob = blob
        self.runs.append(run)
        self.count += len(run)

    def find(self, hashes: Sequence[int]) -> Iterator[tuple[int, Location]]:
        """Every position that has one of the hashes, with that one's place among them."""
        unsorted, (partition, base) = self._unsorted, self._base
        for place, hashed in enumerate(hashes):
            if hashed in unsorted:
                yield place, Location(partition, base + unsorted[hashed])
        many = np.array(hashes, _HASH) if self.runs and len(hashes) >= _WORTH_NUMPY else None
        for run in self.runs:
            places: Sequence[int] = range(len(hashes))
            if many is not None:
                nearest = run.hashes.take(run.hashes.searchsorted(many), mode="clip")
                places = np.flatnonzero(nearest == many).tolist()
            for place in places:
                for position in run.positions_of(hashes[place]):
                    yield place, position

    def sort(self) -> None:
        """Make a run of the latest entries, and merge it with those that are no larger."""
        if not self._unsorted:
            return
        hashes = [np.fromiter(self._unsorted, _HASH)]
        offsets = [np.fromiter(self._unsorted.values(), _OFFSET)]
        size, runs = len(self._unsorted), self.runs
        while runs and runs[-1].base == self._base:
            if len(runs[-1]) > min(size + size // 2, _RUN_ENTRIES_MAX - size):
                break
            size += len(runs[-1])
            hashes.append(runs[-1].hashes)
            offsets.append(runs.pop().offsets)
        merged = np.concatenate(hashes), np.concatenate(offsets)
        del hashes, offsets
        runs.append(SortedRun.sorting(self._base, *merged))
        self._unsorted = {}


class IndexBuilder:
    """Adds to a stored index what was decided after it, in any order and even more than once."""

    def __init__(self, index: BidIndex) -> None:
        self.index = index
        self._stored = index.count
        self._seen = bytearray()

    def add(self, found: Found, partition: int) -> None:
        event, offset = found.event, found.offsets.start
        if isinstance(event, FinalTerms) or (isinstance(event, Opened) and not self.index.opening):
            self.index.opening = Location(partition, offset)
        elif isinstance(event, DecisionEvent) and (place := event.seq - self._stored - 1) >= 0:
            self._seen += bytes(max(0, place + 1 - len(self._seen)))
            if not self._seen[place]:
                self._seen[place] = True
                self.index.add(hash_of(event.bid.key(event.campaign)), partition, offset)


class Indexes:
    """Each campaign's index. That of a closed campaign is read when a late bid needs it."""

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
            index.add_stored(
                SortedRun.from_bytes(base, await self._records.read_base64(blob)), blob
            )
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


class KnownBids:
    """A bid that awaits its decision is in memory. Of any other, only its place in the journal."""

    def __init__(
        self, records: RecordCache, index_of: Callable[[str], Awaitable[BidIndex]]
    ) -> None:
        self._records = records
        self._index_of = index_of
        self._undecided: dict[BidKey, Held | Awarded] = {}
        self.absent: dict[BidKey, int] = {}
        """The hashes of those that this batch has sought in vain, which spares a second look."""

    def restore(self, events: Iterable[object]) -> None:
        """Follow a campaign's events in order. The decisions among them are indexed already."""
        for event in events:
            if isinstance(event, Held | Awarded):
                self._undecided[event.bid.key(event.campaign)] = event
            elif isinstance(event, DecisionEvent):
                self._undecided.pop(event.bid.key(event.campaign), None)

    async def recall(self, keys: Sequence[BidKey]) -> dict[BidKey, BidEvent]:
        found: dict[BidKey, BidEvent] = {}
        others = defaultdict(list)
        for key in keys:
            if key in self._undecided:
                found[key] = self._undecided[key]
            else:
                others[key.campaign].append(key)
        leads = defaultdict(list)
        for campaign, some in others.items():
            index, hashes = await self._index_of(campaign), [*map(hash_of, some)]
            self.absent.update(zip(some, hashes, strict=True))
            for place, position in index.find(hashes):
                leads[position].append(some[place])
                self.absent.pop(some[place], None)
        return found | await self._follow(leads)

    async def add(
        self, campaign: str, events: Sequence[Event], partition: int, offsets: Sequence[int]
    ) -> None:
        """The last line of defence: it raises at a second award or decision for a bid."""
        index, undecided = await self._index_of(campaign), self._undecided
        decided: dict[BidKey, int] = {}
        waiting: list[BidKey] = []
        for event, offset in zip(events, offsets, strict=True):
            if isinstance(event, BidEvent):
                key = event.bid.key(campaign)
                before = undecided.pop(key, None)
                if key in decided or (before and isinstance(event, (Held, type(before)))):
                    raise _twice(key)
                if isinstance(event, DecisionEvent):
                    decided[key] = offset
                else:
                    undecided[key] = event
                    waiting.append(key)
            elif isinstance(event, StoredTerms):
                index.opening = Location(partition, offset)
        unsure, leads = [k for k in (*decided, *waiting) if k not in self.absent], defaultdict(list)
        for place, position in index.find([*map(hash_of, unsure)]):
            leads[position].append(unsure[place])
        for key in await self._follow(leads):
            raise _twice(key)
        for key, offset in decided.items():
            index.add(self.absent.pop(key, 0) or hash_of(key), partition, offset)

    async def _follow(self, leads: Mapping[Location, list[BidKey]]) -> dict[BidKey, DecisionEvent]:
        """In the journal's order, so that one fetch serves many."""
        found = {}
        for count, position in enumerate(sorted(leads), 1):
            events = await self._records.events_at(position)
            there = {e.bid.key(e.campaign): e for e in events if isinstance(e, DecisionEvent)}
            for key in leads[position]:
                if key in there:
                    found[key] = there[key]
                elif hash_of(key) not in map(hash_of, there):
                    raise out_of_date(self._records.topics)
            if not count % _RECORDS_AT_ONCE:
                await asyncio.sleep(0)
        return found


def _twice(key: BidKey) -> BrokerError:
    return BrokerError(
        f"a fault in streamauction would answer a bid twice; nothing was sent: {key}"
    )
