"""The node that is in charge of one group, or of one transactional id."""

from enum import IntEnum
from typing import Any

from aiokafka import errors
from aiokafka.protocol.coordination import FindCoordinatorRequest

from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.connections import ANSWER_WITHIN_S
from streamauction.brokers.kafka.client.failures import check


class Role(IntEnum):
    GROUP = 0
    TRANSACTION = 1


class Coordinator:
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
