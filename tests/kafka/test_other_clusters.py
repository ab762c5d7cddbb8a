"""What other products do otherwise, imitated on Apache Kafka."""

import asyncio
from contextlib import aclosing

import pytest
from aiokafka.conn import AIOKafkaConnection

from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.ownership import Share
from streamauction.brokers.kafka.provisioning import Inspector
from streamauction.brokers.kafka.shard import open_shard
from streamauction.brokers.kafka.topics import Topics
from streamauction.client import BrokerSettings


@pytest.fixture
def access(site):
    site.create("arrivals", 1)
    return Access(BrokerSettings(site.node.url))


@pytest.fixture
def share(site):
    return Share(Topics(site.prefix), 0, 1)


def test_a_control_batch_ahead_of_the_first_write_is_accepted_as_redpanda_puts_it(
    site, access, share
):
    site.create("journal", 1)
    log = share.topics.journal_log(0)

    async def write():
        async with Cluster(access) as cluster, aclosing(share.writer(cluster, 0)) as writer:
            await writer.start()
            writer.expect(log, await cluster.end_of(log, committed=False))
            async with writer.transaction():  # It leaves its marker and nothing else.
                await writer._enlist({log: []})
            async with writer.transaction():
                return (await writer.write({log: [(b"city", b"event", [])]}))[log]

    assert asyncio.run(write()) == range(1, 2)
    assert site.consume("journal") == b"event\n"


def offering(monkeypatch, key, versions):
    look_up = AIOKafkaConnection._do_version_lookup

    async def altered(connection):
        await look_up(connection)
        del connection._versions[key]
        connection._versions |= {key: versions} if versions else {}

    monkeypatch.setattr(AIOKafkaConnection, "_do_version_lookup", altered)


@pytest.mark.parametrize(
    ("key", "versions", "name"),
    [(22, None, "InitProducerId"), (24, (90, 99), "AddPartitionsToTxn"), (1, None, "Fetch")],
)
def test_a_missing_api_is_named(access, share, monkeypatch, key, versions, name):
    offering(monkeypatch, key, versions)

    async def serve():
        async with open_shard(access, share) as shard:
            await shard.receive(1)

    with pytest.raises(BrokerError, match=f"does not offer Kafka's {name} API"):
        asyncio.run(serve())


def test_a_cluster_that_describes_no_settings_is_served(access, share, monkeypatch):
    offering(monkeypatch, 32, None)

    async def inspect():
        async with Cluster(access) as cluster:
            await (inspector := Inspector(cluster, share.topics)).inspect()
            return inspector.in_sync_needed(share.topics.journal)

    assert asyncio.run(inspect()) == 1
