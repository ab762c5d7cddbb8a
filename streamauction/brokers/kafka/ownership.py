"""Becomes a partition's only writer, also when the number of partitions has changed.

A new number gives campaigns new owners. So first every partition is sealed: its old writer is
fenced, it is seen to have no open campaign, and its header takes the new number. Only when all
are sealed does each take over the places of the closed campaigns that are now its own. A first
start and a restore from a backup go the same way.
"""

from contextlib import aclosing
from dataclasses import dataclass, field
from functools import partial

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.appender import SizeLimits
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.failures import patiently
from streamauction.brokers.kafka.client.writer import Writer
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.topics import Topics, partition_of


@dataclass(frozen=True)
class Share:
    """A partition that the group has given to this instance."""

    topics: Topics
    partition: int
    partitions: int
    limits: SizeLimits = field(default_factory=SizeLimits)

    def owns(self, campaign: str) -> bool:
        return partition_of(campaign, self.partitions) == self.partition

    def writer(self, cluster: Cluster, partition: int) -> Writer:
        return Writer(cluster, self.topics, partition, self.limits)


async def take_over(share: Share, cluster: Cluster, writer: Writer, state_count: int) -> Catalogue:
    own = await _seal(share, cluster, writer, share.partition)
    if not own.settled:
        await _adopt_closed_campaigns(share, cluster, own, state_count)
    # Written even if unchanged, as only a write shows that what we read was the whole of it.
    own.mark(share.partitions, settled=True)
    async with writer.transaction():
        await writer.write(own.take_changes())
    return own


async def _adopt_closed_campaigns(
    share: Share, cluster: Cluster, own: Catalogue, state_count: int
) -> None:
    # The arrivals topic may have been made again with fewer partitions, leaving some ownerless.
    for orphan in range(share.partition + share.partitions, state_count, share.partitions):
        async with aclosing(share.writer(cluster, orphan)) as orphan_writer:
            await _seal(share, cluster, orphan_writer, orphan)
    for partition in set(range(state_count)) - {share.partition}:
        other = await patiently(partial(_sealed, share, cluster, partition))
        for campaign, place in other.places.items():
            if share.owns(campaign):
                own.adopt(campaign, place)


async def _seal(share: Share, cluster: Cluster, writer: Writer, partition: int) -> Catalogue:
    await writer.start()  # Fence first. Only then is what we read final.
    for log in (share.topics.state_log(partition), share.topics.journal_log(partition)):
        writer.expect(log, await cluster.end_of(log, committed=False))
    catalogue = await Catalogue.read(cluster, share.topics, partition, fenced=True)
    if catalogue.partitions != share.partitions:
        if catalogue.partitions is None:
            await catalogue.rebuild(cluster)
        _refuse_open_campaigns(share, catalogue)
        catalogue.mark(share.partitions, settled=False)
        async with writer.transaction():
            await writer.write(catalogue.take_changes())
    return catalogue


async def _sealed(share: Share, cluster: Cluster, partition: int) -> Catalogue:
    catalogue = await Catalogue.read(cluster, share.topics, partition, fenced=False)
    if catalogue.partitions != share.partitions:
        if catalogue.partitions is not None:
            _refuse_open_campaigns(share, catalogue)
        raise BrokerAwayError(f"partition {partition} has yet to be taken over")
    return catalogue


def _refuse_open_campaigns(share: Share, catalogue: Catalogue) -> None:
    before = catalogue.partitions
    for campaign in catalogue.open_starts():
        if before or partition_of(campaign, share.partitions) != catalogue.partition:
            raise BrokerError(
                f"the partition count of {share.topics.arrivals} has changed "
                f"{f'from {before} ' if before else ''}to {share.partitions} while the campaign "
                f"{campaign!r} is open; make the topic again with its old count, close every "
                "campaign, and only then add partitions"
            )
