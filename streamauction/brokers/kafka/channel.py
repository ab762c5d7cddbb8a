"""A client's connection: it writes to a campaign's partition, and reads without a group."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from aiokafka import TopicPartition

from streamauction.brokers.interface import BrokerAwayError, Channel, Inbound, Outbound
from streamauction.brokers.kafka.cluster import Access, Cluster
from streamauction.brokers.kafka.envelope import addressed, key_of, sender_of
from streamauction.brokers.kafka.failures import patiently
from streamauction.brokers.kafka.reader import Cursor, ExpiredError, Reader
from streamauction.brokers.kafka.topics import Topics, partition_of
from streamauction.brokers.kafka.writer import WRITE_TIMEOUT_S, SizeLimits, Writer, new_drafts
from streamauction.messages.streams import Stream

_CONNECT_PATIENCE_S = 5.0
_LOOK_FOR_TOPICS_S = 0.2
_LOOK_FOR_PARTITIONS_S = 5.0

Listen = Mapping[Stream, str | None]


@asynccontextmanager
async def open_channel(
    access: Access, topics: Topics, listen: Listen, from_start: bool
) -> AsyncIterator[Channel]:
    # A fetch that waits for news would hold up any other question on its connection.
    async with Cluster(access) as asking, Cluster(access) as fetching:
        channel = KafkaChannel(asking, Reader(fetching, []), topics, listen)
        try:
            await channel.position(from_start)
            yield channel
        finally:
            await channel.close()


class KafkaChannel(Channel):
    def __init__(self, cluster: Cluster, reader: Reader, topics: Topics, listen: Listen) -> None:
        self._cluster = cluster
        self._reader = reader
        self._topics = topics
        self._heard = {topics.of[s]: (s, who) for s, who in listen.items() if s in topics.of}
        self._counts: dict[str, int] = {}
        self._limits = SizeLimits()
        self._writer: Writer | None = None
        self._turn = asyncio.Lock()
        self._looking: asyncio.Task[None] | None = None

    async def position(self, from_start: bool) -> None:
        await patiently(lambda: self._follow_new_partitions(from_start), _CONNECT_PATIENCE_S)
        self._looking = asyncio.create_task(self._keep_looking())
        self._looking.add_done_callback(lambda _: self._reader.changed.set())

    async def close(self) -> None:
        if self._looking:
            self._looking.cancel()
        self._reader.close()
        await self._drop_writer()

    async def send(self, messages: Sequence[Outbound]) -> None:
        async with self._turn:
            drafts = new_drafts()
            for stream, address, campaign, body in messages:
                topic = self._topics.of[stream]
                count = self._counts.get(topic) or await self._await_topic(topic)
                if campaign is not None:
                    partitions: Sequence[int] = [partition_of(campaign, count)]
                else:
                    partitions = range(count if stream is Stream.CONTROL else 1)
                for partition in partitions:
                    drafts[topic, partition].append((key_of(campaign), body, addressed(address)))
            try:
                async with asyncio.timeout(WRITE_TIMEOUT_S):
                    await (self._writer or await patiently(self._start_writer)).write(drafts)
            except BaseException as error:
                await self._drop_writer()
                if isinstance(error, TimeoutError):
                    raise BrokerAwayError("Kafka did not confirm a message in time") from None
                raise

    async def receive(self) -> Sequence[Inbound]:
        while not (messages := self._take()):
            if self._looking and self._looking.done():
                self._looking.result()
            try:
                with suppress(BrokerAwayError):
                    await self._reader.wait()
            except ExpiredError as error:
                with suppress(BrokerAwayError):
                    error.cursor.position = await self._cluster.start_of(error.cursor.log)
                    return []
        self._reader.fetch_ahead()
        return messages

    def _take(self) -> list[Inbound]:
        messages = []
        for cursor in self._reader.cursors:
            stream, address = self._heard[cursor.log.topic]
            for record in cursor.records:
                sender = sender_of(record)
                if address is None or address == sender:
                    messages.append(Inbound(stream, sender, record.value or b""))
            cursor.records.clear()
        return messages

    async def _keep_looking(self) -> None:
        while True:
            all_there = self._heard.keys() <= self._counts.keys()
            await asyncio.sleep(_LOOK_FOR_PARTITIONS_S if all_there else _LOOK_FOR_TOPICS_S)
            with suppress(BrokerAwayError):
                await self._follow_new_partitions(from_start=True)

    async def _follow_new_partitions(self, from_start: bool) -> None:
        cluster, cursors = self._cluster, self._reader.cursors
        counts = await cluster.partition_counts(self._heard)
        logs = {TopicPartition(topic, p) for topic, count in counts.items() for p in range(count)}
        for log in sorted(logs - {cursor.log for cursor in cursors}):
            position = cluster.start_of(log) if from_start else cluster.end_of(log, committed=True)
            cursors.append(Cursor(log, await position))
            self._reader.changed.set()
        self._counts |= counts

    async def _await_topic(self, topic: str) -> int:
        async def attempt() -> int:
            if count := await self._cluster.partition_count(topic):
                return count
            raise BrokerAwayError(f"{topic} does not exist; the auctioneer makes it as it starts")

        self._counts[topic] = await patiently(attempt, WRITE_TIMEOUT_S)
        return self._counts[topic]

    async def _start_writer(self) -> Writer:
        await self._drop_writer()
        self._writer = writer = Writer(self._cluster.access, self._limits)
        await writer.start()
        return writer

    async def _drop_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            await writer.aclose()
