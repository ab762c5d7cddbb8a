"""Reads partitions with read_committed, from given offsets, and never far ahead."""

import asyncio
import random
import time
from collections import defaultdict, deque
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.connections import ANSWER_WITHIN_S
from streamauction.brokers.kafka.client.failures import PATIENCE_S, check
from streamauction.brokers.kafka.client.records import Record, committed_records, end_of_markers
from streamauction.brokers.kafka.client.wire import FetchFromLeader
from streamauction.errors import StreamAuctionError

_PARTITION_BYTES = 4 << 20
_FETCH_BYTES = 8 << 20
_WAIT_MS = 1000
_WAIT_BRIEFLY_MS = 20
_WAIT_ONCE_MS = 200
_RETRY_S = 0.1
_READ_COMMITTED = 1
_MARKERS_BYTES = 16 << 10
AWAIT_MARKER_S = 2.0
_DEAF_AFTER_S = 4.0
_SUSPECT_QUIET_AFTER_S = 3.0


@dataclass(eq=False)
class Cursor:
    log: TopicPartition
    position: int
    """The next offset to fetch."""
    end: int = 0
    """Where the committed records ended when we last heard."""
    records: deque[Record] = field(default_factory=deque)
    trouble: str | None = None
    """Why the last fetch failed."""
    asked_at: float | None = None
    """Since when we have asked in vain for all that there is."""
    heard_at: float = field(default_factory=time.monotonic)
    """When a fetch last brought news, or showed that there is none."""
    beyond_end_at: float | None = None
    checked_key: bytes | None = None
    """As for `committed_records`."""

    @property
    def deafness(self) -> str | None:
        """Why new records would not reach us just now."""
        overdue = self.asked_at is not None and time.monotonic() > self.asked_at + _DEAF_AFTER_S
        stuck = f"{name_of(self.log)} is silent, or held up by an open transaction"
        return self.trouble or (stuck if overdue else None)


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
        self.recoveries = 0
        """How often a cursor has come out of its `deafness`."""
        self._cluster = cluster
        self._leaders: dict[Cursor, int | None] = {}
        self._fetches: dict[int | None, asyncio.Task[None]] = {}
        self._fetching: set[Cursor] = set()
        self._failure: Exception | None = None
        self._trusted_at: dict[int, float] = {}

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
        for cursor in cursors:
            cursor.asked_at = cursor.asked_at or time.monotonic()
        try:
            if leader is None:
                await self._find_leaders(cursors)
            else:
                await self._fetch(leader, cursors, wait_ms)
                await self._look_past_quiet(leader, cursors)
        except Exception as error:
            self._failure = error
            for cursor in cursors:
                self._leaders.pop(cursor, None)
                cursor.trouble = str(error)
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
                failure, cursor.trouble = error, str(error)
        if failure:  # Those that have a leader go on meanwhile.
            self._failure = failure
            await asyncio.sleep(_RETRY_S)

    async def _look_past_quiet(self, leader: int, cursors: list[Cursor]) -> None:
        """A node that is cut off from the others goes on saying that there is nothing new."""
        now = time.monotonic()
        if any(cursor.records for cursor in cursors):
            self._trusted_at[leader] = now
        elif now > self._trusted_at.setdefault(leader, now) + _SUSPECT_QUIET_AFTER_S:
            self._trusted_at[leader] = now
            await self._cluster.partition_counts({cursor.log.topic for cursor in cursors})
            await self._find_leaders(cursors)

    async def _fetch(self, leader: int, cursors: list[Cursor], wait_ms: int) -> None:
        # Only the first with news may pass the size limits, so each must get its turn in front.
        random.shuffle(cursors)
        by_log = {cursor.log: cursor for cursor in cursors}
        wanted = defaultdict(list)
        for log, cursor in by_log.items():
            wanted[log.topic].append((log.partition, cursor.position, _PARTITION_BYTES))
        request = FetchFromLeader(wait_ms, 1, _FETCH_BYTES, _READ_COMMITTED, list(wanted.items()))
        action = f"read {', '.join(sorted(wanted))}"
        answer = await self._cluster.ask(leader, request, action, ANSWER_WITHIN_S + wait_ms / 1000)
        check(answer.error_code, action)
        parts = [(topic, *part) for topic, partitions in answer.topics for part in partitions]
        for topic, partition, code, written, end, _start, aborted, *_, fetched in sorted(
            parts, key=lambda part: part[2] != 0
        ):
            cursor = by_log[TopicPartition(topic, partition)]
            if code == OffsetOutOfRangeError.errno:
                await self._check_not_expired(cursor)
            self._cluster.check_at(cursor.log, code)
            records, position = committed_records(
                fetched or b"", aborted or (), cursor.position, cursor.checked_key
            )
            was_deaf = bool(cursor.deafness)
            if position > cursor.position or position == written:
                cursor.asked_at, cursor.heard_at = None, time.monotonic()
            cursor.records.extend(records)
            cursor.position, cursor.end = position, end
            cursor.trouble = cursor.beyond_end_at = None
            self.recoveries += was_deaf and not cursor.deafness

    async def _check_not_expired(self, cursor: Cursor) -> None:
        """A deposed leader may lack the offset too, so one beyond the end must stay so."""
        cursor.beyond_end_at = cursor.beyond_end_at or time.monotonic()
        lasting = time.monotonic() > cursor.beyond_end_at + PATIENCE_S / 2
        if lasting or cursor.position < await self._cluster.start_of(cursor.log):
            raise ExpiredError(cursor)


async def read_span(
    cluster: Cluster, log: TopicPartition, start: int, end: int, checked_key: bytes | None = None
) -> AsyncGenerator[list[Record], None]:
    """The committed records from `start` up to `end`. Use it with `aclosing`."""
    cursor, loop = Cursor(log, start, checked_key=checked_key), asyncio.get_running_loop()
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


async def fetch_once(
    cluster: Cluster, log: TopicPartition, offset: int, bytes_max: int, *, committed: bool
) -> tuple[int, Sequence[tuple[int, int]], bytes]:
    """An error code, the aborted transactions, and at least the whole batch with that offset."""
    wanted = [(log.topic, [(log.partition, offset, bytes_max)])]
    request = FetchFromLeader(_WAIT_ONCE_MS, 1, bytes_max, int(committed), wanted)
    action = f"read {name_of(log)}"
    answer = await cluster.ask(await cluster.leader_of(log), request, action)
    check(answer.error_code, action)
    _partition, code, _written, _end, _start, aborted, *_, fetched = answer.topics[0][1][0]
    return code, aborted or (), fetched or b""


async def holds_only_markers(cluster: Cluster, log: TopicPartition, start: int, end: int) -> bool:
    """Whether there is no record from `start` up to `end`, committed or not."""
    while start < end:
        code, _, fetched = await fetch_once(cluster, log, start, _MARKERS_BYTES, committed=False)
        cluster.check_at(log, code)
        reached, has_records = end_of_markers(fetched, start)
        if has_records or reached == start:
            return reached >= end
        start = reached
    return True


async def settled_end(cluster: Cluster, log: TopicPartition, wait_s: float) -> tuple[int, bool]:
    """The committed end, and whether all that was written before the call lies within it.

    A transaction shows in one partition a moment before its marker reaches the others.
    """
    written = await cluster.end_of(log, committed=False)
    end = await cluster.end_of(log, committed=True)
    with suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            while end < written:
                await asyncio.sleep(0.01)
                end = await cluster.end_of(log, committed=True)
    return end, end >= written
