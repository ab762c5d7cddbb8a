"""Kafka as a `Broker`."""

from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, aclosing
from pathlib import Path

from aiokafka import TopicPartition

from streamauction.brokers.interface import Broker, BrokerAwayError, BrokerError, Channel, RunShard
from streamauction.brokers.kafka.channel import open_channel
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.client.reader import AWAIT_MARKER_S, read_span, settled_end
from streamauction.brokers.kafka.envelope import key_of
from streamauction.brokers.kafka.instance import Instance
from streamauction.brokers.kafka.journal.history import check_whole, load_span
from streamauction.brokers.kafka.topics import Topics
from streamauction.brokers.settings import BrokerSettings
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream

# A dead instance's transaction is aborted after 30 s, and Kafka looks for those every 10 s.
_AWAIT_ABORT_S = 45.0


class KafkaBroker(Broker):
    keeps_decisions = True

    def __init__(self, settings: BrokerSettings) -> None:
        self._access = Access(settings)
        self._topics = Topics(settings.prefix)
        self._instance: Instance | None = None

    async def serve(self, run_shard: RunShard, data: Path) -> None:
        self._access.now_ms = self.now_ms or self._access.now_ms
        self._instance = Instance(self._access, self._topics, run_shard)
        await self._instance.run(data)

    @property
    def ready(self) -> bool:
        return self._instance is not None and self._instance.ready

    def channel(
        self, listen: Mapping[Stream, str | None], *, from_start: bool = False
    ) -> AbstractAsyncContextManager[Channel]:
        return open_channel(self._access, self._topics, listen, from_start)

    async def read_journal(self, data: Path, campaign: str | None = None) -> Journal:
        topics, journal = self._topics, Journal.scratch()
        try:
            async with Cluster(self._access) as cluster:
                count = await cluster.partition_count(topics.journal)
                if count is None:
                    raise BrokerError(f"there is no topic {topics.journal}; is --prefix right?")
                for partition in range(count):
                    log = topics.journal_log(partition)
                    end, _is_all = await settled_end(cluster, log, AWAIT_MARKER_S)
                    span = partition, await cluster.start_of(log), end
                    await load_span(
                        cluster, topics, span, lambda key, _: campaign in (None, key), journal
                    )
            query = "SELECT DISTINCT campaign FROM events"
            for (name,) in journal.rows(query):
                check_whole(journal, name, topics)
        except BaseException:
            journal.close()
            raise
        return journal

    async def read_decisions(self, campaign: str | None = None) -> AsyncIterator[bytes]:
        topic, key = self._topics.of[Stream.DECISIONS], key_of(campaign)
        async with Cluster(self._access) as cluster:
            for partition in range(await cluster.partition_count(topic) or 0):
                log = TopicPartition(topic, partition)
                end, is_all = await settled_end(cluster, log, _AWAIT_ABORT_S)
                if not is_all:
                    raise BrokerAwayError(f"{name_of(log)} is held up by an open transaction")
                reading = read_span(cluster, log, await cluster.start_of(log), end)
                async with aclosing(reading) as fetches:
                    async for records in fetches:
                        for record in records:
                            if key is None or record.key in (key, None):
                                yield record.value or b""
