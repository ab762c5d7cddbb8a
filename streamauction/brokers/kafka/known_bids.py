"""The bids that a shard's campaigns have taken, and what has last happened to each."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, BidEvent, DecisionEvent, Event, Held, Opened
from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.journal.bid_index import BidIndex, hash_of
from streamauction.brokers.kafka.journal.history import out_of_date
from streamauction.brokers.kafka.journal.record_cache import RecordCache
from streamauction.brokers.kafka.journal.stored import Position

_RECORDS_AT_ONCE = 200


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
            elif isinstance(event, Opened):
                index.opening = Position(partition, offset)
        unsure, leads = [k for k in (*decided, *waiting) if k not in self.absent], defaultdict(list)
        for place, position in index.find([*map(hash_of, unsure)]):
            leads[position].append(unsure[place])
        for key in await self._follow(leads):
            raise _twice(key)
        for key, offset in decided.items():
            index.add(self.absent.pop(key, 0) or hash_of(key), partition, offset)

    async def _follow(self, leads: Mapping[Position, list[BidKey]]) -> dict[BidKey, DecisionEvent]:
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
