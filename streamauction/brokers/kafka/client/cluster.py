"""Which node to ask, and the plain questions that are asked of them.

Any node's word may be out of date: one that is cut off still believes that it leads.
"""

import asyncio
import random
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple, Self

from aiokafka import TopicPartition, errors
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.connections import (
    ANSWER_WITHIN_S,
    Access,
    Address,
    Connections,
    TurnedAwayError,
)
from streamauction.brokers.kafka.client.failures import check, patiently

_ASK_ANOTHER_AFTER_S = 0.25
_NODES_IN_TURN = 3
_TRY_AGAIN_S = 0.4
_EARLIEST, _LATEST = -2, -1


class Replicas(NamedTuple):
    assigned: int
    in_sync: int
    """None are while the partition has no leader."""


class Cluster:
    """It connects on first use, and again after a failure. Use it with `async with`."""

    def __init__(self, access: Access, client_id: str = "streamauction") -> None:
        self.access = access
        self.controller = -1
        self.nodes: dict[int, Address] = {}
        self.replicas: dict[TopicPartition, Replicas] = {}
        self._connections = Connections(access, client_id)
        self._turns: list[Address] = []
        self._leaders: dict[TopicPartition, int] = {}
        self._ends: dict[TopicPartition, int] = {}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._connections.close_idle()

    async def ask(
        self, node: int, request: Any, action: str, within_s: float = ANSWER_WITHIN_S
    ) -> Any:
        """One attempt. After a failure, the leaders on that node are looked up again."""
        try:
            if node not in self.nodes:
                raise BrokerAwayError(f"could not {action}: the node {node} is not in the cluster")
            return await self._connections.ask(self.nodes[node], request, action, within_s)
        except BrokerAwayError:
            self._leaders = {log: at for log, at in self._leaders.items() if at != node}
            raise

    async def ask_any(self, request: Any, action: str) -> Any:
        """For questions that change nothing. A node that is slow to answer is not waited for.

        A few nodes take turns, so that none can mislead us for long.
        """
        untried = list(dict.fromkeys([*self._turns, *self.access.hosts]))
        asked: dict[asyncio.Task[Any], Address] = {}
        failures: list[BrokerAwayError] = []
        try:
            while untried or asked:
                if untried:
                    self._move(address := untried.pop(0), len(self._turns))
                    asking = self._connections.ask(address, request, action, ANSWER_WITHIN_S)
                    asked[asyncio.create_task(asking)] = address
                limit_s = _ASK_ANOTHER_AFTER_S if untried else None
                done, _ = await asyncio.wait(asked, timeout=limit_s, return_when="FIRST_COMPLETED")
                for task in done:
                    address = asked.pop(task)
                    if not isinstance(failure := task.exception(), BrokerAwayError):
                        self._move(address, _NODES_IN_TURN - 1)
                        return task.result()
                    failures.append(failure)
        finally:
            for task in asked:
                task.cancel()
            await asyncio.gather(*asked, return_exceptions=True)
        for failure in failures:
            if isinstance(failure, TurnedAwayError):
                raise BrokerError(str(failure))
        raise min(failures, key=str)  # The same one each time, so that it is logged once.

    async def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        """Of those that exist. Asking creates none, whatever the broker's settings."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        metadata = await self.ask_any(request, "describe our topics")
        self.controller = metadata.controller_id
        self.nodes = {node: (host, port) for node, host, port, *_ in metadata.brokers} or self.nodes
        addresses = random.sample(list(self.nodes.values()), len(self.nodes))
        self._turns = [a for a in dict.fromkeys(self._turns + addresses) if a in addresses]
        counts = {}
        for code, topic, _internal, partitions in metadata.topics:
            if code != errors.UnknownTopicOrPartitionError.errno:
                check(code, f"describe {topic}")
                counts[topic] = len(partitions)
                for _code, partition, leader, assigned, in_sync, *_ in partitions:
                    log = TopicPartition(topic, partition)
                    self._leaders[log] = leader
                    self.replicas[log] = Replicas(len(assigned), len(in_sync) * (leader >= 0))
        return counts

    async def partition_count(self, topic: str) -> int | None:
        """It fails soon, but not because one connection was lost."""
        counts = await patiently(lambda: self.partition_counts([topic]), _TRY_AGAIN_S)
        return counts.get(topic)

    async def leader_of(self, log: TopicPartition) -> int:
        if self._leaders.get(log, -1) < 0:
            await self.partition_counts([log.topic])
        if (leader := self._leaders.get(log, -1)) < 0:
            raise BrokerAwayError(f"{name_of(log)} has no leader")
        return leader

    def doubt_leader(self, log: TopicPartition) -> None:
        self._leaders.pop(log, None)

    def check_at(self, log: TopicPartition, code: int) -> None:
        if code:
            self.doubt_leader(log)
            check(code, f"read {name_of(log)}")

    async def start_of(self, log: TopicPartition) -> int:
        return await self._offset(log, _EARLIEST, committed=False)

    async def end_of(self, log: TopicPartition, *, committed: bool) -> int:
        """With `committed`, the end is where the oldest open transaction begins.

        Without, it is never less than it was before, whichever node answers.
        """
        end = await self._offset(log, _LATEST, committed)
        if not committed:
            end = self._ends[log] = max(end, self._ends.get(log, 0))
        return end

    async def _offset(self, log: TopicPartition, which: int, committed: bool) -> int:
        request = OffsetRequest(-1, int(committed), [(log.topic, [(log.partition, which)])])

        async def attempt() -> int:
            answer = await self.ask(await self.leader_of(log), request, f"read {name_of(log)}")
            _partition, code, _timestamp, offset = answer.topics[0][1][0]
            self.check_at(log, code)
            return int(offset)

        return await patiently(attempt)

    def _move(self, address: Address, place: int) -> None:
        if address in self._turns:
            self._turns.remove(address)
            self._turns.insert(place, address)


def name_of(log: TopicPartition) -> str:
    return f"partition {log.partition} of {log.topic}"


class Role(IntEnum):
    GROUP = 0
    TRANSACTION = 1


class Coordinator:
    """The node that is in charge of one group, or of one transactional id."""

    def __init__(self, cluster: Cluster, role: Role, name: str) -> None:
        self._cluster = cluster
        self._lookup = FindCoordinatorRequest(name, int(role))
        self._node: int | None = None

    async def find(self, action: str) -> int:
        if (node := self._node) is None:
            try:
                answer = await self._cluster.ask_any(self._lookup, action)
            except BrokerAwayError as error:
                # Not an `UnansweredError`: the request that this is for has not been sent.
                raise BrokerAwayError(str(error)) from None
            check(answer.error_code, action)
            node = self._node = int(answer.coordinator_id)
            self._cluster.nodes[node] = answer.host, answer.port
        return node

    async def ask(self, request: Any, action: str, within_s: float = ANSWER_WITHIN_S) -> Any:
        """One attempt."""
        try:
            return await self._cluster.ask(await self.find(action), request, action, within_s)
        except BrokerAwayError:
            self._node = None
            raise

    def heed(self, code: int) -> int:
        """Passes an answer's error code on, having noted whether it points to another node."""
        if errors.for_code(code).retriable:
            self._node = None
        return code
