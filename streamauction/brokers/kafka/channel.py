"""A client's connection: it writes to a campaign's partition, and reads without a group."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager, suppress

from aiokafka import TopicPartition
from aiokafka.protocol.transaction import InitProducerIdRequest

from streamauction.brokers.interface import (
    BrokerAwayError,
    BrokerRefusal,
    Channel,
    Ground,
    Inbound,
    NotTakenError,
    Outbound,
)
from streamauction.brokers.kafka.client.appender import Appender, Draft, Producer, SizeLimits
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.client.failures import TOO_LARGE, check, failure_of, patiently
from streamauction.brokers.kafka.client.reader import (
    AWAIT_MARKER_S,
    Cursor,
    ExpiredError,
    Reader,
    read_span,
    settled_end,
)
from streamauction.brokers.kafka.envelope import addressed, key_of, sender_in
from streamauction.brokers.kafka.topics import Topics, partition_of
from streamauction.messages.streams import Stream

_CONNECT_PATIENCE_S = 5.0
_LOOK_FOR_TOPICS_S = 0.2
_LOOK_FOR_PARTITIONS_S = 5.0

Listen = Mapping[Stream, str | None]


@asynccontextmanager
async def open_channel(
    access: Access, topics: Topics, listen: Listen, from_start: bool
) -> AsyncIterator[Channel]:
    async with Cluster(access) as cluster:
        channel = KafkaChannel(cluster, topics, listen)
        try:
            await channel.position(from_start)
            yield channel
        finally:
            channel.close()


class KafkaChannel(Channel):
    def __init__(self, cluster: Cluster, topics: Topics, listen: Listen) -> None:
        self._cluster = cluster
        self._reader = Reader(cluster, [])
        self._topics = topics
        self._heard = {topics.of[s]: (s, who) for s, who in listen.items() if s in topics.of}
        self._counts: dict[str, int] = {}
        self._missed_none = True
        self._limits = SizeLimits()
        self._appender: Appender | None = None
        self._turn = asyncio.Lock()
        self._looking: asyncio.Task[None] | None = None

    async def position(self, from_start: bool) -> None:
        await patiently(lambda: self._follow_new_partitions(from_start), _CONNECT_PATIENCE_S)
        self._looking = asyncio.create_task(self._keep_looking())
        self._looking.add_done_callback(lambda _: self._reader.changed.set())

    @property
    def has_given_all(self) -> bool:
        cursors = self._reader.cursors
        return self._missed_none and all(not c.records and c.position >= c.end for c in cursors)

    def close(self) -> None:
        if self._looking:
            self._looking.cancel()
        self._reader.close()

    async def send(self, messages: Sequence[Outbound]) -> None:
        async with self._turn:
            drafts: dict[tuple[str, int], list[Draft]] = defaultdict(list)
            places = {}
            for place, message in enumerate(messages):
                stream, campaign = message.stream, message.campaign
                topic = self._topics.of[stream]
                count = self._counts.get(topic) or await self._await_topic(topic)
                if campaign is not None:
                    partitions: Sequence[int] = [partition_of(campaign, count)]
                else:
                    partitions = range(count if stream is Stream.CONTROL else 1)
                draft = key_of(campaign), message.body, addressed(message.address)
                places[id(draft)] = place
                for partition in partitions:
                    drafts[topic, partition].append(draft)
            # After a failure its numbering is in doubt, so it is kept only on success.
            appender, self._appender = self._appender or await patiently(self._new_appender), None
            _extents, refused = await appender.append(drafts)
            self._appender = appender
        if refused:
            raise NotTakenError({places[id(r.draft)]: _refusal(r.topic, r.code) for r in refused})

    async def receive(self) -> Sequence[Inbound]:
        while not (messages := self._take()):
            if self._looking and self._looking.done():
                self._looking.result()
            try:
                with suppress(BrokerAwayError):
                    await self._reader.wait()
            except ExpiredError as error:
                self._missed_none = False
                with suppress(BrokerAwayError):
                    error.cursor.position = await self._cluster.start_of(error.cursor.log)
                    return []
        self._reader.fetch_ahead()
        return messages

    async def announcements(self) -> list[bytes]:
        cluster, topic = self._cluster, self._topics.of[Stream.CAMPAIGNS]
        bodies: list[bytes] = []
        for partition in range(await cluster.partition_count(topic) or 0):
            log = TopicPartition(topic, partition)
            start = await cluster.start_of(log)
            end, _is_all = await settled_end(cluster, log, AWAIT_MARKER_S)
            async with aclosing(read_span(cluster, log, start, end)) as fetches:
                async for records in fetches:
                    bodies += [record.value for record in records if record.value]
        return bodies

    def _take(self) -> list[Inbound]:
        messages = []
        for cursor in self._reader.cursors:
            stream, address = self._heard[cursor.log.topic]
            for record in cursor.records:
                sender = sender_in(record.headers)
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
            end = await cluster.end_of(log, committed=True)
            position = await cluster.start_of(log) if from_start else end
            self._missed_none &= not position
            cursors.append(Cursor(log, position, end))
            self._reader.changed.set()
        self._counts |= counts

    async def _await_topic(self, topic: str) -> int:
        async def attempt() -> int:
            if count := await self._cluster.partition_count(topic):
                return count
            raise BrokerAwayError(f"{topic} does not exist; the auctioneer makes it as it starts")

        self._counts[topic] = await patiently(attempt)
        return self._counts[topic]

    async def _new_appender(self) -> Appender:
        answer = await self._cluster.ask_any(InitProducerIdRequest(None, 0), "start writing")
        check(answer.error_code, "start writing")
        producer = Producer(None, answer.producer_id, answer.producer_epoch)
        return Appender(self._cluster, self._limits, producer)


def _refusal(topic: str, code: int) -> BrokerRefusal:
    ground = Ground.TOO_LARGE if code in TOO_LARGE else Ground.DENIED
    return BrokerRefusal(ground, str(failure_of(code, f"write to {topic}")))
