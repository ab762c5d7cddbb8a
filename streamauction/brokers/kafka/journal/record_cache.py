"""Single records of the journal topic. The latest that were written or fetched are at hand."""

from binascii import a2b_base64
from collections import OrderedDict
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from functools import partial
from zlib import crc32

from aiokafka.errors import OffsetOutOfRangeError

from streamauction.auction.events import Event
from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.failures import check, patiently
from streamauction.brokers.kafka.client.records import Record, committed_records
from streamauction.brokers.kafka.client.wire import FetchFromLeader
from streamauction.brokers.kafka.client.writer import Draft
from streamauction.brokers.kafka.journal.history import expired, explained_damage, out_of_date
from streamauction.brokers.kafka.journal.stored import Blob, Position, key_of_ours
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal.codec import decode_event

CACHE_BYTES = 8 << 20
_BYTES_TO_HOLD_ONE = 250
# Repeats mostly come in their first order, so what follows a record is worth fetching with it.
_READ_AHEAD_BYTES = 256 << 10
_FETCH_BYTES_MAX = 2 << 20
_WAIT_MS = 200
_READ_COMMITTED = 1


class RecordCache:
    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self.cluster = cluster
        self.topics = topics
        self.fetches = 0
        self.fetched_bytes = 0
        self._values: OrderedDict[Position, bytes] = OrderedDict()
        self._bytes = 0

    def note_written(self, first: Position, drafts: Sequence[Draft]) -> None:
        for offset, (_key, value, _headers) in enumerate(drafts, first.offset):
            self._keep(Position(first.partition, offset), value)

    async def events_at(self, position: Position) -> list[Event]:
        """Those that begin in this record."""
        pieces = [await self._value_at(position, _READ_AHEAD_BYTES)]
        while not pieces[-1].endswith(b"\n"):
            position = Position(position.partition, position.offset + 1)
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
            position = Position(partition, offset)
            piece = await self._value_at(position, min(left, _FETCH_BYTES_MAX))
            self._drop(position)
            offset, left, checksum = offset + 1, left - len(piece), crc32(piece, checksum)
            yield piece
        if checksum != expected:
            raise out_of_date(self.topics)

    async def _value_at(self, position: Position, fetch_bytes: int) -> bytes:
        if position not in self._values:
            records = await patiently(partial(self._fetch, position, fetch_bytes))
            wanted = [record for record in records if record.offset == position.offset]
            if not wanted:
                raise out_of_date(self.topics)
            for record in records + wanted:
                key_of_ours(record, self.topics.journal)
                self._keep(Position(position.partition, record.offset), record.value or b"")
        self._values.move_to_end(position)
        return self._values[position]

    async def _fetch(self, position: Position, bytes_max: int) -> list[Record]:
        """Kafka gives at least the whole batch that the record was written in."""
        cluster, log = self.cluster, self.topics.journal_log(position.partition)
        wanted = [(log.topic, [(log.partition, position.offset, bytes_max)])]
        request = FetchFromLeader(_WAIT_MS, 1, bytes_max, _READ_COMMITTED, wanted)
        action = f"read {name_of(log)}"
        answer = await cluster.ask(await cluster.leader_of(log), request, action)
        check(answer.error_code, action)
        _partition, code, _written, _end, _start, aborted, *_, fetched = answer.topics[0][1][0]
        if code == OffsetOutOfRangeError.errno and position.offset < await cluster.start_of(log):
            raise expired(self.topics, position)
        cluster.check_at(log, code)
        self.fetches += 1
        self.fetched_bytes += len(fetched or b"")
        records, reached = committed_records(fetched or b"", aborted or (), 0)
        if reached <= position.offset:
            cluster.doubt_leader(log)
            raise BrokerAwayError(f"{name_of(log)} gives nothing at offset {position.offset}")
        return records

    def _keep(self, position: Position, value: bytes) -> None:
        self._drop(position)
        self._values[position] = value
        self._bytes += len(value) + _BYTES_TO_HOLD_ONE
        while self._bytes > CACHE_BYTES and len(self._values) > 1:
            self._drop(next(iter(self._values)))

    def _drop(self, position: Position) -> None:
        if (value := self._values.pop(position, None)) is not None:
            self._bytes -= len(value) + _BYTES_TO_HOLD_ONE
