"""Reads partitions with read_committed, from given offsets, and never far ahead."""

import asyncio
import random
from collections import defaultdict, deque
from collections.abc import AsyncGenerator
from contextlib import suppress
from dataclasses import dataclass, field

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError
from aiokafka.protocol.fetch import FetchRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.cluster import Cluster, name_of
from streamauction.brokers.kafka.failures import PATIENCE_S, check
from streamauction.brokers.kafka.records import Record, committed_records
from streamauction.errors import StreamAuctionError

_PARTITION_BYTES = 2 << 20
_FETCH_BYTES = 8 << 20
_WAIT_MS = 1000
_WAIT_BRIEFLY_MS = 20
_RETRY_S = 0.1
_READ_COMMITTED = 1


@dataclass(eq=False)
class Cursor:
    log: TopicPartition
    position: int
    """The next offset to fetch."""
    end: int = 0
    """Where the committed records ended when we last heard."""
    records: deque[Record] = field(default_factory=deque)


class ExpiredError(BrokerError):
    def __init__(self, cursor: Cursor) -> None:
        super().__init__(
            f"offset {cursor.position} of {name_of(cursor.log)} has expired or was deleted"
        )
        self.cursor = cursor


class Reader:
    """Refills each cursor that has run empty. `changed` is set whenever a fetch ends."""

    def __init__(self, cluster: Cluster, cursors: list[Cursor]) -> None:
        self.cursors = cursors
        self.changed = asyncio.Event()
        self._cluster = cluster
        self._leaders: dict[Cursor, int | None] = {}
        self._fetches: dict[int | None, asyncio.Task[None]] = {}
        self._fetching: set[Cursor] = set()
        self._failure: Exception | None = None

    def fetch_ahead(self) -> None:
        by_leader = defaultdict(list)
        for cursor in self.cursors:
            by_leader[self._leaders.get(cursor)].append(cursor)
        for leader, cursors in by_leader.items():
            empty = [c for c in cursors if not c.records and c not in self._fetching]
            if empty and leader not in self._fetches:
                # A node answers in turn, so a long wait would hold up those left out.
                wait_ms = _WAIT_MS if len(empty) == len(cursors) else _WAIT_BRIEFLY_MS
                self._fetching.update(empty)
                self._fetches[leader] = asyncio.create_task(self._refill(leader, empty, wait_ms))

    async def wait(self) -> None:
        """Until a fetch ends, and raise its failure. Safe to cancel, and to call again."""
        if self._failure is None:
            self.changed.clear()
            self.fetch_ahead()
            await self.changed.wait()
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def close(self) -> None:
        for fetch in self._fetches.values():
            fetch.cancel()

    async def _refill(self, leader: int | None, cursors: list[Cursor], wait_ms: int) -> None:
        try:
            if leader is None:
                await self._find_leaders(cursors)
            else:
                await self._fetch(leader, cursors, wait_ms)
        except Exception as error:
            self._failure = error
            for cursor in cursors:
                self._leaders.pop(cursor, None)
            await asyncio.sleep(_RETRY_S)
        finally:
            del self._fetches[leader]
            self._fetching.difference_update(cursors)
            self.changed.set()

    async def _find_leaders(self, cursors: list[Cursor]) -> None:
        failure: StreamAuctionError | None = None
        for cursor in cursors:
            try:
                self._leaders[cursor] = await self._cluster.leader_of(cursor.log)
            except BrokerAwayError as error:
                failure = error
        if failure:  # Those that have a leader go on meanwhile.
            self._failure = failure
            await asyncio.sleep(_RETRY_S)

    async def _fetch(self, leader: int, cursors: list[Cursor], wait_ms: int) -> None:
        # Only the first with news may pass the size limits, so each must get its turn in front.
        random.shuffle(cursors)
        by_log = {cursor.log: cursor for cursor in cursors}
        wanted = defaultdict(list)
        for log, cursor in by_log.items():
            wanted[log.topic].append((log.partition, cursor.position, _PARTITION_BYTES))
        request = FetchRequest(wait_ms, 1, _FETCH_BYTES, _READ_COMMITTED, list(wanted.items()))
        answer = await self._cluster.ask(request, f"read {', '.join(wanted)}", leader)
        check(answer.error_code, f"read {', '.join(wanted)}")
        parts = [(topic, *part) for topic, partitions in answer.topics for part in partitions]
        for topic, partition, code, _high, end, _start, aborted, *_, fetched in sorted(
            parts, key=lambda part: part[2] != 0
        ):
            cursor = by_log[TopicPartition(topic, partition)]
            if code == OffsetOutOfRangeError.errno:
                raise ExpiredError(cursor)
            self._cluster.check_at(cursor.log, code)
            records, cursor.position = committed_records(
                fetched or b"", aborted or (), cursor.position
            )
            cursor.records.extend(records)
            cursor.end = end


async def read_span(
    cluster: Cluster, log: TopicPartition, start: int, end: int
) -> AsyncGenerator[list[Record], None]:
    """The committed records from `start` up to `end`. Use it with `aclosing`."""
    cursor, loop = Cursor(log, start), asyncio.get_running_loop()
    reader = Reader(cluster, [cursor])
    progress_at = loop.time()
    try:
        while cursor.records or cursor.position < end:
            position = cursor.position
            if not cursor.records:
                with suppress(BrokerAwayError):
                    await reader.wait()
            if cursor.records or cursor.position > position:
                records = [record for record in cursor.records if record.offset < end]
                cursor.records.clear()
                if cursor.position < end:
                    reader.fetch_ahead()
                    await asyncio.sleep(0)
                yield records
                progress_at = loop.time()
            elif loop.time() > progress_at + PATIENCE_S:
                raise BrokerAwayError(f"{name_of(log)} gives nothing at offset {position}")
    finally:
        reader.close()
