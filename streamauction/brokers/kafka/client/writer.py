"""Writes records and input offsets in transactions, each of which takes effect whole or not at all.

Kafka cannot tell one transaction of a writer from its next. A late copy of a request to commit
would commit half of a later one (KIP-890), and a late copy of offsets would replace newer ones.
So these two are never sent again once they may be on their way. If no answer comes the writer is
spent, and the next has a new epoch, under which Kafka refuses whatever is late.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.protocol.transaction import (
    AddOffsetsToTxnRequest,
    AddPartitionsToTxnRequest,
    EndTxnRequest,
    InitProducerIdRequest,
    TxnOffsetCommitRequest,
)

from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.kafka.client.appender import (
    Appender,
    Draft,
    Drafts,
    Extents,
    Producer,
    RefusedRecord,
    SizeLimits,
)
from streamauction.brokers.kafka.client.cluster import Cluster, Coordinator, Role, name_of
from streamauction.brokers.kafka.client.failures import (
    DeniedError,
    UnansweredError,
    WriterUnusableError,
    all_of,
    check_write,
    patiently,
)
from streamauction.brokers.kafka.client.reader import holds_only_markers
from streamauction.brokers.kafka.envelope import stand_ins
from streamauction.brokers.kafka.topics import Topics

__all__ = ["Draft", "Drafts", "Offsets", "Writer"]

Offsets = Mapping[TopicPartition, tuple[int, str]]
Part = TypeVar("Part")

_TRANSACTION_TIMEOUT_MS = 30_000
# Giving up costs a restore, so it outlasts the 9 s for which a silent replica holds up a write.
_ONLY_ONCE_WITHIN_S = 12.0
_ABORT_WITHIN_S = 1.0
_STALLED_AFTER_S = 5.0
# A transaction is turned away until the one before has its markers, which takes about this long.
_MARKERS_S = 0.001
_MARKER_WAITS = 20


class Writer:
    """After any failure it must be closed."""

    _producer: Producer
    _appender: Appender

    def __init__(self, cluster: Cluster, topics: Topics, partition: int, limits: SizeLimits):
        self._cluster = cluster
        self._topics = topics
        self._limits = limits
        self._name = topics.transactional_id(partition)
        self._transactions = Coordinator(cluster, Role.TRANSACTION, self._name)
        self._group = Coordinator(cluster, Role.GROUP, topics.group)
        self._expected: dict[tuple[str, int], int] = {}
        self._enlisted: set[tuple[str, int]] = set()
        self._began_at: float | None = None
        self._is_open = False
        self._can_abort = False

    @property
    def stalled(self) -> bool:
        return self._began_at is not None and time.monotonic() > self._began_at + _STALLED_AFTER_S

    async def start(self) -> None:
        """Fences the partition's last writer, and ends what that left open."""
        request = InitProducerIdRequest(self._name, _TRANSACTION_TIMEOUT_MS)
        answer = await self._insist(request, "start writing")
        self._producer = Producer(self._name, answer.producer_id, answer.producer_epoch)
        self._appender = Appender(self._cluster, self._limits, self._producer)

    def expect(self, log: TopicPartition, end: int) -> None:
        """The first write there fails its transaction, unless the log's records did end at `end`.

        A deposed leader can tell a reader of an earlier end, but cannot confirm a write.
        """
        self._expected[log] = end

    async def aclose(self) -> None:
        """Readers wait behind an open transaction. The next writer or a timeout also ends it."""
        if self._can_abort and self._is_open:
            with suppress(BrokerAwayError, DeniedError):
                request = EndTxnRequest(*self._producer, False)
                await self._transactions.ask(request, "abort a transaction", _ABORT_WITHIN_S)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """If this raises, the transaction may yet have been committed."""
        self._began_at = time.monotonic()
        yield
        if self._is_open:
            request, action = EndTxnRequest(*self._producer, True), "commit a transaction"
            await self._ask_once(self._transactions, request, action, lambda a: a.error_code)
        self._enlisted.clear()
        self._began_at, self._is_open = None, False

    async def write(
        self, drafts: Drafts, offsets: Offsets | None = None, group: str = ""
    ) -> Extents:
        """The journal goes first, so that not even half a transaction can tell what it lacks."""
        drafts = {log: records for log, records in drafts.items() if records}
        journal = {log: drafts[log] for log in drafts if log[0] == self._topics.journal}
        refusals = await self._enlist(drafts)
        replies = {log: drafts[log] for log in drafts.keys() - journal if log in self._enlisted}
        extents: Extents = {}

        async def append(part: Drafts) -> None:
            written, refused = await self._appender.append(part)
            extents.update(written)
            refusals.extend(refused)
            await self._check_expected(written)

        await self._replace(refusals)
        await all_of(append(journal), self._enlist_group(offsets, group))
        await self._replace(refusals)
        await append(replies)
        await self._replace(refusals)
        # Not beside a write: a node checks each with the coordinator, and fails one of two at once.
        await self._send_offsets(offsets, group)
        return extents

    async def _check_expected(self, extents: Extents) -> None:
        """Redpanda puts a control batch ahead of a transaction's first write to a partition."""
        for key, extent in extents.items():
            log, end = TopicPartition(*key), self._expected.pop(key, extent.start)
            if end > extent.start or not await holds_only_markers(
                self._cluster, log, end, extent.start
            ):
                where = name_of(log)
                raise WriterUnusableError(f"{where} does not end where it did when it was read")

    async def _replace(self, refusals: list[RefusedRecord]) -> None:
        if refusals:
            try:
                others = await stand_ins(self._cluster, self._topics, refusals)
            except DeniedError:
                self._can_abort = True  # Only now is no write of ours on its way.
                raise
            refusals.clear()
            await self.write(others)

    async def _enlist(self, drafts: Drafts) -> list[RefusedRecord]:
        """Adds their partitions to the transaction, but for those that we may not write to."""
        logs, denied = drafts.keys() - self._enlisted, errors.TopicAuthorizationFailedError.errno
        if not logs:
            return []
        request = AddPartitionsToTxnRequest(*self._producer, _by_topic(logs))
        harmless = (denied, errors.OperationNotAttempted.errno)
        action = f"write to {', '.join(sorted({topic for topic, _ in logs}))}"
        answer = await self._insist(request, action, lambda a: _first_code(a, but=harmless))
        codes = {(topic, p): code for topic, parts in answer.errors for p, code in parts}
        if refused := [log for log in logs if codes[log] == denied]:
            others = await self._enlist({log: drafts[log] for log in logs - {*refused}})
            return others + [
                RefusedRecord(log[0], d, denied) for log in refused for d in drafts[log]
            ]
        check_write(_first_code(answer), action)
        self._enlisted |= logs
        self._is_open = True
        return []

    async def _enlist_group(self, offsets: Offsets | None, group: str) -> None:
        if offsets:
            request = AddOffsetsToTxnRequest(*self._producer, group)
            await self._insist(request, f"commit offsets of the group {group}")
            self._is_open = True

    async def _send_offsets(self, offsets: Offsets | None, group: str) -> None:
        if offsets:
            parts = _by_topic((log.topic, (log.partition, *at)) for log, at in offsets.items())
            request = TxnOffsetCommitRequest(self._name, group, *self._producer[1:], parts)
            action = f"commit offsets of the group {group}"
            await self._ask_once(self._group, request, action, _first_code)

    async def _insist(
        self, request: Any, action: str, code_of: Callable[[Any], int] = lambda a: a.error_code
    ) -> Any:
        """For requests whose late copy can at worst fence us, or open an empty transaction."""

        async def attempt() -> Any:
            for _ in range(_MARKER_WAITS):
                answer = await self._transactions.ask(request, action)
                if code_of(answer) != errors.ConcurrentTransactions.errno:
                    break
                await asyncio.sleep(_MARKERS_S)
            check_write(self._transactions.heed(code_of(answer)), action)
            return answer

        return await patiently(attempt)

    def _ask_once(
        self, coordinator: Coordinator, request: Any, action: str, code_of: Callable[[Any], int]
    ) -> Awaitable[None]:
        """It is asked again only if it was not sent, or was answered with "not now"."""

        async def attempt() -> None:
            try:
                answer = await coordinator.ask(request, action, _ONLY_ONCE_WITHIN_S)
            except UnansweredError as error:
                raise WriterUnusableError(str(error)) from None
            check_write(coordinator.heed(code_of(answer)), action)

        return patiently(attempt)


def _by_topic(parts: Iterable[tuple[str, Part]]) -> list[tuple[str, list[Part]]]:
    grouped = defaultdict(list)
    for topic, part in parts:
        grouped[topic].append(part)
    return list(grouped.items())


def _first_code(answer: Any, but: tuple[int, ...] = ()) -> int:
    codes = (code for _, parts in answer.errors for _, code in parts)
    return next((code for code in codes if code and code not in but), 0)
