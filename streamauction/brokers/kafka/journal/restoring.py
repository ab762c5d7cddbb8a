"""Loads a backup's events into an empty journal topic. The next start builds the rest from them."""

from collections.abc import Iterator
from contextlib import aclosing

from aiokafka import TopicPartition
from aiokafka.protocol.admin import DeleteGroupsRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.appender import SizeLimits
from streamauction.brokers.kafka.client.cluster import Cluster, Coordinator, Role
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.client.failures import check, patiently
from streamauction.brokers.kafka.client.writer import Draft, Writer
from streamauction.brokers.kafka.journal.stored import pack_events
from streamauction.brokers.kafka.provisioning import ensure_topics
from streamauction.brokers.kafka.topics import Topics, partition_of
from streamauction.brokers.settings import BrokerSettings
from streamauction.journal.store import Journal

_TRANSACTION_BYTES = 4 << 20
_RECORD_BYTES_MAX = 256 << 10
# A killed instance stays a member until its session ends.
_AWAIT_EMPTY_GROUP_S = 60.0
_GROUP_NOT_EMPTY, _NO_SUCH_GROUP = 68, 69


async def check_vacant(settings: BrokerSettings) -> None:
    topics = Topics(settings.prefix)
    async with Cluster(Access(settings)) as cluster:
        for log_of in (topics.journal_log, topics.state_log):
            for partition in range(await cluster.partition_count(log_of(0).topic) or 0):
                if await cluster.end_of(log_of(partition), committed=False):
                    raise BrokerError(
                        f"{log_of(0).topic} is not empty. Stop every instance, and delete the "
                        f"topics {topics.journal} and {topics.state}; or give a new --prefix"
                    )


async def load_journal(settings: BrokerSettings, backup: Journal) -> None:
    """The group's offsets go first, so that all input since the backup is read again."""
    topics = Topics(settings.prefix)
    async with Cluster(Access(settings)) as cluster:
        await patiently(lambda: _delete_group(cluster, topics), _AWAIT_EMPTY_GROUP_S)
        count = (await ensure_topics(cluster, topics))[topics.arrivals]
        try:
            for partition in range(count):
                own = [c for c in backup.campaigns() if partition_of(c, count) == partition]
                await _load(
                    Writer(cluster, topics, partition, SizeLimits()),
                    topics.journal_log(partition),
                    backup,
                    own,
                )
        except (BrokerAwayError, BrokerError) as error:
            raise BrokerError(
                f"{error}. Do not serve from {topics.journal}, which is incomplete: delete it, "
                "and restore again"
            ) from None


async def _delete_group(cluster: Cluster, topics: Topics) -> None:
    group, action = (
        Coordinator(cluster, Role.GROUP, topics.group),
        f"delete the group {topics.group}",
    )
    ((_name, code),) = (await group.ask(DeleteGroupsRequest([topics.group]), action)).results
    if code == _GROUP_NOT_EMPTY:
        raise BrokerAwayError(f"the group {topics.group} still has members; stop every instance")
    if code != _NO_SUCH_GROUP:
        check(group.heed(code), action)


async def _load(writer: Writer, log: TopicPartition, backup: Journal, campaigns: list[str]) -> None:
    async with aclosing(writer):
        await writer.start()
        writer.expect(log, 0)
        for campaign in campaigns:
            for records in _slices(backup, campaign):
                drafts: list[Draft] = []
                pack_events(campaign, records, drafts, _RECORD_BYTES_MAX)
                async with writer.transaction():
                    await writer.write({log: drafts})


def _slices(backup: Journal, campaign: str) -> Iterator[list[bytes]]:
    records, size = [], 0
    for (record,) in backup.rows(
        "SELECT record FROM events WHERE campaign = ? ORDER BY number", campaign
    ):
        records.append(record)
        if (size := size + len(record)) >= _TRANSACTION_BYTES:
            yield records
            records, size = [], 0
    yield records
