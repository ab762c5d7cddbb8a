"""Single records of the journal topic. The latest that were written or fetched are at hand."""

from binascii import a2b_base64
from collections import OrderedDict
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from functools import partial
from zlib import crc32

from aiokafka.errors import OffsetOutOfRangeError

from streamauction.auction.events import Event
from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.failures import patiently
from streamauction.brokers.kafka.client.reader import fetch_once
from streamauction.brokers.kafka.client.records import Record, committed_records
from streamauction.brokers.kafka.client.writer import Draft
from streamauction.brokers.kafka.journal.history import (
    DamagedCheckpointError,
    expired,
    explained_damage,
    out_of_date,
)
from streamauction.brokers.kafka.journal.stored import BLANK_KEY, Blob, Location, key_of_ours
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal.codec import decode_event

CACHE_BYTES = 8 << 20
_BYTES_TO_HOLD_ONE = 250
# Repeats mostly come in their first order, so what follows a record is worth fetching with it.
_READ_AHEAD_BYTES = 256 << 10
_FETCH_BYTES_MAX = 2 << 20


class RecordCache:
    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self.cluster = cluster
        self.topics = topics
        self.fetches = 0
        self.fetched_bytes = 0
        self._values: OrderedDict[Location, bytes] = OrderedDict()
        self._bytes = 0

    def note_written(self, first: Location, drafts: Sequence[Draft]) -> None:
        for offset, (_key, value, _headers) in enumerate(drafts, first.offset):
            self._keep(Location(first.partition, offset), value)

    async def events_at(self, position: Location) -> list[Event]:
        """Those that begin in this record."""
        pieces = [await self._value_at(position, _READ_AHEAD_BYTES)]
        while not pieces[-1].endswith(b"\n"):
            position = Location(position.partition, position.offset + 1)
            rest, newline, _ = (await self._value_at(position, _READ_AHEAD_BYTES)).partition(b"\n")
            pieces.append(rest + newline)
        first, *others = b"".join(pieces)[:-1].split(b"\n")
        with explained_damage(self.topics):
            events = [decode_event(line) for line in others]
        with suppress(ValueError):  # In format 1, a record can begin with the end of an event.
            events.append(decode_event(first))
        return events

    async def read(self, blob: Blob) -> bytes:
        return b"".join([piece async for piece in self._pieces_of(blob)])

    async def read_base64(self, blob: Blob) -> bytearray:
        """Piece by piece, so that a large one is never in memory twice."""
        decoded, rest = bytearray(), b""
        async for piece in self._pieces_of(blob):
            text = rest + piece
            whole = len(text) - len(text) % 4
            with suppress(ValueError):  # The checksum tells.
                decoded += a2b_base64(memoryview(text)[:whole])
            rest = text[whole:]
        return decoded

    async def _pieces_of(self, blob: Blob) -> AsyncIterator[bytes]:
        partition, offset, left, expected = blob
        checksum = 0
        while left > 0:
            position = Location(partition, offset)
            piece = await self._value_at(position, min(left, _FETCH_BYTES_MAX))
            self._drop(position)
            offset, left, checksum = offset + 1, left - len(piece), crc32(piece, checksum)
            yield piece
        if checksum != expected:
            raise out_of_date(self.topics, BrokerError if left else DamagedCheckpointError)

    async def _value_at(self, position: Location, fetch_bytes: int) -> bytes:
        if position not in self._values:
            records = await patiently(partial(self._fetch, position, fetch_bytes))
            wanted = [record for record in records if record.offset == position.offset]
            if not wanted:
                raise out_of_date(self.topics)
            for record in records + wanted:
                key_of_ours(record, self.topics.journal)
                self._keep(Location(position.partition, record.offset), record.value or b"")
        self._values.move_to_end(position)
        return self._values[position]

    async def _fetch(self, position: Location, bytes_max: int) -> list[Record]:
        cluster, log = self.cluster, self.topics.journal_log(position.partition)
        fetching = fetch_once(cluster, log, position.offset, bytes_max, committed=True)
        code, aborted, fetched = await fetching
        if code == OffsetOutOfRangeError.errno and position.offset < await cluster.start_of(log):
            raise expired(self.topics, position)
        cluster.check_at(log, code)
        self.fetches += 1
        self.fetched_bytes += len(fetched)
        records, reached = committed_records(fetched, aborted, 0, BLANK_KEY.encode())
        if reached <= position.offset:
            cluster.doubt_leader(log)
            raise BrokerAwayError(f"{name_of(log)} gives nothing at offset {position.offset}")
        return records

    def _keep(self, position: Location, value: bytes) -> None:
        self._drop(position)
        self._values[position] = value
        self._bytes += len(value) + _BYTES_TO_HOLD_ONE
        while self._bytes > CACHE_BYTES and len(self._values) > 1:
            self._drop(next(iter(self._values)))

    def _drop(self, position: Location) -> None:
        if (value := self._values.pop(position, None)) is not None:
            self._bytes -= len(value) + _BYTES_TO_HOLD_ONE
