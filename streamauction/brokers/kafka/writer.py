"""Writes records in order, each once, and confirms every one."""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.errors import IllegalOperation

from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.kafka.adapter import stop_producer
from streamauction.brokers.kafka.cluster import Access
from streamauction.brokers.kafka.failures import (
    NETWORK_FAILURES,
    NOT_ALLOWED,
    TOO_LARGE,
    failure_of,
)
from streamauction.brokers.kafka.records import Headers

Draft = tuple[bytes | None, bytes, Headers]
"""A record to write: key, value and headers."""
Drafts = Mapping[tuple[str, int], Sequence[Draft]]
"""By topic and partition."""
Offsets = Mapping[TopicPartition, tuple[int, str]]

WRITE_TIMEOUT_S = 25.0
# Longer than we wait, so that a request that is merely slow is never repeated behind our back.
_KAFKA_TIMEOUT_MS = 30_000
_ABORT_TIMEOUT_S = 1.0
_BATCH_BYTES_MAX = 900_000  # Within Kafka's default limit.
_BATCH_BYTES_MIN = 1024
_ENVELOPE_BYTES_MAX = 4096
_REMEMBER_S = 60.0
# The last three are what aiokafka raises when its background task has failed the transaction.
_FAILURES = (*NETWORK_FAILURES, IllegalOperation, AssertionError, asyncio.InvalidStateError)


def new_drafts() -> defaultdict[tuple[str, int], list[Draft]]:
    return defaultdict(list)


class SizeLimits:
    """The sizes that topics have lately refused. The next attempt packs smaller batches."""

    def __init__(self) -> None:
        self._refused: dict[str, tuple[int, float]] = {}

    def note_refusal(self, topic: str, size: int) -> None:
        self._refused[topic] = min(size, self._refused_bytes(topic) or size), time.monotonic()

    def batch_bytes(self, topic: str) -> int:
        refused = self._refused_bytes(topic)
        return (
            min(max(refused // 2, _BATCH_BYTES_MIN), _BATCH_BYTES_MAX)
            if refused
            else _BATCH_BYTES_MAX
        )

    def refuses(self, topic: str, value: bytes) -> bool:
        refused = self._refused_bytes(topic)
        return bool(refused) and len(value) + _ENVELOPE_BYTES_MAX >= refused

    def _refused_bytes(self, topic: str) -> int:
        size, noted_at = self._refused.get(topic, (0, 0.0))
        return size if time.monotonic() < noted_at + _REMEMBER_S else 0


class Writer:
    """After any failure it must be closed, as its sequence numbers are in doubt."""

    def __init__(
        self, access: Access, limits: SizeLimits, transactional_id: str | None = None
    ) -> None:
        self._limits = limits
        self._can_abort = False
        self._producer = AIOKafkaProducer(
            **access.options(),
            enable_idempotence=True,
            transactional_id=transactional_id,
            transaction_timeout_ms=_KAFKA_TIMEOUT_MS,
            request_timeout_ms=_KAFKA_TIMEOUT_MS,
            retry_backoff_ms=10,
            max_batch_size=1 << 30,  # `_batches` sets the size.
        )

    async def start(self) -> None:
        """With a transactional id, this fences its last user and ends what that left open."""
        with _explained("start writing"):
            async with asyncio.timeout(WRITE_TIMEOUT_S):
                await self._producer.start()

    async def aclose(self) -> None:
        try:
            if self._can_abort:  # Readers wait behind an open transaction.
                with suppress(*_FAILURES):
                    async with asyncio.timeout(_ABORT_TIMEOUT_S):
                        await self._producer.abort_transaction()
        finally:
            await stop_producer(self._producer)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """If this raises, the transaction may yet have been committed."""
        with _explained("commit a transaction"):
            async with asyncio.timeout(WRITE_TIMEOUT_S):
                await self._producer.begin_transaction()
                self._can_abort = True
                yield
                self._can_abort = False
                await self._producer.commit_transaction()

    async def write(
        self, drafts: Drafts, offsets: Offsets | None = None, group: str = ""
    ) -> dict[tuple[str, int], range]:
        """Returns the offsets that the records were given.

        aiokafka would commit a transaction in which a send failed, so each is awaited here.
        """
        sent: list[tuple[tuple[str, int], int, int]] = []
        pending: list[asyncio.Future[Any]] = []
        failures: list[tuple[BaseException, str]] = []
        try:
            for (topic, partition), records in drafts.items():
                for batch in self._batches(records, self._limits.batch_bytes(topic)):
                    facts = (topic, partition), batch.record_count(), batch.size()
                    pending.append(
                        await self._producer.send_batch(batch, topic, partition=partition)
                    )
                    sent.append(facts)
            if offsets:
                await self._producer.send_offsets_to_transaction(dict(offsets), group)
        except _FAILURES as error:
            failures.append((error, "write"))
        extents: dict[tuple[str, int], range] = {}
        outcomes = await asyncio.gather(*pending, return_exceptions=True)
        for (log, count, size), outcome in zip(sent, outcomes, strict=True):
            if isinstance(outcome, BaseException):
                failures.insert(0, (outcome, f"write to {log[0]}"))
                if isinstance(outcome, TOO_LARGE):
                    self._limits.note_refusal(log[0], size)
            elif outcome.offset < 0:
                raise BrokerAwayError(f"{log[0]} took a batch, but does not say where")
            else:
                start = extents[log].start if log in extents else outcome.offset
                extents[log] = range(start, outcome.offset + count)
        if failures:
            # A refusal makes the other sends fail too, and it is the cause worth telling.
            raise failure_of(
                *max(failures, key=lambda f: isinstance(f[0], NOT_ALLOWED + TOO_LARGE))
            )
        return extents

    def _batches(self, records: Sequence[Draft], bytes_max: int) -> Iterator[Any]:
        batch, now_ms = None, time.time_ns() // 1_000_000
        size = 0
        for key, value, headers in records:
            if batch is None or size + len(value) > bytes_max:
                if batch is not None:
                    yield batch
                batch, size = self._producer.create_batch(), 0
            size += batch.append(timestamp=now_ms, key=key, value=value, headers=headers).size
        if batch is not None:
            yield batch


@contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        raise failure_of(error, action) from None
