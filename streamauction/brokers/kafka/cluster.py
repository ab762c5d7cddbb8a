"""A connection to the cluster, and the plain questions that are asked of it."""

import ssl
from collections.abc import Iterable
from typing import Any, Self

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient, CoordinationType
from aiokafka.conn import create_conn
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.offset import OffsetRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.adapter import sever
from streamauction.brokers.kafka.failures import NETWORK_FAILURES, check, failure_of, patiently
from streamauction.brokers.settings import BrokerSettings, hosts_of, password_of, tls_context_of

_REQUEST_TIMEOUT_MS = 10_000
_TRY_OTHER_NODES_S = 0.4
_EARLIEST, _LATEST = -2, -1
_LOGIN_REFUSED = (
    errors.SaslAuthenticationFailed,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)


class Access:
    """How to reach the cluster and be let in."""

    def __init__(self, settings: BrokerSettings) -> None:
        self._url = settings.url
        self._hosts = hosts_of(settings)
        tls, password = tls_context_of(settings), password_of(settings)
        protocol = "SSL" if tls else "PLAINTEXT"
        self._security: dict[str, Any] = {"security_protocol": protocol, "ssl_context": tls}
        if settings.username is not None:
            if password is None:
                raise BrokerError("--username needs STREAMAUCTION_PASSWORD or --password-file")
            self._security |= {
                "security_protocol": f"SASL_{protocol}",
                "sasl_mechanism": settings.sasl_mechanism,
                "sasl_plain_username": settings.username,
                "sasl_plain_password": password,
            }

    def options(self, client_id: str = "streamauction") -> dict[str, Any]:
        """What each of aiokafka's clients takes."""
        servers = [f"[{h}]:{port}" if ":" in h else f"{h}:{port}" for h, port in self._hosts]
        return {"bootstrap_servers": servers, "client_id": client_id, **self._security}

    async def diagnose(self) -> BrokerAwayError:
        """Why a connection fails, which aiokafka keeps to itself. Raises if waiting won't help."""
        cause = "it does not answer; does it need TLS or --username?"
        for host, port in self._hosts:
            try:
                connection = await create_conn(
                    host, port, request_timeout_ms=_REQUEST_TIMEOUT_MS // 2, **self._security
                )
                connection.close()
            except _LOGIN_REFUSED as error:
                raise BrokerError(
                    f"{self._url} refused our login; check --username, its password and "
                    f"--sasl-mechanism ({type(error).__name__})"
                ) from None
            except (*NETWORK_FAILURES, ValueError) as error:
                origin = error.__cause__ or error
                if isinstance(origin, ssl.SSLError) and origin.errno == ssl.SSL_ERROR_SSL:
                    raise BrokerError(f"TLS with {self._url} failed: {origin}") from None
                if isinstance(error, OSError) and error.errno:
                    cause = str(error)
        return BrokerAwayError(f"cannot connect to {self._url}: {cause}")


class Cluster:
    """It connects on first use, and again after a failure. Use it with `async with`."""

    def __init__(self, access: Access) -> None:
        self.access = access
        self.node_count = 0
        self.controller = -1
        self._client = AIOKafkaClient(request_timeout_ms=_REQUEST_TIMEOUT_MS, **access.options())
        self._leaders: dict[TopicPartition, int] = {}
        self._connected = False

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await sever(self._client)

    async def ask(self, request: Any, action: str, node: int | None = None) -> Any:
        """One attempt, at one node or at any."""
        await self._connect()
        try:
            chosen = self._client.get_random_node() if node is None else node
            return await self._client.send(chosen, request)
        except NETWORK_FAILURES as error:
            self._connected = False
            self._leaders.clear()
            raise failure_of(error, action) from None

    async def partition_counts(self, topics: Iterable[str]) -> dict[str, int]:
        """Of those that exist. Asking creates none, whatever the broker's settings."""
        request = MetadataRequest(list(topics), allow_auto_topic_creation=False)
        metadata = await self.ask(request, "describe our topics")
        self._client.cluster.update_metadata(metadata)
        self.node_count, self.controller = len(metadata.brokers), metadata.controller_id
        counts = {}
        for code, topic, _internal, partitions in metadata.topics:
            if code != errors.UnknownTopicOrPartitionError.errno:
                check(code, f"describe {topic}")
                counts[topic] = len(partitions)
                for _code, partition, leader, *_ in partitions:
                    self._leaders[TopicPartition(topic, partition)] = leader
        return counts

    async def partition_count(self, topic: str) -> int | None:
        """It fails soon, but not because one node of several is down."""
        counts = await patiently(lambda: self.partition_counts([topic]), _TRY_OTHER_NODES_S)
        return counts.get(topic)

    async def leader_of(self, log: TopicPartition) -> int:
        if self._leaders.get(log, -1) < 0:
            await self.partition_counts([log.topic])
        if (leader := self._leaders.get(log, -1)) < 0:
            raise BrokerAwayError(f"{name_of(log)} has no leader")
        return leader

    def check_at(self, log: TopicPartition, code: int) -> None:
        if code:
            self._leaders.pop(log, None)
            check(code, f"read {name_of(log)}")

    async def start_of(self, log: TopicPartition) -> int:
        return await self._offset(log, _EARLIEST, committed=False)

    async def end_of(self, log: TopicPartition, *, committed: bool) -> int:
        """With `committed`, the end is where the oldest open transaction begins."""
        return await self._offset(log, _LATEST, committed)

    async def ask_group(self, group: str, request: Any, action: str) -> Any:
        await self._connect()
        try:
            node = await self._client.coordinator_lookup(CoordinationType.GROUP, group)
        except NETWORK_FAILURES as error:
            self._connected = False
            raise failure_of(error, action) from None
        return await self.ask(request, action, node)

    async def _offset(self, log: TopicPartition, which: int, committed: bool) -> int:
        request = OffsetRequest(-1, int(committed), [(log.topic, [(log.partition, which)])])

        async def attempt() -> int:
            answer = await self.ask(request, f"read {name_of(log)}", await self.leader_of(log))
            _partition, code, _timestamp, offset = answer.topics[0][1][0]
            self.check_at(log, code)
            return int(offset)

        return await patiently(attempt)

    async def _connect(self) -> None:
        """Any node that we know will do, as the one in the URL may be the one that is down."""
        if self._connected:
            return
        for node in self._client.cluster.brokers():
            if await self._client.ready(node.nodeId):
                break
        else:
            try:
                await self._client.bootstrap()
            except (*NETWORK_FAILURES, ValueError):
                raise await self.access.diagnose() from None
        self._connected = True


def name_of(log: TopicPartition) -> str:
    return f"partition {log.partition} of {log.topic}"
