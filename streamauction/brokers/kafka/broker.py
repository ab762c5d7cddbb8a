"""Kafka as a `Broker`."""

import asyncio
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, suppress
from pathlib import Path

from aiokafka import TopicPartition

from streamauction.brokers.interface import Broker, BrokerError, Channel, RunShard
from streamauction.brokers.kafka.channel import open_channel
from streamauction.brokers.kafka.cluster import Cluster
from streamauction.brokers.kafka.connections import Access
from streamauction.brokers.kafka.history import check_whole, load_span
from streamauction.brokers.kafka.instance import Instance
from streamauction.brokers.kafka.topics import Topics
from streamauction.brokers.settings import BrokerSettings
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream

_AWAIT_MARKER_S = 2.0


class KafkaBroker(Broker):
    keeps_decisions = True

    def __init__(self, settings: BrokerSettings) -> None:
        self._access = Access(settings)
        self._topics = Topics(settings.prefix)
        self._instance: Instance | None = None

    async def serve(self, run_shard: RunShard, data: Path) -> None:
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
                    span = partition, await cluster.start_of(log), await _settled_end(cluster, log)
                    await load_span(
                        cluster, topics, span, lambda key, _: campaign in (None, key), journal
                    )
            query = "SELECT DISTINCT campaign FROM events"
            check_whole(journal, [name for (name,) in journal.rows(query)], topics)
        except BaseException:
            journal.close()
            raise
        return journal


async def _settled_end(cluster: Cluster, log: TopicPartition) -> int:
    """A payer can see a decision a moment before its transaction's marker reaches the journal."""
    written = await cluster.end_of(log, committed=False)
    end = await cluster.end_of(log, committed=True)
    with suppress(TimeoutError):
        async with asyncio.timeout(_AWAIT_MARKER_S):
            while end < written:
                await asyncio.sleep(0.01)
                end = await cluster.end_of(log, committed=True)
    return end
