"""One running auctioneer: it keeps a shard alive for each partition that the group gives it."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path

import structlog

from streamauction.backoff import Backoff
from streamauction.brokers.interface import BrokerAwayError, RunShard
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.client.failures import DeniedError, patiently
from streamauction.brokers.kafka.client.membership import Membership, instance_name
from streamauction.brokers.kafka.ownership import Share
from streamauction.brokers.kafka.provisioning import Inspector, ensure_topics
from streamauction.brokers.kafka.shard import KafkaShard, open_shard
from streamauction.brokers.kafka.topics import Topics
from streamauction.concurrency import first_to_end
from streamauction.messages.streams import Stream

_WATCH_EVERY_S = 0.5
_INSPECT_EVERY_S = 10.0
_RETRY_MIN_S = 0.05
_RETRY_MAX_S = 5.0
# A shard that is restored after a refusal most likely meets it again with its first batch.
_PROBATION_S = 3.0

log = structlog.get_logger()


class Instance:
    def __init__(self, access: Access, topics: Topics, run_shard: RunShard) -> None:
        self._access = access
        self._topics = topics
        self._run_shard = run_shard
        self._away: str | None = None
        self._assigned: set[int] | None = None
        self._shards: dict[int, KafkaShard] = {}
        self._trusted_from: dict[int, float] = {}
        self._unwritable: dict[int, str] = {}
        self._changed = asyncio.Event()

    @property
    def ready(self) -> bool:
        return (
            not self._away
            and self._assigned is not None
            and all(map(self._answers, self._assigned))
        )

    def _answers(self, partition: int) -> bool:
        return (
            partition in self._shards
            and self._shards[partition].answering
            and partition not in self._unwritable
            and time.monotonic() >= self._trusted_from.get(partition, 0)
        )

    async def run(self, data: Path) -> None:
        with instance_name(data) as name:
            async with Cluster(self._access, name) as cluster:
                inspector = Inspector(cluster, self._topics)
                while True:
                    try:
                        await self._run_while_count_holds(cluster, inspector, name)
                    except BrokerAwayError as error:
                        self._note_away(error)
                        await asyncio.sleep(_WATCH_EVERY_S)
                    finally:
                        self._assigned = None

    async def _run_while_count_holds(
        self, cluster: Cluster, inspector: Inspector, name: str
    ) -> None:
        topics = self._topics
        await cluster.partition_count(topics.arrivals)  # It tells at once if the broker is away.
        partitions = (await ensure_topics(cluster, topics))[topics.arrivals]
        await patiently(inspector.inspect)
        membership = Membership(cluster, topics, name, partitions)
        await first_to_end(
            self._watch(cluster, inspector, partitions),
            _keep_inspecting(inspector),
            membership.run(self._on_assigned),
            self._follow_assignment(membership, partitions),
        )

    async def _watch(self, cluster: Cluster, inspector: Inspector, partitions: int) -> None:
        """Returns when the number of partitions changes."""
        topics = self._topics
        written = topics.journal, topics.state, topics.of[Stream.DECISIONS]
        while True:
            try:
                count = (await cluster.partition_counts([topics.arrivals, *written])).get(
                    topics.arrivals
                )
            except BrokerAwayError as error:
                self._note_away(error)
            else:
                if self._away:
                    log.info("connected")
                self._away = None
                self._note_unwritable(cluster, inspector, written)
                # A node that has just started may not know of the topic yet.
                if count not in (partitions, None):
                    log.warning("the partition count has changed", before=partitions, now=count)
                    return
            await asyncio.sleep(_WATCH_EVERY_S)

    def _note_unwritable(
        self, cluster: Cluster, inspector: Inspector, topics: tuple[str, ...]
    ) -> None:
        """So an idle instance knows that it could not answer, before a bid finds it out."""
        unwritable = {
            at.partition: name_of(at)
            for at, replicas in cluster.replicas.items()
            if at.topic in topics
            and replicas.in_sync < min(inspector.in_sync_needed(at.topic), replicas.assigned)
        }
        if unwritable and not self._unwritable:
            log.warning("too few replicas are in sync to write", to=sorted(unwritable.values()))
        self._unwritable = unwritable

    def _note_away(self, error: BrokerAwayError) -> None:
        if self._away != str(error):
            log.warning("the broker is away; reconnecting", cause=str(error))
        self._away = str(error)

    def _on_assigned(self, partitions: set[int] | None) -> None:
        self._assigned = partitions
        self._changed.set()

    async def _follow_assignment(self, membership: Membership, partitions: int) -> None:
        """Shards that stay ours run on through a rebalance. Fencing makes that safe."""
        tasks: dict[int, asyncio.Task[None]] = {}
        try:
            while True:
                await self._changed.wait()
                self._changed.clear()
                for task in tasks.values():
                    if task.done():
                        task.result()
                if (assigned := self._assigned) is None:
                    continue
                if assigned != set(tasks):
                    log.info("partitions assigned", partitions=sorted(assigned), of=partitions)
                await _end([tasks[partition] for partition in set(tasks) - assigned])
                tasks = {partition: tasks[partition] for partition in assigned & set(tasks)}
                # If we were out of the group for a while, another may have served these.
                for shard in self._shards.values():
                    shard.test_fence()
                for partition in assigned - set(tasks):
                    share = Share(self._topics, partition, partitions)
                    tasks[partition] = asyncio.create_task(self._keep_serving(share, membership))
                    tasks[partition].add_done_callback(lambda _: self._changed.set())
        finally:
            await _end(list(tasks.values()))

    async def _keep_serving(self, share: Share, membership: Membership) -> None:
        """After any failure or doubt, what is in memory is dropped and restored from Kafka."""
        backoff, probation_s = Backoff(_RETRY_MIN_S, _RETRY_MAX_S), 0.0
        while True:
            serving_from = None
            try:
                await membership.confirm(share.partition)
                async with open_shard(self._access, share) as shard:
                    serving_from = time.monotonic()
                    self._trusted_from[share.partition] = serving_from + probation_s
                    self._shards[share.partition] = shard
                    try:
                        await self._run_shard(shard)
                    finally:
                        del self._shards[share.partition]
            except DeniedError as error:
                probation_s = _PROBATION_S
                event = "the broker refused a message; it stays pending"
                log.error(event, partition=share.partition, cause=str(error))
            except BrokerAwayError as error:
                probation_s = 0.0
                log.warning(
                    "restoring a partition again", partition=share.partition, cause=str(error)
                )
            if serving_from is not None and time.monotonic() - serving_from > _PROBATION_S:
                backoff.reset()
            await backoff.wait()


async def _keep_inspecting(inspector: Inspector) -> None:
    while True:
        await asyncio.sleep(_INSPECT_EVERY_S)
        with suppress(BrokerAwayError):
            await inspector.inspect()


async def _end(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        if not task.cancelling():
            task.cancel()
    if tasks:
        await asyncio.wait(tasks)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # The first failure is being raised already.
