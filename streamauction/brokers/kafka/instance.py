"""One running auctioneer: it keeps a shard alive for each partition that the group gives it."""

import asyncio
from pathlib import Path

import structlog

from streamauction.brokers.interface import BrokerAwayError, RunShard
from streamauction.brokers.kafka.adapter import tune_for_service
from streamauction.brokers.kafka.cluster import Access, Cluster
from streamauction.brokers.kafka.failures import DeniedError
from streamauction.brokers.kafka.membership import Membership, instance_name
from streamauction.brokers.kafka.ownership import Claim
from streamauction.brokers.kafka.provisioning import check_journal_is_kept, ensure_topics
from streamauction.brokers.kafka.shard import KafkaShard, open_shard
from streamauction.brokers.kafka.topics import Topics
from streamauction.tasks import first_to_end

_WATCH_EVERY_S = 0.5
_RETRY_MIN_S = 0.05
_RETRY_MAX_S = 5.0

log = structlog.get_logger()


class Instance:
    def __init__(self, access: Access, topics: Topics, run_shard: RunShard) -> None:
        self._access = access
        self._topics = topics
        self._run_shard = run_shard
        self._away: str | None = None
        self._assigned: set[int] | None = None
        self._shards: dict[int, KafkaShard] = {}
        self._changed = asyncio.Event()

    @property
    def ready(self) -> bool:
        listening = {partition for partition, shard in self._shards.items() if shard.listening}
        return not self._away and self._assigned is not None and self._assigned <= listening

    async def run(self, data: Path) -> None:
        tune_for_service()
        with instance_name(data) as name:
            async with Cluster(self._access) as cluster:
                while True:
                    try:
                        await self._run_while_count_holds(cluster, name)
                    except BrokerAwayError as error:
                        self._note_away(error)
                        await asyncio.sleep(_WATCH_EVERY_S)
                    finally:
                        self._assigned = None

    async def _run_while_count_holds(self, cluster: Cluster, name: str) -> None:
        topics = self._topics
        await cluster.partition_count(topics.arrivals)  # It tells at once if the broker is away.
        partitions = (await ensure_topics(cluster, topics))[topics.arrivals]
        await check_journal_is_kept(cluster, topics)
        membership = Membership(self._access, cluster, topics, name)
        await first_to_end(
            self._watch(cluster, partitions),
            membership.run(self._on_assigned),
            self._follow_assignment(membership, partitions),
        )

    async def _watch(self, cluster: Cluster, partitions: int) -> None:
        """Returns when the number of partitions changes."""
        arrivals = self._topics.arrivals
        while True:
            try:
                count = await cluster.partition_count(arrivals)
            except BrokerAwayError as error:
                self._note_away(error)
            else:
                if self._away:
                    log.info("connected")
                self._away = None
                # A node that has just started may not know of the topic yet.
                if count not in (partitions, None):
                    log.warning("the partition count has changed", before=partitions, now=count)
                    return
            await asyncio.sleep(_WATCH_EVERY_S)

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
                    claim = Claim(self._topics, partition, partitions)
                    tasks[partition] = asyncio.create_task(self._keep_serving(claim, membership))
                    tasks[partition].add_done_callback(lambda _: self._changed.set())
        finally:
            await _end(list(tasks.values()))

    async def _keep_serving(self, claim: Claim, membership: Membership) -> None:
        """After any failure or doubt, what is in memory is dropped and restored from Kafka."""
        loop, pause_s = asyncio.get_running_loop(), _RETRY_MIN_S
        while True:
            serving_from = None
            try:
                await membership.confirm(claim.partition)
                async with open_shard(self._access, claim) as shard:
                    serving_from = loop.time()
                    self._shards[claim.partition] = shard
                    try:
                        await self._run_shard(shard)
                    finally:
                        del self._shards[claim.partition]
            except DeniedError as error:
                event = "the broker refused a message; it stays pending"
                log.error(event, partition=claim.partition, cause=str(error))
            except BrokerAwayError as error:
                log.warning(
                    "restoring a partition again", partition=claim.partition, cause=str(error)
                )
            if serving_from is not None and loop.time() - serving_from > 2 * _RETRY_MAX_S:
                pause_s = _RETRY_MIN_S
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _RETRY_MAX_S)


async def _end(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        if not task.cancelling():
            task.cancel()
    if tasks:
        await asyncio.wait(tasks)
    for task in tasks:
        if not task.cancelled():
            task.exception()  # The first failure is being raised already.
