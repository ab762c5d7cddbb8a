"""This instance's place in the consumer group, which shares out the partitions.

The group's consumer reads nothing. Each shard reads for itself, once it has fenced the last owner.
"""

import asyncio
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import structlog
from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.assignors.range import RangePartitionAssignor
from aiokafka.coordinator.protocol import ConsumerProtocol
from aiokafka.errors import InvalidSessionTimeoutError
from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.protocol.group import LeaveGroupRequest

from streamauction.brokers.kafka.adapter import member_id_of, set_session_timeout, stop_consumer
from streamauction.brokers.kafka.cluster import Access, Cluster
from streamauction.brokers.kafka.failures import NETWORK_FAILURES, check, failure_of, patiently
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal.lock import sole_writer
from streamauction.journal.schema import JournalError

OnAssigned = Callable[[set[int] | None], None]
"""Takes our partitions, or None while they are being shared out."""

# A dead instance's partitions wait this long. It is the least that Kafka allows by default.
_SESSION_MS = 6_000
_SESSION_MAX_MS = 45_000
_HEARTBEAT_MS = 300
_LOOK_AGAIN_S = 0.1

log = structlog.get_logger()


@contextmanager
def instance_name(data: Path) -> Iterator[str]:
    """The same from one run to the next, where the data folder can be had for this one alone.

    The folder holds nothing else, and an instance works without it.
    """
    name = f"streamauction-{secrets.token_hex(8)}"
    with ExitStack() as stack:
        with suppress(JournalError, OSError, UnicodeError):
            stack.enter_context(sole_writer(data))
            file = data / "kafka-instance"
            if file.exists() and re.fullmatch(r"streamauction-\w{16}", stored := file.read_text()):
                name = stored
            else:
                file.write_text(name)
        yield name


class Membership:
    def __init__(self, access: Access, cluster: Cluster, topics: Topics, name: str) -> None:
        self._access = access
        self._cluster = cluster
        self._topics = topics
        self._name = name
        self._member_id = ""
        self._session_ms = _SESSION_MS

    async def run(self, on_assigned: OnAssigned) -> None:
        """Stay in the group until cancelled."""
        await self._expel_former_self()
        group = self._topics.group
        try:
            with suppress(InvalidSessionTimeoutError):
                await self._stay(on_assigned)
            self._session_ms = _SESSION_MAX_MS
            await self._stay(on_assigned)
        except NETWORK_FAILURES as error:
            raise failure_of(error, f"join the group {group}") from None

    async def confirm(self, partition: int) -> None:
        """Wait until the coordinator itself says that the partition is ours.

        An instance that was frozen still believes so, and would fence the rightful owner.
        """
        ours = TopicPartition(self._topics.arrivals, partition)
        while True:
            state, members = await patiently(self._describe)
            share = next((member[-1] for member in members if member[0] == self._member_id), None)
            settled = state == "Stable" and share
            if settled and ours in ConsumerProtocol.ASSIGNMENT.decode(share).partitions():
                return
            await asyncio.sleep(_LOOK_AGAIN_S)

    async def _stay(self, on_assigned: OnAssigned) -> None:
        consumer = AIOKafkaConsumer(
            **self._access.options(self._name),
            group_id=self._topics.group,
            enable_auto_commit=False,
            session_timeout_ms=self._session_ms,
            rebalance_timeout_ms=_SESSION_MAX_MS,
            heartbeat_interval_ms=_HEARTBEAT_MS,
            request_timeout_ms=_SESSION_MAX_MS + 5_000,
            partition_assignment_strategy=[RangePartitionAssignor],
        )

        def on_rebalance(assigned: set[TopicPartition] | None) -> None:
            if assigned is not None:
                consumer.pause(*assigned)
                self._member_id = member_id_of(consumer)
                on_assigned({tp.partition for tp in assigned if tp.topic == self._topics.arrivals})
                return
            if self._member_id and not member_id_of(consumer):
                # A step that outlasts the session would otherwise be handed round for ever.
                self._session_ms = min(2 * self._session_ms, _SESSION_MAX_MS)
                set_session_timeout(consumer, self._session_ms)
                log.warning("the group took us for dead", next_session_s=self._session_ms // 1000)
            on_assigned(None)

        try:
            await consumer.start()
            # Kafka lets the offsets of a topic expire unless the group subscribes to it.
            inputs = [self._topics.arrivals, self._topics.control]
            consumer.subscribe(inputs, listener=_Listener(on_rebalance))
            while True:
                await consumer.getmany(timeout_ms=1000)  # It shows life, and raises failures.
        finally:
            await stop_consumer(consumer)

    async def _expel_former_self(self) -> None:
        """We hold its data folder, so it is dead, and its session need not be waited out."""
        group = self._topics.group
        _state, members = await patiently(self._describe)
        for member_id, client_id, *_ in members:
            if client_id == self._name:
                request = LeaveGroupRequest(group, member_id)
                await self._cluster.ask_group(group, request, f"leave the group {group}")

    async def _describe(self) -> tuple[str, list[Any]]:
        group = self._topics.group
        action = f"describe the group {group}"
        answer = await self._cluster.ask_group(group, DescribeGroupsRequest([group]), action)
        code, _group, state, _type, _protocol, members, *_ = answer.groups[0]
        check(code, action)
        return state, members


class _Listener(ConsumerRebalanceListener):  # type: ignore[misc]
    """aiokafka swallows what a listener raises, so the work is done elsewhere."""

    def __init__(self, on_rebalance: Callable[[set[TopicPartition] | None], None]) -> None:
        self._on_rebalance = on_rebalance

    def on_partitions_revoked(self, revoked: object) -> None:
        self._on_rebalance(None)

    def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        self._on_rebalance(assigned)
