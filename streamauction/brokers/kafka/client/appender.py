"""Appends records to partitions, in order and each once.

Batches are numbered, and a node that gets one twice keeps the first. So they are the one kind of
write that is safe to send again when no answer comes.
"""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.connections import ANSWER_WITHIN_S
from streamauction.brokers.kafka.client.failures import (
    INVALID,
    NOT_ALLOWED,
    TOO_LARGE,
    WriterUnusableError,
    all_of,
    check_write,
    patiently,
)
from streamauction.brokers.kafka.client.records import Headers

Draft = tuple[bytes | None, bytes, Headers]
"""A record to write: key, value and headers."""
Drafts = Mapping[tuple[str, int], Sequence[Draft]]
"""By topic and partition."""
Extents = dict[tuple[str, int], range]
"""The offsets that records were given."""

_ALL_REPLICAS = -1
_REPLICATE_WITHIN_MS = 4000
_SLOW_LINK_BYTES_PER_S = 2 << 20
_BATCH_BYTES_MAX = 900_000  # Within Kafka's default limit.
_BATCH_BYTES_MIN = 1024
_REMEMBER_S = 60.0
_SEQUENCES = 1 << 31
_REFUSALS = TOO_LARGE | INVALID | NOT_ALLOWED


class Producer(NamedTuple):
    transactional_id: str | None
    id: int
    epoch: int


class RefusedRecord(NamedTuple):
    topic: str
    draft: Draft
    code: int


class SizeLimits:
    """The sizes that topics have lately refused, so that smaller batches are packed."""

    def __init__(self) -> None:
        self._lowered: dict[str, tuple[int, float]] = {}

    def note_refusal(self, topic: str, size: int) -> None:
        lowered = max(min(size // 2, self.batch_bytes(topic)), _BATCH_BYTES_MIN)
        self._lowered[topic] = lowered, time.monotonic() + _REMEMBER_S

    def batch_bytes(self, topic: str) -> int:
        size, until = self._lowered.get(topic, (0, 0.0))
        return size if size and time.monotonic() < until else _BATCH_BYTES_MAX


class _Queue:
    """What is left to write to one partition."""

    def __init__(self, log: TopicPartition, drafts: Sequence[Draft]) -> None:
        self.log = log
        self.drafts = deque(drafts)
        self.count_max = len(drafts)
        self.batch = b""
        self.count = 0
        self.sendings = 0
        self.extent: range | None = None
        self.refusals: list[RefusedRecord] = []

    def take(self) -> list[Draft]:
        self.batch = b""
        return [self.drafts.popleft() for _ in range(self.count)]


class Appender:
    def __init__(self, cluster: Cluster, limits: SizeLimits, producer: Producer) -> None:
        self._cluster = cluster
        self._limits = limits
        self._producer = producer
        self._sequences: Counter[TopicPartition] = Counter()

    async def append(self, drafts: Drafts) -> tuple[Extents, list[RefusedRecord]]:
        """A record that its topic refuses is left out, and the others are written."""
        queues = [_Queue(TopicPartition(*log), records) for log, records in drafts.items()]
        while any(queue.drafts for queue in queues):
            await patiently(lambda: self._send_a_batch_of_each(queues))
        extents: Extents = {queue.log: queue.extent for queue in queues if queue.extent}
        return extents, [refusal for queue in queues for refusal in queue.refusals]

    async def _send_a_batch_of_each(self, queues: list[_Queue]) -> None:
        by_leader = defaultdict(list)
        for queue in queues:
            if queue.drafts:
                by_leader[await self._cluster.leader_of(queue.log)].append(queue)
        failures = await all_of(*(self._send(*part) for part in by_leader.items()))
        for failure in filter(None, failures):
            raise failure

    async def _send(self, leader: int, queues: list[_Queue]) -> BrokerAwayError | None:
        """Returns a failure that may pass, so that the other nodes' answers are still heard."""
        batches = defaultdict(list)
        for queue in queues:
            if not queue.batch:
                self._pack(queue)
            queue.sendings += 1
            batches[queue.log.topic].append((queue.log.partition, queue.batch))
        request = ProduceRequest(
            self._producer.transactional_id, _ALL_REPLICAS, _REPLICATE_WITHIN_MS, [*batches.items()]
        )
        within_s = ANSWER_WITHIN_S + sum(len(q.batch) for q in queues) / _SLOW_LINK_BYTES_PER_S
        action = f"write to {', '.join(batches)}"
        try:
            answer = await self._cluster.ask(leader, request, action, within_s)
        except BrokerAwayError as error:
            return error
        outcomes = {(topic, p[0]): p[1:3] for topic, parts in answer.topics for p in parts}
        failure = None
        for queue in queues:
            try:
                self._settle(queue, *outcomes[queue.log])
            except WriterUnusableError:
                raise
            except BrokerAwayError as error:
                self._cluster.doubt_leader(queue.log)
                failure = error
        return failure

    def _pack(self, queue: _Queue) -> None:
        name, producer_id, epoch = self._producer
        sequence, bytes_max = self._sequences[queue.log], self._limits.batch_bytes(queue.log.topic)
        builder = DefaultRecordBatchBuilder(2, 0, bool(name), producer_id, epoch, sequence, 1 << 30)
        now_ms, size = self._cluster.access.now_ms(), 0
        queue.count = queue.sendings = 0
        for key, value, headers in islice(queue.drafts, queue.count_max):
            if queue.count and size + len(value) > bytes_max:
                break
            size += builder.append(queue.count, now_ms, key, value, headers).size
            queue.count += 1
        queue.batch = bytes(builder.build())

    def _settle(self, queue: _Queue, code: int, offset: int) -> None:
        log = queue.log
        if code in _REFUSALS:
            self._narrow_down(queue, code)
            return
        check_write(code, f"write to {log.topic}")
        if offset < 0:
            raise WriterUnusableError(f"{name_of(log)} took a batch, but does not say where")
        self._sequences[log] = (self._sequences[log] + queue.count) % _SEQUENCES
        queue.extent = range(queue.extent.start if queue.extent else offset, offset + queue.count)
        queue.count_max = max(queue.count_max, 2 * queue.count)
        queue.take()

    def _narrow_down(self, queue: _Queue, code: int) -> None:
        """Halves a refused batch until the record at fault stands alone."""
        if queue.sendings > 1:
            # The earlier copy may yet be taken, under the number that the next batch would get.
            raise WriterUnusableError(
                f"{name_of(queue.log)} refused a batch that it may already have"
            )
        if code in TOO_LARGE:
            self._limits.note_refusal(queue.log.topic, len(queue.batch))
        if queue.count == 1 or code in NOT_ALLOWED:
            queue.refusals += [
                RefusedRecord(queue.log.topic, draft, code) for draft in queue.take()
            ]
        else:
            queue.batch, queue.count_max = b"", queue.count // 2
